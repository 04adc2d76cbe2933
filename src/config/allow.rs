//! A route's `allow`.

use std::collections::BTreeSet;

use super::http_values::scopes;
use super::reader::{Node, Result};
use super::tenants::Tenants;
use super::value_sets::{self, Entry};
use crate::files::diagnostic::{Diagnostic, nearest};
use crate::policy::{Allow, Rule};

/// `None` for `"policy"`, since the policies are read after the routes.
pub fn read(
    node: &Node<'_>,
    tenants: &Tenants,
    closed_roles: Option<&BTreeSet<&str>>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Option<Allow>> {
    if !node.is_table() {
        let options: [(&str, fn() -> _); 3] = [
            ("policy", || None),
            ("anyone", || Some(Allow::Anyone)),
            ("authenticated", || Some(Allow::Authenticated)),
        ];
        return Ok(node.choice(&options)?());
    }
    let table = node.table(&["roles", "groups", "scopes"])?;
    if node.entries()?.is_empty() {
        return Err(node
            .fault("asks for nothing")
            .help("write \"authenticated\" to admit every valid token"));
    }
    let mut rule = Rule::default();
    if let Some(roles) = table.get("roles") {
        let known = closed_roles.filter(|_| !tenants.all.is_empty());
        rule.any_of_roles = value_sets::read(roles, warnings, |role| check_role(role, known))?;
    }
    if let Some(groups) = table.get("groups") {
        rule.any_of_groups =
            value_sets::read(groups, warnings, |group| check_group(group, tenants))?;
    }
    rule.all_of_scopes = table.optional("scopes", scopes)?.unwrap_or_default();
    Ok(Some(Allow::Rule(rule)))
}

fn check_role(entry: &Entry<'_>, known: Option<&BTreeSet<&str>>) -> Result<()> {
    let (Some(known), role) = (known, entry.text.as_str()) else { return Ok(()) };
    if known.contains(role) || entry.is_prefix && known.iter().any(|name| name.starts_with(role)) {
        return Ok(());
    }
    Err(entry
        .node
        .fault(format!("has `{role}`, which is in no tenant's `roles` table"))
        .suggest(role, known))
}

fn check_group(entry: &Entry<'_>, tenants: &Tenants) -> Result<()> {
    let group = &entry.text;
    if tenants.knows_qualified(group) {
        return Ok(());
    }
    let (written, name) = group.split_once(':').unwrap_or(("", group));
    let tenant = nearest(written, tenants.names()).or(tenants.names().next()).unwrap_or("tenant");
    Err(entry.node.fault(format!("has {group:?}, which does not start with a tenant's name")).help(
        match name.strip_suffix('*').or(entry.is_prefix.then_some(name)) {
            Some(prefix) => format!("write it like `{{ prefix = \"{tenant}:{prefix}\" }}`"),
            None => format!("write it like \"{tenant}:{name}\""),
        },
    ))
}
