//! Claims to a `Profile`: the same shape for every provider.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use compact_str::CompactString;
use serde_json::Value;

use super::Tenant;
use super::preset::Quirk;
use crate::refusal::{Code, Refusal};
use crate::token::{ClaimPath, Claims};
use crate::trace::Trace;

/// Put before the client id of a service that has no subject. No user's subject may start with it.
const SERVICE_PREFIX: &str = "client:";
/// A token with one of these is a person's, and never falls back on its client id.
const MARKS_OF_A_PERSON: [&str; 5] = ["sid", "session_state", "email", "amr", "winaccountname"];

/// Who a set of claims describes. It proves nothing; an `Identity` does.
#[derive(Clone)]
pub struct Profile {
    pub tenant: Arc<Tenant>,
    pub subject: String,
    pub client: Option<String>,
    pub email: Option<String>,
    pub email_verified: bool,
    pub roles: Names,
    pub groups: Names,
    /// The user is in groups that are not listed, and may have roles through them.
    pub groups_unresolved: bool,
    pub scopes: Names,
    /// As the provider sent them.
    pub attributes: Vec<(String, Value)>,
}

/// A sorted list without repeats.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Names(Box<[CompactString]>);

/// Where a tenant's tokens keep each part of a profile.
#[derive(Clone, Debug)]
pub struct ClaimMapping {
    pub subject: Vec<ClaimPath>,
    pub service_client: &'static [&'static str],
    pub client: Vec<ClaimPath>,
    pub token_id: Vec<ClaimPath>,
    pub login_id: Vec<ClaimPath>,
    pub email: Vec<ClaimPath>,
    pub roles: Vec<ClaimPath>,
    pub groups: Vec<ClaimPath>,
    pub scopes: Vec<ClaimPath>,
    pub attributes: BTreeMap<String, ClaimPath>,
    /// If present, only these roles exist.
    pub role_table: Option<BTreeMap<String, RoleSources>>,
}

#[derive(Clone, Debug)]
pub struct RoleSources {
    pub groups: Vec<String>,
    pub roles: Vec<String>,
}

impl Profile {
    pub fn read(tenant: Arc<Tenant>, claims: &Claims, trace: &mut Trace) -> Result<Self, Refusal> {
        let mapping = &tenant.settings.mapping;
        let subject = mapping.subject_of(claims, trace)?;
        let groups = mapping.groups.iter().flat_map(|path| claims.list(path)).collect();
        let roles = mapping.roles_of(claims, tenant.settings.preset.quirk, &groups, trace);
        let scopes: Vec<_> = mapping.scopes.iter().flat_map(|path| claims.list(path)).collect();
        let attribute =
            |(name, path): (&String, _)| Some((name.clone(), claims.get(path)?.clone()));
        Ok(Self {
            subject,
            client: claims.identifier(&mapping.client).map(String::from),
            email: claims.identifier(&mapping.email).map(String::from),
            email_verified: claims.list("email_verified").any(|v| v.eq_ignore_ascii_case("true")),
            roles,
            groups,
            groups_unresolved: has_group_overage(claims),
            scopes: scopes.iter().flat_map(|scopes| scopes.split(' ')).collect(),
            attributes: mapping.attributes.iter().filter_map(attribute).collect(),
            tenant,
        })
    }

    /// `acme:alice`. Tenant names hold no colon, so users of two tenants never collide.
    pub fn qualified_name(&self) -> String {
        [&self.tenant.name, ":", &self.subject].concat()
    }

    /// The group's own name, if `qualified` (`acme:finance`) is a group of this user's tenant.
    pub fn own_group<'a>(&self, qualified: &'a str) -> Option<&'a str> {
        qualified.strip_prefix(&self.tenant.name)?.strip_prefix(':')
    }

    pub fn attribute(&self, name: &str) -> Option<&Value> {
        self.attributes.iter().find(|(known, _)| known == name).map(|(_, value)| value)
    }

    /// Whether the groups that are not known could give this role.
    pub fn might_gain_role(&self, role: &str) -> bool {
        let mapping = &self.tenant.settings.mapping;
        let groups_are_roles = mapping.roles.iter().any(|path| path.is("groups"));
        let comes_from_groups = mapping.role_table.as_ref().map_or(groups_are_roles, |table| {
            table.get(role).is_some_and(|from| !from.groups.is_empty() || groups_are_roles)
        });
        self.groups_unresolved && comes_from_groups && !self.roles.contains(role)
    }

    pub fn might_gain_attribute(&self) -> bool {
        self.groups_unresolved
            && self.tenant.settings.mapping.attributes.values().any(|path| path.is("groups"))
    }

    pub fn might_join_group(&self, qualified: &str) -> bool {
        self.groups_unresolved
            && self.own_group(qualified).is_some_and(|g| !self.groups.contains(g))
    }
}

/// Entra's sign that the user has more groups than a token can hold.
pub fn has_group_overage(claims: &Claims) -> bool {
    claims.get("_claim_names").is_some_and(|names| names.get("groups").is_some())
        || claims.list("hasgroups").any(|value| value.eq_ignore_ascii_case("true"))
}

/// The claims as they would be had all the groups fitted.
pub fn with_all_groups(claims: &Claims, groups: &[String]) -> Claims {
    claims
        .clone()
        .with("groups", groups.into())
        .with("_claim_names", Value::Null)
        .with("hasgroups", Value::Null)
}

impl ClaimMapping {
    fn subject_of(&self, claims: &Claims, trace: &mut Trace) -> Result<String, Refusal> {
        let is_person = || MARKS_OF_A_PERSON.iter().any(|name| claims.get(name).is_some());
        let subject = match claims.identifier(&self.subject) {
            Some(user) if !self.service_client.is_empty() && user.starts_with(SERVICE_PREFIX) => {
                Err("the token's subject starts with `client:`, which is kept for services")
            }
            Some(user) => Ok(user.into_owned()),
            None => match claims.identifier(self.service_client) {
                Some(client) if !is_person() => Ok(format!("{SERVICE_PREFIX}{client}")),
                _ => Err("the token names no subject"),
            },
        };
        trace.check("subject", subject.is_ok(), || {
            let paths: Vec<&str> = self.subject.iter().map(AsRef::as_ref).collect();
            let found = subject.as_ref().map_or_else(|why| (*why).to_owned(), |s| format!("{s:?}"));
            (format!("a value in {}", paths.join(" or ")), found)
        });
        subject.map_err(|detail| Code::ClaimInvalid.because(detail))
    }

    fn roles_of(&self, claims: &Claims, quirk: Quirk, groups: &Names, trace: &mut Trace) -> Names {
        let mut claimed: Vec<(Cow<'_, str>, &ClaimPath)> = Vec::new();
        for path in &self.roles {
            claimed.extend(claims.list(path).map(|role| (role, path)));
            if quirk == Quirk::RolesAsKeys {
                let objects = claims.items(path).iter().filter_map(Value::as_object);
                claimed.extend(
                    objects.flat_map(|object| object.keys()).map(|role| (role.into(), path)),
                );
            }
        }
        let Some(table) = &self.role_table else {
            for (role, path) in &claimed {
                trace.note("role", || format!("{role:?} from the claim {path}"));
            }
            return claimed.into_iter().map(|(role, _)| role).collect();
        };
        let is_held = |role: &&String| {
            let sources = &table[*role];
            let group = sources.groups.iter().find(|group| groups.contains(group));
            let claim =
                claimed.iter().find(|(name, _)| sources.roles.iter().any(|known| known == name));
            if let Some(group) = group {
                trace.note("role", || format!("{role:?} from the group {group:?}"));
            }
            if let Some((name, path)) = claim {
                trace.note("role", || format!("{role:?} from {name:?} in the claim {path}"));
            }
            group.is_some() || claim.is_some()
        };
        let roles = table.keys().filter(is_held).collect();
        if trace.is_on() {
            let is_mapped =
                |name| table.values().any(|to| to.roles.iter().any(|known| known == name));
            for (name, path) in claimed.iter().filter(|(name, _)| !is_mapped(name)) {
                trace.note("role", || format!("{name:?} in the claim {path} is dropped: the tenant's `roles` table does not map it"));
            }
        }
        roles
    }
}

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        self.0.binary_search_by(|known| known.as_str().cmp(name)).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(AsRef::as_ref)
    }

    pub fn join(&self, separator: &str) -> String {
        self.0.join(separator)
    }
}

impl<T: AsRef<str>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(names: I) -> Self {
        let names = names.into_iter().filter(|name| !name.as_ref().is_empty());
        let mut names: Vec<CompactString> = names.map(|name| name.as_ref().into()).collect();
        names.sort_unstable();
        names.dedup();
        Self(names.into())
    }
}
