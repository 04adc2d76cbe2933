//! Whether one route admits callers whom another refuses.

use http::Method;

use crate::policy::{Allow, Route, Rule};
use crate::token::ValueSet;

/// How much laxer one route is than another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Laxity {
    /// All whom it admits would pass the other too.
    None,
    /// They ask for different things, so some may pass the one and not the other.
    Possible,
    /// It asks for less.
    Plain,
}

/// What a route asks of a caller for one method.
enum Demand<'a> {
    Nothing,
    AnyToken,
    Rule(&'a Rule),
    /// With whether those are only the policies that treat all routes alike.
    Policies {
        are_common: bool,
    },
}

impl Laxity {
    pub fn of(lax: &Route, guard: &Route, method: &Method, counts_tenants: bool) -> Self {
        let asked = match &lax.allow {
            Allow::Policy(slice) if !slice.may_permit(method) => return Self::None,
            Allow::Policy(slice)
                if slice.permits_all_callers(method) && !shares_policies(guard, lax) =>
            {
                Demand::AnyToken
            }
            other => Demand::of(other, method),
        };
        let demanded = Demand::of(&guard.allow, method);
        let has_fewer_guards = counts_tenants && !guard.tenants.includes(&lax.tenants)
            || !lax.assurance.implies(&guard.assurance);
        match (asked.implies(&demanded), demanded.implies(&asked)) {
            (true, true) if has_fewer_guards => Self::Plain,
            (true, false) if has_fewer_guards => Self::Possible,
            (true, _) => Self::None,
            (false, true) => Self::Plain,
            (false, false) => Self::Possible,
        }
    }
}

/// Whether the guard's policies may refuse a path that they permit under the other route's prefix.
pub fn may_differ_by_prefix(lax: &Route, guard: &Route) -> bool {
    shares_policies(lax, guard)
        && matches!(&guard.allow, Allow::Policy(slice) if slice.reads_path())
}

fn shares_policies(one: &Route, other: &Route) -> bool {
    [one, other]
        .iter()
        .all(|route| matches!(&route.allow, Allow::Policy(slice) if slice.is_common()))
}

impl<'a> Demand<'a> {
    fn of(allow: &'a Allow, method: &Method) -> Self {
        match allow {
            Allow::Anyone => Self::Nothing,
            Allow::Authenticated => Self::AnyToken,
            Allow::Rule(rule) => Self::Rule(rule),
            Allow::Policy(slice) if slice.permits_all_callers(method) && !slice.has_forbid() => {
                Self::AnyToken
            }
            Allow::Policy(slice) => Self::Policies { are_common: slice.is_common() },
        }
    }

    /// Whether all who meet this demand are sure to meet the other.
    fn implies(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Nothing) => true,
            (Self::Nothing, _) => false,
            (_, Self::AnyToken) => true,
            (Self::Rule(ours), Self::Rule(theirs)) => {
                let narrows = |ours: &ValueSet, theirs: &ValueSet| {
                    theirs.is_empty() || !ours.is_empty() && theirs.includes(ours)
                };
                narrows(&ours.any_of_roles, &theirs.any_of_roles)
                    && narrows(&ours.any_of_groups, &theirs.any_of_groups)
                    && theirs.all_of_scopes.iter().all(|scope| ours.all_of_scopes.contains(scope))
            }
            (Self::Policies { are_common: true }, Self::Policies { are_common: true }) => true,
            _ => false,
        }
    }
}
