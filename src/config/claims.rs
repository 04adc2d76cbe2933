//! Where a tenant reads each part of an identity.

use std::collections::BTreeMap;

use super::reader::{Node, Result, Table};
use super::value_sets;
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::tenant::preset::{Preset, Quirk};
use crate::tenant::{ClaimMapping, RoleSources};
use crate::token::{ClaimPath, ClaimRules};

pub const CLAIM_KEYS: &[&str] = &[
    "audience",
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

pub fn mapping(
    table: &Table<'_>,
    preset: &Preset,
    rules: &ClaimRules,
    warnings: &mut Vec<Diagnostic>,
) -> Result<ClaimMapping> {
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
    if preset.quirk == Quirk::OrganisationRoles
        && claims.get("roles").is_none()
        && names_organisation(rules)
    {
        roles.extend(["org_role", "/o/rol"].map(ClaimPath::new));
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
        services_have_empty_sub: preset.quirk == Quirk::EmptyServiceSubject
            && claims.get("subject").is_none(),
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
        role_table: table.optional("roles", |node| {
            node.entries()?.iter().map(|entry| role(entry, warnings)).collect()
        })?,
    })
}

fn names_organisation(rules: &ClaimRules) -> bool {
    let names_it = |claim: &ClaimPath| ["org_id", "o/id", "o.id"].iter().any(|name| claim.is(name));
    rules
        .require
        .iter()
        .any(|rule| rule.values.prefixes().is_empty() && rule.claims.iter().any(names_it))
}

pub fn path(node: &Node<'_>) -> Result<ClaimPath> {
    checked_path(node, node.text()?)
}

pub fn checked_path(node: &Node<'_>, written: &str) -> Result<ClaimPath> {
    let path = ClaimPath::new(written);
    if path.parts().count() > limits::JSON_DEPTH {
        return Err(node.fault(format!(
            "has more than {} steps, deeper than a token can nest",
            limits::JSON_DEPTH
        )));
    }
    Ok(path)
}

fn role(node: &Node<'_>, warnings: &mut Vec<Diagnostic>) -> Result<(String, RoleSources)> {
    const EXAMPLE: &str = "write `{ groups = [\"platform-admins\"] }` or `{ roles = [\"Admin\"] }`";
    if !node.is_table() {
        return Err(node.fault("must say where the role comes from").help(EXAMPLE));
    }
    let table = node.table(&["groups", "roles"])?;
    let mut names = |key| {
        table
            .optional(key, |node| value_sets::read(node, warnings, |_| Ok(())))
            .map(Option::unwrap_or_default)
    };
    let sources = RoleSources { groups: names("groups")?, roles: names("roles")? };
    if sources.groups.is_empty() && sources.roles.is_empty() {
        return Err(node.fault("is given to nobody").help(EXAMPLE));
    }
    Ok((node.key.to_owned(), sources))
}
