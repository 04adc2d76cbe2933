//! One route's policies, and the decision that they give.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use cedar_policy::{Effect, EntityUid, Request};
use http::Method;
use quick_cache::sync::Cache;

use super::entities::{self, Failure, Kind, Names, Principal};
use super::group::{Failed, Loaded, PolicyGroup};
use super::reads::{Influence, Read};
use crate::encoding::{Digest, sha256_of_parts};
use crate::limits;
use crate::memo::Memo;
use crate::policy::Question;
use crate::policy::allow::groups_unresolved;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Doubt, Profile};
use crate::trace::Trace;

/// The policies that can apply to one route: its own, and those for every route.
pub struct Slice {
    resource: EntityUid,
    own: Arc<PolicyGroup>,
    common: Arc<Common>,
}

/// What all slices share.
pub struct Common {
    pub(super) names: Names,
    pub(super) for_all_routes: PolicyGroup,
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

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Permitted,
    Forbidden,
    NotPermitted,
    DependsOnUnknownClaims,
    Failed,
}

impl Common {
    pub(super) fn new(names: Names, for_all_routes: PolicyGroup) -> Self {
        Self { names, for_all_routes, verdicts: Cache::new(limits::SHARED_DECISIONS) }
    }
}

impl Slice {
    pub(super) fn new(route: &str, own: Arc<PolicyGroup>, common: Arc<Common>) -> Self {
        Self { resource: entities::uid(Kind::Route, route), own, common }
    }

    pub fn has_permit(&self) -> bool {
        self.groups().any(|group| !group.permitted.are_none())
    }

    pub fn may_permit(&self, method: &Method) -> bool {
        let action = entities::action(method);
        self.groups().any(|group| group.permitted.contain(&action))
    }

    /// Whether one permit gives the method to every caller. A `forbid` may still take it away.
    pub fn permits_all_callers(&self, method: &Method) -> bool {
        let action = entities::action(method);
        self.groups().any(|group| group.permitted_to_all.contain(&action))
    }

    pub fn has_forbid(&self) -> bool {
        self.groups().any(|group| group.has_forbid)
    }

    /// Whether the route has no policies but those that treat all routes alike.
    pub fn is_common(&self) -> bool {
        self.own.policies.is_empty() && !self.common.for_all_routes.names_routes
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
            Verdict::DependsOnUnknownClaims => Err(groups_unresolved()),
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
        let is_personal = self.groups().any(|group| group.reads.is_personal);
        let is_shared = !is_personal && caller.is_known_whole() && !trace.is_on();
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
        if self.groups().all(|group| group.reads.context.is_empty()) {
            return None;
        }
        let value = |read: &Read| match read {
            Read::Path | Read::AllParameters => Cow::from(question.path),
            Read::Host => question.host.into(),
            Read::Ip => question.ip.to_string().into(),
            Read::Parameter(name) => question.route.pattern.parameter(name, question.path),
        };
        let values: Vec<_> = self.context_reads().map(value).collect();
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
        let keeps_entity = self.groups().any(|group| group.reads.is_worth_keeping_entities());
        let place = if keeps_entity { &remembered.principal } else { &passing };
        let principal = match place.get() {
            Some(principal) => principal,
            None => {
                let built = Box::new(self.common.names.principal(caller)?);
                place.get_or_init(|| built)
            }
        };
        let action = entities::action(question.method);
        let context = self.common.names.context(self.context_reads(), question)?;
        let request = Request::new(
            principal.uid.clone(),
            action.clone(),
            self.resource.clone(),
            context,
            None,
        )?;

        let mut holding = Vec::new();
        for group in self.groups() {
            match group.evaluate(&request, &principal.entities) {
                Ok(policies) => holding.extend(policies),
                Err(failed) => return Ok(report_failure(&failed, trace)),
            }
        }
        let (forbids, permits): (Vec<_>, Vec<_>) =
            holding.into_iter().partition(|policy| policy.effect == Effect::Forbid);
        let (verdict, deciding) = match (forbids.is_empty(), permits.is_empty()) {
            (false, _) => (Verdict::Forbidden, forbids),
            (true, false) => (Verdict::Permitted, permits),
            (true, true) => (Verdict::NotPermitted, Vec::new()),
        };
        if let Some(policy) = self.could_overturn(verdict, &deciding, &action, caller) {
            trace.note("policy", || {
                format!("{} depends on groups or other claims that are not known", policy.place)
            });
            return Ok(Verdict::DependsOnUnknownClaims);
        }
        self.note(verdict, &deciding, trace);
        Ok(verdict)
    }

    /// A policy through which what is not known of the caller could change the verdict.
    fn could_overturn<'a>(
        &'a self,
        verdict: Verdict,
        deciding: &[&'a Loaded],
        action: &EntityUid,
        caller: &Profile,
    ) -> Option<&'a Loaded> {
        if caller.is_known_whole() {
            return None;
        }
        // A name that may be an unsplit list is reason to hold back a yes, and no more than that.
        let doubt =
            if verdict == Verdict::Permitted { Doubt::AlsoUnsplit } else { Doubt::Unreadable };
        let could = |policy: &Loaded, influence| {
            policy.dependencies.could_be_swayed(caller, influence, doubt)
        };
        if !deciding.is_empty()
            && deciding.iter().all(|policy| could(policy, Influence::MakesFalse))
        {
            return deciding.first().copied();
        }
        let matters = |policy: &Loaded| match verdict {
            Verdict::Permitted => policy.effect == Effect::Forbid,
            Verdict::Forbidden => false,
            _ => true,
        };
        self.policies().find(|policy| {
            matters(policy) && policy.actions.contain(action) && could(policy, Influence::MakesTrue)
        })
    }

    fn note(&self, verdict: Verdict, deciding: &[&Loaded], trace: &mut Trace) {
        for policy in deciding {
            let verb = if verdict == Verdict::Permitted { "permitted" } else { "forbidden" };
            trace.note("policy", || format!("{verb} by {}", policy.place));
        }
        if verdict == Verdict::NotPermitted {
            trace.note("policy", || {
                let places: Vec<_> =
                    self.policies().map(|policy| policy.place.to_string()).collect();
                let places = if places.is_empty() { "none".into() } else { places.join(", ") };
                format!("no policy permits it; the route's are: {places}")
            });
        }
    }

    fn groups(&self) -> impl Iterator<Item = &PolicyGroup> {
        [&*self.own, &self.common.for_all_routes].into_iter()
    }

    fn policies(&self) -> impl Iterator<Item = &Loaded> {
        self.groups().flat_map(|group| &group.policies)
    }

    fn context_reads(&self) -> impl Iterator<Item = &Read> {
        self.own.reads.context.union(&self.common.for_all_routes.reads.context)
    }
}

fn report_failure(Failed { policy, cause }: &Failed<'_>, trace: &mut Trace) -> Verdict {
    let policy = policy.map(|policy| policy.place.to_string()).unwrap_or_default();
    trace.note("policy", || format!("{policy} failed, which denies: {cause:?}"));
    tracing::warn!(policy, error = cause, "a policy failed, so the request is denied");
    Verdict::Failed
}
