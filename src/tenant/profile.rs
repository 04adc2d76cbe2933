//! Who a set of claims describes, in the same shape for every provider, and what is not known of them.

use std::sync::Arc;

use serde_json::Value;

use super::Tenant;
use super::names::{Gap, Names, Unsplit};
use crate::token::texts;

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
    pub scopes: Names,
    pub attributes: Vec<Attribute>,
    /// `None` if every claim was read whole.
    pub(super) unknowns: Option<Box<Unknowns>>,
}

/// One of a tenant's `attributes`, as the provider sent it.
#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    /// Kept as text, since a tree of JSON values takes many times the room.
    json: Box<str>,
}

/// What the token leaves out on purpose, or has in a shape that cannot be read.
#[derive(Clone, Default)]
pub(super) struct Unknowns {
    pub groups: UnknownNames,
    /// Of the roles as the token spells them, before the tenant's `roles` table.
    pub roles: UnknownNames,
    pub attributes: Vec<(String, Gap)>,
    pub scopes: UnknownNames,
    pub client: bool,
    pub email: bool,
    pub email_verified: bool,
}

/// What is not known of the groups, the roles or the scopes.
#[derive(Clone, Default)]
pub(super) struct UnknownNames {
    pub gap: Gap,
    pub unsplit: Vec<Unsplit>,
}

/// Something that a rule may ask about a caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fact {
    /// As `tenant:group`.
    InGroup(String),
    HasRole(String),
    /// Whether the attribute has this value; with `None`, anything about it.
    Attribute(String, Option<String>),
    /// Likewise for the scopes.
    Scope(Option<String>),
    Client,
    Email,
    EmailVerified,
    /// For a rule that uses the caller as a whole.
    Anything,
}

/// How much doubt it takes for a fact to count as unknown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Doubt {
    /// A claim is missing or cannot be read.
    Unreadable,
    /// That, or a name was read whole that may be a list with the name in question in it.
    AlsoUnsplit,
}

impl Profile {
    /// `acme:alice`. Tenant names hold no colon, so users of two tenants never collide.
    pub fn qualified_name(&self) -> String {
        [&self.tenant.name, ":", &self.subject].concat()
    }

    /// The group's own name, if `qualified` (`acme:finance`) is a group of this user's tenant.
    pub fn own_group<'a>(&self, qualified: &'a str) -> Option<&'a str> {
        qualified.strip_prefix(&self.tenant.name)?.strip_prefix(':')
    }

    pub fn attribute(&self, name: &str) -> Option<Value> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(Attribute::value)
    }

    pub fn is_known_whole(&self) -> bool {
        self.unknowns.is_none()
    }

    /// Whether the token fails to settle this.
    pub fn leaves_open(&self, fact: &Fact, doubt: Doubt) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        match fact {
            Fact::InGroup(group) => self.might_join_group(group, doubt),
            Fact::HasRole(role) => self.might_gain_role(role, doubt),
            Fact::Attribute(name, wanted) => {
                let gap = unknowns.attributes.iter().find(|(unknown, _)| unknown == name);
                let Some((_, gap)) = gap else { return false };
                let Some(wanted) = wanted else { return true };
                let held = self.attribute(name).unwrap_or_default();
                gap.may_hide(wanted) && !texts(&held).any(|value| value == *wanted)
            }
            Fact::Scope(Some(scope)) => {
                unknowns.scopes.may_hide(scope, doubt) && !self.scopes.contains(scope)
            }
            Fact::Scope(None) => unknowns.scopes.gap != Gap::None,
            Fact::Anything => unknowns.has_gaps(),
            Fact::Client => unknowns.client,
            Fact::Email => unknowns.email,
            Fact::EmailVerified => unknowns.email_verified,
        }
    }

    pub fn might_join_group(&self, qualified: &str, doubt: Doubt) -> bool {
        let (Some(unknowns), Some(group)) = (&self.unknowns, self.own_group(qualified)) else {
            return false;
        };
        unknowns.groups.may_hide(group, doubt) && !self.groups.contains(group)
    }

    pub fn might_gain_role(&self, role: &str, doubt: Doubt) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        if self.roles.contains(role) {
            return false;
        }
        let Some(table) = &self.tenant.settings.mapping.role_table else {
            return unknowns.roles.may_hide(role, doubt);
        };
        table.get(role).is_some_and(|sources| {
            sources.groups.iter().any(|group| unknowns.groups.may_hide(group, doubt))
                || sources.roles.iter().any(|role| unknowns.roles.may_hide(role, doubt))
        })
    }

    /// Whether the user may be in groups that are not listed under any name.
    pub fn lacks_groups(&self) -> bool {
        self.unknowns.as_ref().is_some_and(|unknowns| unknowns.groups.gap == Gap::Any)
    }

    /// Whether the groups or the roles may be incomplete, which backends are told.
    pub fn groups_unresolved(&self) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        let lacks_roles = match &self.tenant.settings.mapping.role_table {
            Some(table) => table.keys().any(|role| self.might_gain_role(role, Doubt::Unreadable)),
            None => unknowns.roles.gap != Gap::None,
        };
        lacks_roles || self.lacks_groups()
    }

    /// Every name that is kept for the profile, for the cache's accounts.
    pub(super) fn listed_names(&self) -> impl Iterator<Item = &str> {
        let open = self.unknowns.iter().flat_map(|unknowns| unknowns.lists());
        let unsplit = open.flat_map(|list| &list.unsplit).map(Unsplit::text);
        [&self.roles, &self.groups, &self.scopes].into_iter().flat_map(Names::iter).chain(unsplit)
    }
}

impl Attribute {
    pub(super) fn new(name: &str, value: &Value) -> Self {
        Self { name: name.to_owned(), json: value.to_string().into() }
    }

    pub fn value(&self) -> Value {
        serde_json::from_str(&self.json).unwrap_or_default()
    }

    pub(super) fn json(&self) -> &str {
        &self.json
    }
}

impl Unknowns {
    pub fn if_any(self) -> Option<Box<Self>> {
        let any = self.has_gaps() || self.lists().iter().any(|list| !list.unsplit.is_empty());
        any.then(|| Box::new(self))
    }

    fn has_gaps(&self) -> bool {
        self.lists().iter().any(|list| list.gap != Gap::None)
            || !self.attributes.is_empty()
            || self.client
            || self.email
            || self.email_verified
    }

    fn lists(&self) -> [&UnknownNames; 3] {
        [&self.groups, &self.roles, &self.scopes]
    }
}

impl UnknownNames {
    fn may_hide(&self, name: &str, doubt: Doubt) -> bool {
        self.gap.may_hide(name)
            || doubt == Doubt::AlsoUnsplit && self.unsplit.iter().any(|text| text.may_list(name))
    }
}
