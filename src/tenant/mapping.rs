//! A tenant's `claims`, `attributes` and `roles`: from a token's claims to a `Profile`.

use std::collections::BTreeMap;

use serde_json::Value;

use super::attribute::Attribute;
use super::claim_reader::{ClaimReader, ListForms, NameList, Unreadable, has_group_overage};
use super::names::{Gap, Names, Unsplit};
use super::preset::{Preset, Quirk};
use super::unknowns::{UnknownNames, Unknowns};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{ClaimPath, Claims, ValueSet, items};

/// Put before the client id of a service that has no subject. No user's subject may start with it.
const SERVICE_PREFIX: &str = "client:";
/// A token with one of these is a person's, and never falls back on its client id.
const CLAIMS_OF_A_PERSON: [&str; 5] = ["sid", "session_state", "email", "amr", "winaccountname"];
/// The roles in the project of the client that asked for the token, which need not be the API's.
const ZITADEL_CLIENTS_ROLES: &str = "urn:zitadel:iam:org:project:roles";

const DOTNET_SUBJECT: &str = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/nameidentifier";

/// Where a tenant's tokens keep each part of a profile.
#[derive(Clone, Debug)]
pub struct ClaimMapping {
    pub subject: Vec<ClaimPath>,
    pub service_client: &'static [&'static str],
    /// A service's token has `sub`, and it is empty.
    pub services_have_empty_sub: bool,
    pub client: Vec<ClaimPath>,
    pub token_id: Vec<ClaimPath>,
    pub login_id: Vec<ClaimPath>,
    pub email: Vec<ClaimPath>,
    pub roles: Vec<ClaimPath>,
    /// The roles are read where Zitadel keeps those of the tenant's audiences.
    pub roles_are_per_project: bool,
    pub groups: Vec<ClaimPath>,
    pub scopes: Vec<ClaimPath>,
    /// Splits roles and groups that come as one string.
    pub separator: Option<String>,
    pub attributes: BTreeMap<String, ClaimPath>,
    /// If present, only these roles exist.
    pub role_table: Option<BTreeMap<String, RoleSources>>,
}

/// The groups and the claimed roles that give one role of a tenant's `roles` table.
#[derive(Clone, Debug)]
pub struct RoleSources {
    pub groups: ValueSet,
    pub roles: ValueSet,
}

impl ClaimMapping {
    pub fn zitadel_roles_of(project: &str) -> ClaimPath {
        ClaimPath::through(&[&format!("urn:zitadel:iam:org:project:{project}:roles")])
    }

    /// A subject that cannot be read is a refusal: under the next claim, the user would be another.
    pub(super) fn subject_of(&self, reader: &mut ClaimReader<'_>) -> Result<String, Refusal> {
        let claims = reader.claims;
        let is_person = || CLAIMS_OF_A_PERSON.iter().any(|name| claims.get(name).is_some());
        let is_list = |path: &ClaimPath| {
            let mut is_list = false;
            path.follow(claims, |value| is_list |= value.is_array());
            is_list
        };
        let named = match self.subject.iter().find(|path| path.is_in(claims)) {
            Some(path) if is_list(path) => Err(Unreadable),
            Some(_) if self.services_have_empty_sub && claims.string("sub") == Some("") => Ok(None),
            _ => reader.single("subject", &self.subject),
        };
        let subject = match named {
            Ok(Some(user))
                if !self.service_client.is_empty() && user.starts_with(SERVICE_PREFIX) =>
            {
                Err("the token's subject starts with `client:`, which is kept for services")
            }
            Ok(Some(user)) => Ok(user),
            Ok(None) => match claims.identifier(self.service_client) {
                Some(client) if !is_person() => Ok(format!("{SERVICE_PREFIX}{client}")),
                _ => Err("the token names no subject"),
            },
            Err(Unreadable) => Err("the token's subject is not one string or whole number"),
        };
        reader.trace.check("subject", subject.is_ok(), || {
            let paths: Vec<&str> = self.subject.iter().map(ClaimPath::as_str).collect();
            let found =
                subject.as_ref().map_or_else(|why| format!("none: {why}"), |s| format!("{s:?}"));
            (format!("a value in {}", paths.join(" or ")), found)
        });
        if subject.is_err()
            && !self.subject.iter().any(|path| path.is_in(claims))
            && let Some(other) = other_subject_claim(claims)
        {
            reader.trace.hint(|| format!("the token names no subject. If its `{other}` never changes and is never given to another, set `claims.subject = {other:?}`"));
        }
        subject.map_err(|detail| Code::ClaimInvalid.because(detail))
    }

    pub(super) fn groups_of(&self, reader: &mut ClaimReader<'_>, unknowns: &mut Unknowns) -> Names {
        let forms = self.list_forms();
        let lists: Vec<_> =
            self.groups.iter().map(|path| reader.list("groups", path, forms)).collect();
        unknowns.groups = unknown_in(lists.iter());
        if has_group_overage(reader.claims) {
            unknowns.groups.gap = Gap::Any;
        }
        lists.iter().flat_map(|list| &list.names).collect()
    }

    pub(super) fn roles_of(
        &self,
        preset: &Preset,
        groups: &Names,
        reader: &mut ClaimReader<'_>,
        unknowns: &mut Unknowns,
    ) -> Names {
        let forms =
            ListForms { object_keys: preset.quirk == Quirk::RolesAsKeys, ..self.list_forms() };
        let mut lists = Vec::new();
        for path in &self.roles {
            if self.roles_are_per_project
                && path.is(ZITADEL_CLIENTS_ROLES)
                && names_projects(reader.claims)
            {
                reader.trace.note("claims", || {
                    format!("roles: `{path}` does not count, since the token has roles per project; `audience` must be the project's id")
                });
                continue;
            }
            lists.push((path, reader.list("roles", path, forms)));
        }
        unknowns.roles = unknown_in(lists.iter().map(|(_, list)| list));
        let claimed: Names = lists.iter().flat_map(|(_, list)| &list.names).collect();
        if reader.trace.is_on() {
            self.note_roles(&lists, groups, reader.trace);
        }
        let Some(table) = &self.role_table else { return claimed };
        let is_held = |sources: &RoleSources| {
            groups.first_in(&sources.groups).is_some() || claimed.first_in(&sources.roles).is_some()
        };
        table.iter().filter(|(_, sources)| is_held(sources)).map(|(role, _)| role).collect()
    }

    pub(super) fn scopes_of(&self, reader: &mut ClaimReader<'_>, unknowns: &mut Unknowns) -> Names {
        let forms = ListForms { separator: Some(" "), ..ListForms::default() };
        let lists: Vec<_> =
            self.scopes.iter().map(|path| reader.list("scopes", path, forms)).collect();
        unknowns.scopes = unknown_in(lists.iter());
        lists.iter().flat_map(|list| &list.names).flat_map(|scopes| scopes.split(' ')).collect()
    }

    pub(super) fn attributes_of(
        &self,
        reader: &mut ClaimReader<'_>,
        unknowns: &mut Unknowns,
    ) -> Vec<Attribute> {
        let mut attributes = Vec::new();
        for (name, path) in &self.attributes {
            let (value, gap) = reader.attribute(name, path);
            if let Some([Value::String(only)]) = value.as_ref().map(items)
                && let Some(unsplit) = Unsplit::new(only, false)
            {
                unknowns.unsplit_attributes.push((name.clone(), unsplit));
            }
            attributes.extend(value.map(|value| Attribute::new(name, &value)));
            if gap != Gap::None {
                unknowns.attributes.push((name.clone(), gap));
            }
        }
        attributes
    }

    fn list_forms(&self) -> ListForms<'_> {
        ListForms { json_text: true, object_keys: false, separator: self.separator.as_deref() }
    }

    fn note_roles(&self, lists: &[(&ClaimPath, NameList)], groups: &Names, trace: &mut Trace) {
        let mut note = |text: String| trace.note("role", || text);
        let claimed =
            lists.iter().flat_map(|(path, list)| list.names.iter().map(move |name| (name, path)));
        let Some(table) = &self.role_table else {
            return claimed
                .for_each(|(role, path)| note(format!("{role:?} from the claim {path}")));
        };
        for (role, sources) in table {
            if let Some(group) = groups.first_in(&sources.groups) {
                note(format!("{role:?} from the group {group:?}"));
            }
        }
        for (name, path) in claimed {
            let gives = |sources: &RoleSources| sources.roles.contains(name);
            let given: Vec<_> = table.iter().filter(|(_, sources)| gives(sources)).collect();
            for (role, _) in &given {
                note(format!("{role:?} from {name:?} in the claim {path}"));
            }
            if given.is_empty() {
                note(format!(
                    "{name:?} in the claim {path} is dropped: the tenant's `roles` table does not map it"
                ));
            }
        }
    }

    /// A preset's claims are alternatives, so one of those is missed only if all of them are.
    pub(super) fn note_absent_claims(&self, preset: &Preset, reader: &mut ClaimReader<'_>) {
        let claims = reader.claims;
        for (part, paths, usual) in [
            ("subject", &self.subject, preset.subject),
            ("roles", &self.roles, preset.roles),
            ("groups", &self.groups, preset.groups),
            ("scopes", &self.scopes, preset.scopes),
            ("client", &self.client, preset.client),
            ("email", &self.email, preset.email),
            ("token_id", &self.token_id, preset.token_id),
            ("login_id", &self.login_id, preset.login_id),
        ] {
            let is_listed = matches!(part, "roles" | "groups");
            let lacks_all = is_listed && !paths.iter().any(|path| path.is_in(claims));
            let is_missed = |path: &&ClaimPath| lacks_all || !usual.contains(&path.as_str());
            reader.note_absent(part, paths.iter().filter(is_missed));
        }
        for (name, path) in &self.attributes {
            reader.note_absent(&format!("attributes.{name}"), std::iter::once(path));
        }
        let names: Names = claims.names().filter(|name| claims.get(name).is_some()).collect();
        reader.trace.note("claims", || format!("the token has {}", names.join(", ")));
    }
}

/// Where else tokens name their user, or else their service.
pub fn other_subject_claim(claims: &Claims) -> Option<&'static str> {
    let usual = [
        "sub",
        "oid",
        "user_id",
        "uid",
        "id",
        "nameid",
        DOTNET_SUBJECT,
        "username",
        "upn",
        "unique_name",
        "email",
        "client_id",
    ];
    usual.into_iter().find(|name| claims.identifier(&[name]).is_some())
}

fn unknown_in<'a>(lists: impl Iterator<Item = &'a NameList> + Clone) -> UnknownNames {
    UnknownNames {
        gap: lists.clone().map(|list| list.gap).max().unwrap_or_default(),
        unsplit: lists.flat_map(|list| &list.unsplit).cloned().collect(),
    }
}

/// Whether the token has Zitadel's roles for any project by its id.
fn names_projects(claims: &Claims) -> bool {
    claims.names().any(|name| {
        name.strip_prefix("urn:zitadel:iam:org:project:")
            .is_some_and(|rest| rest.ends_with(":roles"))
    })
}
