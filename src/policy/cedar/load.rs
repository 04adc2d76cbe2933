//! Parses and validates policy files, and points at the line of what is wrong.

use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;

use cedar_policy::{
    EntityUid, Policy, PolicyId, PolicySet, ResourceConstraint, ValidationMode, Validator,
};

use super::entities::Names;
use super::reads::{Read, Reads};
use super::slice::Common;
use super::{Slice, Vocabulary};
use crate::diagnostic::{Diagnostic, Place};
use crate::limits;
use crate::text_file::TextFile;

pub struct Policies {
    by_route: HashMap<String, Vec<Arc<Loaded>>>,
    for_all_routes: Vec<Arc<Loaded>>,
    common: Arc<Common>,
    pub warnings: Vec<Diagnostic>,
}

pub struct Loaded {
    pub(super) policy: Policy,
    pub(super) reads: Reads,
    pub place: Place,
    /// The entities that it names, each as its type and its id.
    pub mentions: Vec<(String, String)>,
}

impl Policies {
    pub fn load(files: &[TextFile], vocabulary: &Vocabulary) -> Result<Self, Diagnostic> {
        let mut all = Vec::new();
        let mut warnings = Vec::new();
        if let Some(first) = files.first() {
            let schema =
                vocabulary.schema().map_err(|cause| Place::file(&first.path).fault(cause))?;
            let validator = Validator::new(schema);
            for file in files {
                let set = parse(file)?;
                warnings.extend(validate(&set, file, &validator)?);
                for (policy, place) in with_places(&set, file) {
                    all.push(Arc::new(Loaded::new(policy, all.len(), place, vocabulary)?));
                }
            }
        }
        let common = Arc::new(Common::new(Names::new(
            vocabulary,
            all.iter().flat_map(|loaded| &loaded.mentions),
        )));
        let mut policies =
            Self { by_route: HashMap::new(), for_all_routes: Vec::new(), common, warnings };
        for loaded in all {
            match loaded.policy.resource_constraint() {
                ResourceConstraint::Eq(route)
                | ResourceConstraint::In(route)
                | ResourceConstraint::IsIn(_, route) => {
                    policies
                        .by_route
                        .entry(route.id().unescaped().to_owned())
                        .or_default()
                        .push(loaded);
                }
                ResourceConstraint::Any | ResourceConstraint::Is(_) => {
                    policies.for_all_routes.push(loaded)
                }
            }
        }
        Ok(policies)
    }

    /// The policies that can apply to one route. Cedar's time grows with the number it is given.
    pub fn slice(&self, route: &str) -> Result<Slice, String> {
        let own = self.by_route.get(route).into_iter().flatten();
        Slice::new(route, own.chain(&self.for_all_routes).cloned().collect(), self.common.clone())
    }

    pub fn read_the_address(&self) -> bool {
        self.iter().any(|loaded| loaded.reads.context.contains(&Read::Ip))
    }

    /// Whether any caller's Cedar entity will be kept with it.
    pub fn keep_entities(&self) -> bool {
        self.iter().any(|loaded| loaded.reads.is_worth_keeping_entities())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Loaded> {
        self.by_route.values().flatten().chain(&self.for_all_routes).map(AsRef::as_ref)
    }
}

impl Loaded {
    fn new(
        policy: &Policy,
        number: usize,
        place: Place,
        vocabulary: &Vocabulary,
    ) -> Result<Self, Diagnostic> {
        let name = |uid: &EntityUid| (uid.type_name().to_string(), uid.id().unescaped().to_owned());
        let mentions: Vec<_> = policy.entity_literals().iter().map(name).collect();
        for (_, route) in mentions.iter().filter(|(kind, _)| kind == "Route") {
            if vocabulary.other_routes.contains(route) {
                return Err(place
                    .fault(format!("the route `{route}` does not consult policies, so this one would never apply"))
                    .help("set the route's `allow` to \"policy\""));
            }
            if !vocabulary.policy_routes.contains(route) {
                return Err(place
                    .fault(format!("there is no route `{route}`"))
                    .suggest(route, &vocabulary.policy_routes));
            }
        }
        let names_action =
            |method: &str| mentions.iter().any(|(kind, id)| kind == "Action" && id == method);
        if names_action("HEAD") && !names_action("GET") {
            return Err(place
                .fault("a HEAD request is decided as a GET, so this would never apply")
                .help("name Action::\"GET\""));
        }
        let reads = Reads::of(policy, vocabulary);
        Ok(Self {
            policy: policy.new_id(PolicyId::new(number.to_string())),
            reads,
            place,
            mentions,
        })
    }
}

fn parse(file: &TextFile) -> Result<PolicySet, Diagnostic> {
    check_nesting(file)?;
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

/// Cedar numbers a file's policies in order, and does not tell where each starts.
fn with_places<'a>(set: &'a PolicySet, file: &TextFile) -> Vec<(&'a Policy, Place)> {
    let mut starts = Vec::new();
    let mut inside_policy = false;
    for (offset, byte) in code_bytes(&file.text).filter(|(_, byte)| !byte.is_ascii_whitespace()) {
        if !inside_policy {
            starts.push(offset);
        }
        inside_policy = byte != b';';
    }
    let number =
        |policy: &Policy| policy.id().to_string().strip_prefix("policy")?.parse::<usize>().ok();
    let mut policies: Vec<_> = set.policies().collect();
    policies.sort_by_cached_key(|policy| number(policy));
    let place = |index: usize| {
        starts.get(index).map_or_else(|| Place::file(&file.path), |start| file.place(*start))
    };
    policies.into_iter().enumerate().map(|(index, policy)| (policy, place(index))).collect()
}

fn check_nesting(file: &TextFile) -> Result<(), Diagnostic> {
    let mut depth = 0_usize;
    for (offset, byte) in code_bytes(&file.text) {
        match byte {
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > limits::POLICY_NESTING {
            return Err(file
                .place(offset)
                .fault(format!("brackets nest deeper than {}", limits::POLICY_NESTING)));
        }
    }
    Ok(())
}

/// The bytes outside comments and strings, with their offsets.
fn code_bytes(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let mut bytes = text.bytes().enumerate().peekable();
    std::iter::from_fn(move || {
        loop {
            match bytes.next()? {
                (_, b'/') if bytes.peek().is_some_and(|(_, next)| *next == b'/') => {
                    bytes.find(|(_, byte)| *byte == b'\n');
                }
                (_, b'"') => {
                    while let Some((_, byte)) = bytes.next().filter(|(_, byte)| *byte != b'"') {
                        if byte == b'\\' {
                            bytes.next();
                        }
                    }
                }
                code => return Some(code),
            }
        }
    })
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
