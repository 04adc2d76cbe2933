//! What a tenant demands of its tokens' claims, and where it reads each part of an identity.

use std::collections::BTreeMap;

use super::DAY;
use super::reader::{Node, Result, Table};
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::tenant::preset::{Preset, Quirk};
use crate::tenant::{ClaimMapping, RoleSources};
use crate::token::{ClaimPath, ClaimRules, Requirement};

const CLAIM_KEYS: &[&str] = &[
    "subject",
    "client",
    "email",
    "roles",
    "groups",
    "scopes",
    "token_id",
    "login_id",
    "separator",
];

pub fn rules(
    table: &Table<'_>,
    preset: &Preset,
    warnings: &mut Vec<Diagnostic>,
) -> Result<ClaimRules> {
    let audience = table.required("audience", "\"https://api.example.com\"")?;
    let audiences = audience.strings()?;
    for shared in
        preset.shared_audiences.iter().filter(|shared| audiences.iter().any(|ours| ours == *shared))
    {
        warnings.push(
            audience
                .fault(format!("has {shared:?}, which tokens for every client carry"))
                .help("give this API an audience of its own"),
        );
    }
    let mut required: BTreeMap<&str, Vec<String>> =
        preset.require.iter().map(|(claim, value)| (*claim, vec![(*value).to_owned()])).collect();
    for entry in table.entries("require")? {
        checked_path(&entry, entry.key)?;
        required.insert(entry.key, entry.list(Node::scalar)?);
    }
    if let [example, ..] = preset.must_require_one_of
        && !preset.must_require_one_of.iter().any(|claim| required.contains_key(claim))
    {
        return Err(table
            .node
            .fault(format!("must `require` one of {}: anyone can get a token from this issuer for any audience", preset.must_require_one_of.join(", ")))
            .help(format!("add `require = {{ {example} = \"owner/name\" }}`")));
    }
    let requirement = |(claim, mut values): (&str, Vec<String>)| {
        let alias =
            preset.claim_aliases.iter().filter(|(name, _)| *name == claim).map(|(_, alias)| *alias);
        values.sort();
        Requirement {
            claims: [claim].into_iter().chain(alias).map(ClaimPath::new).collect(),
            values,
        }
    };
    Ok(ClaimRules {
        audiences,
        audience_claims: preset.audience,
        require: required.into_iter().map(requirement).collect(),
        clock_skew: table.seconds("clock_skew", 30, 0..=limits::CLOCK_SKEW_SECONDS)?,
        max_lifetime: table.optional("max_token_lifetime", |node| node.seconds(1..=3650 * DAY))?,
        takes_id_tokens: false,
        times_may_be_strings: preset.quirk == Quirk::TimesAsStrings,
    })
}

pub fn mapping(table: &Table<'_>, preset: &Preset, rules: &ClaimRules) -> Result<ClaimMapping> {
    let claims = table.section("claims", CLAIM_KEYS)?;

    let paths = |key, default: &[&str]| match claims.get(key) {
        // An empty list turns a preset's default off, but a token always needs a subject.
        Some(node) if key == "subject" => node.list(path),
        Some(node) => node.items().iter().map(path).collect(),
        None => Ok(default.iter().copied().map(ClaimPath::new).collect()),
    };
    let mut roles = paths("roles", preset.roles)?;
    if preset.quirk == Quirk::RolesPerAudience && claims.get("roles").is_none() {
        roles.extend(
            rules
                .audiences
                .iter()
                .map(|audience| ClaimPath::through(&["resource_access", audience, "roles"])),
        );
    }
    let roles_are_per_project = preset.quirk == Quirk::RolesAsKeys && claims.get("roles").is_none();
    if roles_are_per_project {
        roles.extend(rules.audiences.iter().map(|project| ClaimMapping::zitadel_roles_of(project)));
    }
    let mut attributes: BTreeMap<_, _> = preset
        .attributes
        .iter()
        .map(|(name, claim)| ((*name).to_owned(), ClaimPath::new(*claim)))
        .collect();
    for entry in table.entries("attributes")? {
        attributes.insert(entry.key.to_owned(), path(&entry)?);
    }
    Ok(ClaimMapping {
        subject: paths("subject", preset.subject)?,
        // With a subject of the tenant's choosing, a token without it need not be a service's.
        service_client: if claims.get("subject").is_some() { &[] } else { preset.service_client },
        client: paths("client", preset.client)?,
        token_id: paths("token_id", preset.token_id)?,
        login_id: paths("login_id", preset.login_id)?,
        email: paths("email", preset.email)?,
        roles,
        roles_are_per_project,
        separator: claims.optional("separator", Node::text_with_spaces)?.map(String::from),
        groups: paths("groups", preset.groups)?,
        scopes: paths("scopes", preset.scopes)?,
        attributes,
        role_table: table.optional("roles", |node| node.entries()?.iter().map(role).collect())?,
    })
}

fn path(node: &Node<'_>) -> Result<ClaimPath> {
    checked_path(node, node.text()?)
}

fn checked_path(node: &Node<'_>, written: &str) -> Result<ClaimPath> {
    let path = ClaimPath::new(written);
    if path.parts().count() > limits::JSON_DEPTH {
        return Err(node.fault(format!(
            "has more than {} steps, deeper than a token can nest",
            limits::JSON_DEPTH
        )));
    }
    Ok(path)
}

fn role(node: &Node<'_>) -> Result<(String, RoleSources)> {
    const EXAMPLE: &str = "write `{ groups = [\"platform-admins\"] }` or `{ roles = [\"Admin\"] }`";
    if !node.is_table() {
        return Err(node.fault("must say where the role comes from").help(EXAMPLE));
    }
    let table = node.table(&["groups", "roles"])?;
    let names = |key| table.optional(key, Node::strings).map(Option::unwrap_or_default);
    let sources = RoleSources { groups: names("groups")?, roles: names("roles")? };
    if sources.groups.is_empty() && sources.roles.is_empty() {
        return Err(node.fault("is given to nobody").help(EXAMPLE));
    }
    Ok((node.key.to_owned(), sources))
}
