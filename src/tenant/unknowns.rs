//! What a token does not settle about its user.

use super::names::{Gap, Unsplit};
use crate::token::ValueSet;

/// What the token leaves out on purpose, or has in a shape that cannot be read.
#[derive(Clone, Default)]
pub(super) struct Unknowns {
    pub groups: UnknownNames,
    /// Of the roles as the token spells them, before the tenant's `roles` table.
    pub roles: UnknownNames,
    pub attributes: Vec<(String, Gap)>,
    pub unsplit_attributes: Vec<(String, Unsplit)>,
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

/// Which kinds of gap make a fact count as unknown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnknownKind {
    /// A claim is missing or cannot be read.
    Unreadable,
    /// That, or a name was read whole that may be a list with the name in question in it.
    AlsoUnsplit,
}

impl Unknowns {
    pub fn if_any(self) -> Option<Box<Self>> {
        let any = self.has_gaps()
            || !self.unsplit_attributes.is_empty()
            || self.lists().iter().any(|list| !list.unsplit.is_empty());
        any.then(|| Box::new(self))
    }

    pub fn has_gaps(&self) -> bool {
        self.lists().iter().any(|list| list.gap != Gap::None)
            || !self.attributes.is_empty()
            || self.client
            || self.email
            || self.email_verified
    }

    pub fn lists(&self) -> [&UnknownNames; 3] {
        [&self.groups, &self.roles, &self.scopes]
    }
}

impl UnknownNames {
    pub fn may_hide(&self, name: &str, kind: UnknownKind) -> bool {
        self.gap.may_hide(name)
            || kind == UnknownKind::AlsoUnsplit
                && self.unsplit.iter().any(|text| text.may_list(name))
    }

    pub fn may_hide_one_starting_with(&self, prefix: &str, kind: UnknownKind) -> bool {
        self.gap != Gap::None
            || kind == UnknownKind::AlsoUnsplit
                && self.unsplit.iter().any(|text| text.may_list_one_starting_with(prefix))
    }

    pub fn may_hide_any(&self, wanted: &ValueSet, kind: UnknownKind) -> bool {
        wanted.exact().iter().any(|name| self.may_hide(name, kind))
            || wanted.prefixes().iter().any(|prefix| self.may_hide_one_starting_with(prefix, kind))
    }
}
