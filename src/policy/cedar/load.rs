//! Parses and validates policy files, and points at the line of what is wrong.

use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;

use cedar_policy::{
    EntityUid, Policy, PolicySet, PrincipalConstraint, ResourceConstraint, ValidationMode,
    Validator, pst,
};

use super::absent::keep_absent_values_apart;
use super::depth::Depth;
use super::entities::KnownNames;
use super::group::{Actions, LoadedPolicy, PolicyGroup};
use super::reads::{Dependencies, Read};
use super::slice::SharedPolicies;
use super::source::{WrittenPolicy, written_policies};
use super::{PolicySlice, SchemaNames};
use crate::files::diagnostic::{Diagnostic, Place};
use crate::files::text_file::TextFile;

/// All policies, sorted by the route that they are for.
pub struct Policies {
    by_route: HashMap<String, Arc<PolicyGroup>>,
    common: Arc<SharedPolicies>,
    pub warnings: Vec<Diagnostic>,
}

/// The policies of the files that have been read so far.
struct Loader<'a> {
    schema_names: &'a SchemaNames,
    by_route: HashMap<String, PolicyGroup>,
    for_all_routes: PolicyGroup,
    warnings: Vec<Diagnostic>,
}

impl Policies {
    pub fn load(files: &[TextFile], schema_names: &SchemaNames) -> Result<Self, Diagnostic> {
        let mut loader = Loader {
            schema_names,
            by_route: HashMap::new(),
            for_all_routes: PolicyGroup::default(),
            warnings: Vec::new(),
        };
        if let Some(first) = files.first() {
            let schema =
                schema_names.schema().map_err(|cause| Place::file(&first.path).fault(cause))?;
            let validator = Validator::new(schema);
            for file in files {
                let depths = Depth::of_each(file)?;
                let deepest = depths.iter().copied().max().unwrap_or_default();
                deepest.with_parser_stack(|| loader.add_file(file, &depths, &validator))?;
            }
        }
        let Loader { by_route, for_all_routes, warnings, .. } = loader;
        let names = KnownNames::new(schema_names, by_route.values().chain([&for_all_routes]));
        Ok(Self {
            by_route: by_route.into_iter().map(|(route, group)| (route, Arc::new(group))).collect(),
            common: Arc::new(SharedPolicies::new(names, for_all_routes)),
            warnings,
        })
    }

    /// The policies that can apply to one route. Cedar's time grows with the number it is given.
    pub fn slice(&self, route: &str) -> PolicySlice {
        PolicySlice::new(
            route,
            self.by_route.get(route).cloned().unwrap_or_default(),
            self.common.clone(),
        )
    }

    pub fn read_the_address(&self) -> bool {
        self.groups().any(|group| group.reads.context.contains(&Read::Ip))
    }

    /// If callers' Cedar entities will be kept with them, how many attributes each has.
    pub fn kept_entity_attributes(&self) -> Option<usize> {
        let are_kept = self.groups().any(|group| group.reads.is_worth_keeping_entities());
        are_kept.then(|| self.common.names.attribute_count())
    }

    pub fn iter(&self) -> impl Iterator<Item = &LoadedPolicy> {
        self.groups().flat_map(|group| &group.policies)
    }

    /// Each parameter that a policy for this very route reads, with the policy's place.
    pub fn parameters_read_for(&self, route: &str) -> impl Iterator<Item = (&str, &Place)> {
        let own = self.by_route.get(route).into_iter().flat_map(|group| &group.policies);
        own.flat_map(|policy| {
            policy.dependencies.reads.context.iter().filter_map(move |read| match read {
                Read::Parameter(name) => Some((name.as_str(), &policy.place)),
                _ => None,
            })
        })
    }

    fn groups(&self) -> impl Iterator<Item = &PolicyGroup> {
        self.by_route.values().map(AsRef::as_ref).chain([&self.common.for_all_routes])
    }
}

impl Loader<'_> {
    fn add_file(
        &mut self,
        file: &TextFile,
        depths: &[Depth],
        validator: &Validator,
    ) -> Result<(), Diagnostic> {
        let set = parse(file)?;
        self.warnings.extend(validate(&set, file, validator)?);
        // Cedar numbers a file's policies in order.
        let number =
            |policy: &Policy| policy.id().to_string().strip_prefix("policy")?.parse::<usize>().ok();
        let mut policies: Vec<_> = set.policies().collect();
        policies.sort_by_cached_key(|policy| number(policy));
        let mut written = written_policies(file).into_iter();
        let deepest = depths.iter().copied().max().unwrap_or_default();
        for (index, policy) in policies.into_iter().enumerate() {
            let unknown = || WrittenPolicy { place: Place::file(&file.path), text: String::new() };
            self.add(
                policy,
                written.next().unwrap_or_else(unknown),
                depths.get(index).copied().unwrap_or(deepest),
            )?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        policy: &Policy,
        WrittenPolicy { place, text }: WrittenPolicy,
        depth: Depth,
    ) -> Result<(), Diagnostic> {
        let unusable = |cause: &dyn std::fmt::Display| {
            place.fault(format!("the policy cannot be used: {cause}"))
        };
        let name = |uid: &EntityUid| (uid.type_name().to_string(), uid.id().unescaped().to_owned());
        let mentions: Vec<_> = policy.entity_literals().iter().map(name).collect();
        check_mentions(&mentions, &place, self.schema_names)?;

        let tree = policy.to_pst().map_err(|error| unusable(&error))?;
        let mut clauses = tree.body().clauses().clone();
        let loaded = LoadedPolicy {
            place: place.clone(),
            text,
            mentions,
            effect: policy.effect(),
            actions: Actions::of(policy),
            is_unconditional: policy.principal_constraint() == PrincipalConstraint::Any
                && clauses.is_empty(),
            dependencies: Dependencies::of(policy, &clauses, self.schema_names),
        };
        let rewritten =
            keep_absent_values_apart(&mut clauses).then(|| with_clauses(&tree, clauses));
        let rewritten = rewritten.transpose().map_err(|error| unusable(&error))?;

        let group = match policy.resource_constraint() {
            ResourceConstraint::Eq(route)
            | ResourceConstraint::In(route)
            | ResourceConstraint::IsIn(_, route) => {
                self.by_route.entry(route.id().unescaped().to_owned()).or_default()
            }
            ResourceConstraint::Any | ResourceConstraint::Is(_) => &mut self.for_all_routes,
        };
        group
            .add(rewritten.as_ref().unwrap_or(policy), loaded, depth)
            .map_err(|cause| unusable(&cause))
    }
}

fn with_clauses(policy: &pst::Policy, clauses: Vec<pst::Clause>) -> Result<Policy, String> {
    let body =
        policy.body().clone().try_with_clauses(clauses).map_err(|error| error.to_string())?;
    let policy = pst::StaticPolicy::try_from(body).map_err(|error| error.to_string())?;
    Policy::from_pst(pst::Policy::Static(policy)).map_err(|error| error.to_string())
}

fn check_mentions(
    mentions: &[(String, String)],
    place: &Place,
    schema_names: &SchemaNames,
) -> Result<(), Diagnostic> {
    for (_, route) in mentions.iter().filter(|(kind, _)| kind == "Route") {
        if schema_names.other_routes.contains(route) {
            return Err(place
                .fault(format!(
                    "the route `{route}` does not consult policies, so this one would never apply"
                ))
                .help("set the route's `allow` to \"policy\""));
        }
        if !schema_names.policy_routes.contains(route) {
            let fault = place.fault(format!("there is no route `{route}`"));
            if schema_names.policy_routes.is_empty() && !schema_names.other_routes.is_empty() {
                return Err(fault.help("each route has an `allow` of its own, so none needs a policy; remove this one, and its cases in the folder `tests`"));
            }
            return Err(fault.suggest(route, &schema_names.policy_routes));
        }
    }
    let names_action =
        |method: &str| mentions.iter().any(|(kind, id)| kind == "Action" && id == method);
    if names_action("HEAD") && !names_action("GET") {
        return Err(place
            .fault("a HEAD request is decided as a GET, so this would never apply")
            .help("name Action::\"GET\""));
    }
    Ok(())
}

fn parse(file: &TextFile) -> Result<PolicySet, Diagnostic> {
    let set = PolicySet::from_str(&file.text).map_err(|errors| describe(&errors, file))?;
    if set.templates().next().is_some() {
        return Err(Place::file(&file.path)
            .fault("policy templates (`?principal`, `?resource`) are never linked, so they would not apply")
            .help("write the policy out"));
    }
    Ok(set)
}

/// Gives the warnings.
fn validate(
    set: &PolicySet,
    file: &TextFile,
    validator: &Validator,
) -> Result<Vec<Diagnostic>, Diagnostic> {
    let result = validator.validate(set, ValidationMode::Strict);
    match result.validation_errors().min_by_key(|error| offset_of(*error).unwrap_or(usize::MAX)) {
        Some(error) => Err(describe(error, file)),
        None => Ok(result.validation_warnings().map(|warning| describe(warning, file)).collect()),
    }
}

fn describe(error: &dyn miette::Diagnostic, file: &TextFile) -> Diagnostic {
    let place =
        offset_of(error).map_or_else(|| Place::file(&file.path), |offset| file.place(offset));
    let message = error.to_string();
    // The line says which policy it is better than Cedar's number for it.
    let message = message
        .strip_prefix("for policy `")
        .and_then(|rest| rest.split_once("`, "))
        .map_or(message.as_str(), |(_, rest)| rest);
    let label =
        error.labels().into_iter().flatten().find_map(|label| label.label().map(String::from));
    let fault = place.fault(message);
    match error.help().map(|help| help.to_string()).or(label) {
        Some(help) => fault.help(help),
        None => fault,
    }
}

fn offset_of(error: &dyn miette::Diagnostic) -> Option<usize> {
    error.labels()?.next().map(|label| label.offset())
}
