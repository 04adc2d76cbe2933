//! One route's policies, and their evaluation.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock, OnceLock};

use cedar_policy::{
    ActionConstraint, AuthorizationError, Authorizer, Decision, Effect, EntityUid, PolicyId,
    PolicySet, Request, Response,
};
use http::Method;
use quick_cache::sync::Cache;

use super::entities::{self, Failure, Kind, Names, Principal};
use super::load::Loaded;
use super::reads::{Read, Reads};
use crate::encoding::{Digest, sha256_of_parts};
use crate::limits;
use crate::memo::Memo;
use crate::policy::Question;
use crate::policy::allow::groups_unresolved;
use crate::refusal::{Code, Refusal};
use crate::tenant::Profile;
use crate::trace::Trace;

static AUTHORIZER: LazyLock<Authorizer> = LazyLock::new(Authorizer::new);

pub struct Slice {
    resource: EntityUid,
    policies: Vec<Arc<Loaded>>,
    set: PolicySet,
    reads: Reads,
    common: Arc<Common>,
}

/// What all slices share.
pub struct Common {
    names: Names,
    /// By the request and the caller's likeness, so that a new user seldom needs an evaluation.
    verdicts: Cache<(VerdictKey, Digest), Verdict>,
}

/// Kept with a caller.
#[derive(Default)]
pub struct Remembered {
    principal: OnceLock<Box<Principal>>,
    verdicts: Memo<VerdictKey, Verdict>,
}

/// The route, the method, and a digest of the context that the policies read, if they read any.
type VerdictKey = (usize, Method, Option<Digest>);

#[derive(Clone, Copy)]
enum Verdict {
    Permitted,
    Forbidden,
    NotPermitted,
    DependsOnUnknownGroups,
    Failed,
}

impl Common {
    pub(super) fn new(names: Names) -> Self {
        Self { names, verdicts: Cache::new(limits::SHARED_DECISIONS) }
    }
}

impl Slice {
    pub(super) fn new(
        route: &str,
        policies: Vec<Arc<Loaded>>,
        common: Arc<Common>,
    ) -> Result<Self, String> {
        let set = PolicySet::from_policies(policies.iter().map(|loaded| loaded.policy.clone()));
        Ok(Self {
            resource: entities::uid(Kind::Route, route),
            set: set.map_err(|error| error.to_string())?,
            reads: policies.iter().fold(Reads::default(), |all, loaded| all.add(&loaded.reads)),
            policies,
            common,
        })
    }

    pub fn has_permit(&self) -> bool {
        self.policies.iter().any(|loaded| loaded.policy.effect() == Effect::Permit)
    }

    pub(in crate::policy) fn judge(
        &self,
        question: Question<'_, '_>,
        caller: &Profile,
        remembered: &Remembered,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let key = (question.route.index, question.method.clone(), self.context_digest(question));
        let verdict = remembered.verdicts.get(&key).unwrap_or_else(|| {
            let verdict = self.shared_or_new(&key, question, caller, remembered, trace);
            remembered.verdicts.put(key, verdict);
            verdict
        });
        match verdict {
            Verdict::Permitted => Ok(()),
            Verdict::Forbidden => Err(Code::Forbidden.because("a policy forbids the request")),
            Verdict::NotPermitted => Err(Code::Forbidden.because("no policy permits the request")),
            Verdict::DependsOnUnknownGroups => Err(groups_unresolved()),
            Verdict::Failed => Err(Code::Forbidden.because("a policy could not be evaluated")),
        }
    }

    fn shared_or_new(
        &self,
        key: &VerdictKey,
        question: Question<'_, '_>,
        caller: &Profile,
        remembered: &Remembered,
        trace: &mut Trace,
    ) -> Verdict {
        let is_shared = !self.reads.is_personal && !caller.groups_unresolved && !trace.is_on();
        let shared_key = is_shared.then(|| (key.clone(), self.common.names.likeness(caller)));
        if let Some(verdict) = shared_key.as_ref().and_then(|key| self.common.verdicts.get(key)) {
            return verdict;
        }
        let verdict = self.evaluate(question, caller, remembered, trace).unwrap_or_else(|error| {
            tracing::error!(
                route = question.route.name,
                error = error.to_string(),
                "policies cannot be evaluated"
            );
            Verdict::Failed
        });
        if let Some(key) = shared_key {
            self.common.verdicts.insert(key, verdict);
        }
        verdict
    }

    fn context_digest(&self, question: Question<'_, '_>) -> Option<Digest> {
        if self.reads.context.is_empty() {
            return None;
        }
        let value = |read: &Read| match read {
            Read::Path => Cow::from(question.path),
            Read::Host => question.host.into(),
            Read::Ip => question.ip.to_string().into(),
            Read::Parameter(name) => question.route.pattern.parameter(name, question.path),
        };
        let values: Vec<_> = self.reads.context.iter().map(value).collect();
        Some(sha256_of_parts(values.iter().map(|value| value.as_bytes())))
    }

    fn evaluate(
        &self,
        question: Question<'_, '_>,
        caller: &Profile,
        remembered: &Remembered,
        trace: &mut Trace,
    ) -> Result<Verdict, Failure> {
        let passing = OnceLock::new();
        let place =
            if self.reads.is_worth_keeping_entities() { &remembered.principal } else { &passing };
        let principal = match place.get() {
            Some(principal) => principal,
            None => {
                let built = Box::new(self.common.names.principal(caller)?);
                place.get_or_init(|| built)
            }
        };
        // HEAD shows what GET would, so it needs no policies of its own and escapes none of GET's.
        let method = if question.method == Method::HEAD { &Method::GET } else { question.method };
        let action = entities::uid(Kind::Action, method.as_str());
        let context = entities::context(&self.reads.context, question)?;
        let request = Request::new(
            principal.uid.clone(),
            action.clone(),
            self.resource.clone(),
            context,
            None,
        )?;
        let response = AUTHORIZER.is_authorized(&request, &self.set, &principal.entities);

        // Cedar skips a policy that fails, even a `forbid`.
        if let Some(AuthorizationError::PolicyEvaluationError(error)) =
            response.diagnostics().errors().next()
        {
            let policy = self.loaded(error.policy_id()).map(|loaded| loaded.place.to_string());
            let error = error.inner().to_string();
            trace.note("policy", || {
                format!("{} failed, which denies: {error:?}", policy.as_deref().unwrap_or_default())
            });
            tracing::warn!(policy, error, "a policy failed, so the request is denied");
            return Ok(Verdict::Failed);
        }
        Ok(self.conclude(&response, &action, caller, trace))
    }

    fn conclude(
        &self,
        response: &Response,
        action: &EntityUid,
        caller: &Profile,
        trace: &mut Trace,
    ) -> Verdict {
        let allowed = response.decision() == Decision::Allow;
        let deciding = || response.diagnostics().reason().filter_map(|id| self.loaded(id));
        if caller.groups_unresolved {
            // Only a policy that no further group could sway may decide.
            let settled = deciding().any(|loaded| !is_swayed(loaded, caller));
            let mut swayed = self
                .policies
                .iter()
                .filter(|loaded| covers(loaded, action) && is_swayed(loaded, caller));
            let could_overturn = |loaded: &&Arc<Loaded>| {
                !settled || allowed && loaded.policy.effect() == Effect::Forbid
            };
            if let Some(loaded) = swayed.find(could_overturn) {
                trace.note("policy", || {
                    format!("{} depends on groups that are not known", loaded.place)
                });
                return Verdict::DependsOnUnknownGroups;
            }
        }
        if trace.is_on() {
            for loaded in deciding() {
                trace.note("policy", || {
                    format!(
                        "{} by {}",
                        if allowed { "permitted" } else { "forbidden" },
                        loaded.place
                    )
                });
            }
        }
        if allowed {
            return Verdict::Permitted;
        }
        if deciding().next().is_some() {
            return Verdict::Forbidden;
        }
        trace.note("policy", || {
            let places: Vec<_> =
                self.policies.iter().map(|loaded| loaded.place.to_string()).collect();
            format!(
                "no policy permits it; the route's are: {}",
                if places.is_empty() { "none".into() } else { places.join(", ") }
            )
        });
        Verdict::NotPermitted
    }

    fn loaded(&self, id: &PolicyId) -> Option<&Loaded> {
        self.policies.iter().find(|loaded| loaded.policy.id() == id).map(AsRef::as_ref)
    }
}

fn is_swayed(loaded: &Loaded, caller: &Profile) -> bool {
    loaded.reads.attributes && caller.might_gain_attribute()
        || loaded.mentions.iter().any(|(kind, id)| match kind.as_str() {
            "Group" => caller.might_join_group(id),
            "Role" => caller.might_gain_role(id),
            _ => false,
        })
}

fn covers(loaded: &Loaded, action: &EntityUid) -> bool {
    match loaded.policy.action_constraint() {
        ActionConstraint::Any => true,
        ActionConstraint::Eq(only) => only == *action,
        ActionConstraint::In(listed) => listed.contains(action),
    }
}
