//! The policy folder, checked against the names that the settings define.

use std::path::PathBuf;

use super::http_values::METHODS;
use super::ignored_policies;
use super::reader::{Node, Result, Table};
use super::routes::RouteDraft;
use super::tenants::Tenants;
use crate::files::diagnostic::Diagnostic;
use crate::files::text_file::{self, TextFile};
use crate::policy::{Policies, SchemaNames};

pub fn read(
    root: &Table<'_>,
    routes: &[RouteDraft<'_>],
    tenants: &Tenants,
    warnings: &mut Vec<Diagnostic>,
) -> Result<(PathBuf, Policies)> {
    let folder =
        root.optional("policies", Node::path)?.unwrap_or_else(|| root.node.beside_file("policies"));
    let paths = match root.get("policies") {
        Some(named) => {
            text_file::list(&folder, "cedar").map_err(|fault| named.caused_by(&fault))?
        }
        None if folder.symlink_metadata().is_ok() => text_file::list(&folder, "cedar")?,
        None => Vec::new(),
    };
    let files: Vec<_> = paths.iter().map(|path| TextFile::read(path)).collect::<Result<_>>()?;
    let policies = Policies::load(&files, &schema_names(&files, routes, tenants))?;
    warnings.extend(policies.warnings.iter().cloned());
    warnings.extend(ignored_policies::warnings(&folder, &paths, &root.node.beside_file(".")));
    warn_of_absent_parameters(&policies, routes, warnings);
    warn_of_unknown_names(&policies, tenants, warnings);
    Ok((folder, policies))
}

fn schema_names(files: &[TextFile], routes: &[RouteDraft<'_>], tenants: &Tenants) -> SchemaNames {
    let mut schema_names =
        SchemaNames { attributes: tenants.attributes.clone(), ..SchemaNames::default() };
    // Each action in the schema slows the validation of every policy, so unused ones are left out.
    for method in METHODS {
        let quoted = format!("\"{method}\"");
        if files.iter().any(|file| file.text.contains(&quoted)) {
            schema_names.methods.insert(method.to_owned());
        }
    }
    for route in routes {
        let names = if route.allow.is_none() {
            &mut schema_names.policy_routes
        } else {
            &mut schema_names.other_routes
        };
        names.insert(route.node.key.to_owned());
        schema_names.methods.extend(route.methods.iter().flatten().map(ToString::to_string));
        schema_names.parameters.extend(route.pattern.parameter_names().map(String::from));
    }
    schema_names
}

fn warn_of_absent_parameters(
    policies: &Policies,
    routes: &[RouteDraft<'_>],
    warnings: &mut Vec<Diagnostic>,
) {
    for route in routes {
        let (name, pattern) = (route.node.key, &route.pattern);
        for (parameter, place) in policies.parameters_read_for(name) {
            if pattern.parameter_names().all(|known| known != parameter) {
                let fault = place.fault(format!(
                    "the route `{name}` has no parameter `{parameter}`, so it is always empty here"
                ));
                warnings.push(fault.help(format!("the route's `path` is {:?}", pattern.written)));
            }
        }
    }
}

/// Only warnings, so that removing a tenant does not stop the start.
fn warn_of_unknown_names(policies: &Policies, tenants: &Tenants, warnings: &mut Vec<Diagnostic>) {
    /// Each suggestion compares the name with all that exist.
    const SUGGESTIONS: usize = 20;
    let (closed_roles, first) = (tenants.closed_roles(), warnings.len());
    for policy in policies.iter() {
        for (kind, id) in &policy.mentions {
            let nobody = || policy.place.fault(format!("nobody can be in {kind}::{id:?}"));
            let suggests = warnings.len() - first < SUGGESTIONS;
            warnings.extend(match (kind.as_str(), &closed_roles) {
                ("Tenant", _) if !tenants.knows(id) => {
                    Some(if suggests { nobody().suggest(id, tenants.names()) } else { nobody() })
                }
                ("User" | "Group", _) if !tenants.knows_qualified(id) => {
                    Some(nobody().help("start it with a tenant's name and a colon"))
                }
                ("Role", Some(known)) if !known.contains(id.as_str()) => {
                    Some(if suggests { nobody().suggest(id, known) } else { nobody() })
                }
                _ => None,
            });
        }
    }
}
