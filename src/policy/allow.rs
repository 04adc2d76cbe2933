//! A route's `allow`.

use super::cedar::PolicySlice;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Profile, UnknownKind};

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
    pub any_of_roles: Vec<String>,
    /// Each as `tenant:group`.
    pub any_of_groups: Vec<String>,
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
        let roles = any_of(
            &self.any_of_roles,
            |role| caller.roles.contains(role),
            |role| caller.might_gain_role(role, UnknownKind::Unreadable),
        );
        let is_member =
            |group: &str| caller.own_group(group).is_some_and(|own| caller.groups.contains(own));
        let groups = any_of(&self.any_of_groups, is_member, |group| {
            caller.might_join_group(group, UnknownKind::Unreadable)
        });
        let has_scopes = self.all_of_scopes.iter().all(|scope| caller.scopes.contains(scope));

        let scopes = if has_scopes { Holds::Yes } else { Holds::No };
        for (needs, names, holds) in [
            ("one of the roles", &self.any_of_roles, roles),
            ("one of the groups", &self.any_of_groups, groups),
            ("all of the scopes", &self.all_of_scopes, scopes),
        ] {
            let outcome = match holds {
                Holds::Yes => "met",
                Holds::Unknown => "not known",
                Holds::No => "not met",
            };
            if !names.is_empty() {
                trace.note("policy", || {
                    format!("the route's `allow` needs {needs} {names:?}: {outcome}")
                });
            }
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
}

fn any_of(
    names: &[String],
    has: impl Fn(&str) -> bool,
    might_have: impl Fn(&str) -> bool,
) -> Holds {
    if names.is_empty() || names.iter().any(|name| has(name)) {
        Holds::Yes
    } else if names.iter().any(|name| might_have(name)) {
        Holds::Unknown
    } else {
        Holds::No
    }
}
