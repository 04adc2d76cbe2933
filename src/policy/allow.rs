//! A route's `allow`.

use super::cedar::PolicySlice;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Profile, UnknownKind};
use crate::token::ValueSet;

/// A route's `allow`: who may call it.
pub enum Allow {
    Anyone,
    Authenticated,
    Rule(Rule),
    Policy(Box<PolicySlice>),
}

/// An `allow` table. Each list that is not empty must hold.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub any_of_roles: ValueSet,
    /// Each as `tenant:group`.
    pub any_of_groups: ValueSet,
    pub all_of_scopes: Vec<String>,
}

/// The weakest answer among a rule's lists is the rule's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Holds {
    No,
    Unknown,
    Yes,
}

impl Rule {
    pub(super) fn decide(&self, caller: &Profile, trace: &mut Trace) -> Result<(), Refusal> {
        let (roles, groups) = (self.roles_hold(caller), self.groups_hold(caller));
        let has_scopes = self.all_of_scopes.iter().all(|scope| caller.scopes.contains(scope));

        let scopes = if has_scopes { Holds::Yes } else { Holds::No };
        if !self.any_of_roles.is_empty() {
            trace.note("policy", || {
                roles.describe(format_args!("one of the roles {}", self.any_of_roles))
            });
        }
        if !self.any_of_groups.is_empty() {
            trace.note("policy", || {
                groups.describe(format_args!("one of the groups {}", self.any_of_groups))
            });
        }
        if !self.all_of_scopes.is_empty() {
            trace.note("policy", || {
                scopes.describe(format_args!("all of the scopes {:?}", self.all_of_scopes))
            });
        }
        match roles.min(groups) {
            Holds::No if roles == Holds::No => {
                Err(Code::Forbidden.because("the caller lacks a role that the route needs"))
            }
            Holds::No => Err(Code::Forbidden
                .because("the caller is in none of the groups that the route admits")),
            _ if !has_scopes => Err(Refusal::insufficient_scope(&self.all_of_scopes)),
            Holds::Unknown => Err(Refusal::groups_unresolved()),
            Holds::Yes => Ok(()),
        }
    }

    fn roles_hold(&self, caller: &Profile) -> Holds {
        let wanted = &self.any_of_roles;
        if wanted.is_empty() || caller.roles.first_in(wanted).is_some() {
            return Holds::Yes;
        }
        let is_open = wanted
            .exact()
            .iter()
            .any(|role| caller.might_gain_role(role, UnknownKind::Unreadable))
            || wanted.prefixes().iter().any(|prefix| caller.might_gain_role_starting_with(prefix));
        if is_open { Holds::Unknown } else { Holds::No }
    }

    fn groups_hold(&self, caller: &Profile) -> Holds {
        let (exact, prefixes) = (self.any_of_groups.exact(), self.any_of_groups.prefixes());
        let mut own_groups = exact.iter().filter_map(|group| caller.own_group(group));
        let mut own_prefixes = prefixes.iter().filter_map(|prefix| caller.own_group(prefix));
        if self.any_of_groups.is_empty()
            || own_groups.any(|group| caller.groups.contains(group))
            || own_prefixes.any(|prefix| caller.groups.first_starting_with(prefix).is_some())
        {
            return Holds::Yes;
        }
        let is_open =
            exact.iter().any(|group| caller.might_join_group(group, UnknownKind::Unreadable))
                || prefixes.iter().any(|prefix| caller.might_join_group_starting_with(prefix));
        if is_open { Holds::Unknown } else { Holds::No }
    }
}

impl Holds {
    fn describe(self, needed: std::fmt::Arguments<'_>) -> String {
        let outcome = match self {
            Self::Yes => "met",
            Self::Unknown => "not known",
            Self::No => "not met",
        };
        format!("the route's `allow` needs {needed}: {outcome}")
    }
}
