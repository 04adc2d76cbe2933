//! Policies that are evaluated together: those for one route, or those for every route.

use cedar_policy::{
    ActionConstraint, AuthorizationError, Authorizer, Effect, Entities, EntityUid, Policy,
    PolicyId, PolicySet, Request,
};

use super::depth::Depth;
use super::reads::{Dependencies, Reads};
use crate::files::diagnostic::Place;

/// A set of policies, with what is known about each.
#[derive(Default)]
pub struct PolicyGroup {
    /// A policy's id in `set` is its index here.
    pub policies: Vec<LoadedPolicy>,
    pub reads: Reads,
    pub has_forbid: bool,
    pub names_routes: bool,
    /// The actions that any permit names, and those that one gives to every caller.
    pub permitted: Actions,
    pub permitted_to_all: Actions,
    set: PolicySet,
    depth: Depth,
}

/// What the gateway knows about one policy.
pub struct LoadedPolicy {
    pub place: Place,
    /// As it was written.
    pub text: String,
    /// The entities that it names, each as its type and its id.
    pub mentions: Vec<(String, String)>,
    pub(super) effect: Effect,
    pub(super) actions: Actions,
    pub(super) is_unconditional: bool,
    pub(super) dependencies: Dependencies,
}

/// Some of the actions, or all.
#[derive(Default)]
pub struct Actions {
    pub all: bool,
    listed: Vec<EntityUid>,
}

/// A policy that could not be evaluated.
pub struct Failed<'a> {
    pub policy: Option<&'a LoadedPolicy>,
    pub cause: String,
}

impl PolicyGroup {
    pub fn add(
        &mut self,
        policy: &Policy,
        loaded: LoadedPolicy,
        depth: Depth,
    ) -> Result<(), String> {
        let id = PolicyId::new(self.policies.len().to_string());
        self.depth = self.depth.max(depth);
        self.set.add(policy.new_id(id)).map_err(|error| error.to_string())?;
        self.reads.add(&loaded.dependencies.reads);
        self.names_routes |= loaded.mentions.iter().any(|(kind, _)| kind == "Route");
        match loaded.effect {
            Effect::Forbid => self.has_forbid = true,
            Effect::Permit => self.permitted.add(&loaded.actions),
        }
        if loaded.effect == Effect::Permit && loaded.is_unconditional {
            self.permitted_to_all.add(&loaded.actions);
        }
        self.policies.push(loaded);
        Ok(())
    }

    /// The forbids that hold or, if none does, the permits.
    pub fn evaluate(
        &self,
        request: &Request,
        entities: &Entities,
    ) -> Result<Vec<&LoadedPolicy>, Failed<'_>> {
        if self.policies.is_empty() {
            return Ok(Vec::new());
        }
        self.depth.with_stack(|| {
            let response = Authorizer::new().is_authorized(request, &self.set, entities);
            let diagnostics = response.diagnostics();
            // Cedar skips a policy that fails, even a `forbid`.
            if let Some(AuthorizationError::PolicyEvaluationError(error)) =
                diagnostics.errors().next()
            {
                return Err(Failed {
                    policy: self.policy(error.policy_id()),
                    cause: error.inner().to_string(),
                });
            }
            Ok(diagnostics.reason().filter_map(|id| self.policy(id)).collect())
        })
    }

    fn policy(&self, id: &PolicyId) -> Option<&LoadedPolicy> {
        self.policies.get(id.to_string().parse::<usize>().ok()?)
    }
}

impl Drop for PolicyGroup {
    fn drop(&mut self) {
        let set = std::mem::take(&mut self.set);
        self.depth.with_stack(|| drop(set));
    }
}

impl Actions {
    pub fn of(policy: &Policy) -> Self {
        match policy.action_constraint() {
            ActionConstraint::Any => Self { all: true, listed: Vec::new() },
            ActionConstraint::Eq(only) => Self { all: false, listed: vec![only] },
            ActionConstraint::In(listed) => Self { all: false, listed },
        }
    }

    pub fn contain(&self, action: &EntityUid) -> bool {
        self.all || self.listed.contains(action)
    }

    pub fn are_none(&self) -> bool {
        !self.all && self.listed.is_empty()
    }

    fn add(&mut self, other: &Self) {
        self.all |= other.all;
        for action in &other.listed {
            if !self.contain(action) {
                self.listed.push(action.clone());
            }
        }
    }
}
