//! One route's policies, and the decision that they give.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use cedar_policy::{Effect, EntityUid, Request};
use http::Method;
use quick_cache::sync::Cache;

use super::entities::{self, EntityKind, Failure, KnownNames, PolicyInput, Principal};
use super::group::{Failed, LoadedPolicy, PolicyGroup};
use super::reads::{Polarity, Read};
use crate::base::encoding::{Digest, sha256_of_parts};
use crate::base::limits;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::sync::memo::Memo;
use crate::tenant::{Profile, UnknownKind};

/// The policies that can apply to one route: its own, and those for every route.
pub struct PolicySlice {
    resource: EntityUid,
    own: Arc<PolicyGroup>,
    common: Arc<SharedPolicies>,
}

/// What all slices share.
pub struct SharedPolicies {
    pub(super) names: KnownNames,
    pub(super) for_all_routes: PolicyGroup,
    /// By the request and the caller's likeness, so that a new user seldom needs an evaluation.
    verdicts: Cache<(VerdictKey, Digest), Verdict>,
}

/// The last few policy decisions for one caller.
#[derive(Default)]
pub struct PolicyMemo {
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

impl SharedPolicies {
    pub(super) fn new(names: KnownNames, for_all_routes: PolicyGroup) -> Self {
        Self { names, for_all_routes, verdicts: Cache::new(limits::SHARED_DECISIONS) }
    }
}

impl PolicySlice {
    pub(super) fn new(route: &str, own: Arc<PolicyGroup>, common: Arc<SharedPolicies>) -> Self {
        Self { resource: entities::uid(EntityKind::Route, route), own, common }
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

    /// Whether its policies read the path or a parameter, which a stripped prefix changes.
    pub fn reads_path(&self) -> bool {
        let mut reads = self.groups().flat_map(|group| &group.reads.context);
        reads.any(|read| !matches!(read, Read::Host | Read::Ip))
    }

    pub(in crate::policy) fn decide(
        &self,
        input: PolicyInput<'_>,
        caller: &Profile,
        memo: &PolicyMemo,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let key = (input.route_index, input.method.clone(), self.context_digest(input));
        let verdict = memo.verdicts.get(&key).unwrap_or_else(|| {
            let verdict = self.shared_or_new(&key, input, caller, memo, trace);
            memo.verdicts.put(key, verdict);
            verdict
        });
        match verdict {
            Verdict::Permitted => Ok(()),
            Verdict::Forbidden => Err(Code::Forbidden.because("a policy forbids the request")),
            Verdict::NotPermitted => Err(Code::Forbidden.because("no policy permits the request")),
            Verdict::DependsOnUnknownClaims => Err(Refusal::groups_unresolved()),
            Verdict::Failed => Err(Code::Forbidden.because("a policy could not be evaluated")),
        }
    }

    fn shared_or_new(
        &self,
        key: &VerdictKey,
        input: PolicyInput<'_>,
        caller: &Profile,
        memo: &PolicyMemo,
        trace: &mut Trace,
    ) -> Verdict {
        let is_personal = self.groups().any(|group| group.reads.is_personal);
        let is_shared = !is_personal && caller.is_known_whole() && !trace.is_on();
        let shared_key =
            is_shared.then(|| (key.clone(), self.common.names.equivalence_key(caller)));
        if let Some(verdict) = shared_key.as_ref().and_then(|key| self.common.verdicts.get(key)) {
            return verdict;
        }
        let verdict = self.evaluate(input, caller, memo, trace).unwrap_or_else(|error| {
            tracing::error!(
                route = input.route_name,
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

    fn context_digest(&self, input: PolicyInput<'_>) -> Option<Digest> {
        if self.groups().all(|group| group.reads.context.is_empty()) {
            return None;
        }
        let value = |read: &Read| match read {
            Read::Path | Read::AllParameters => Cow::from(input.path),
            Read::Host => input.host.into(),
            Read::Ip => input.ip.to_string().into(),
            Read::Parameter(name) => input.pattern.parameter(name, input.path),
        };
        let values: Vec<_> = self.context_reads().map(value).collect();
        Some(sha256_of_parts(values.iter().map(|value| value.as_bytes())))
    }

    fn evaluate(
        &self,
        input: PolicyInput<'_>,
        caller: &Profile,
        memo: &PolicyMemo,
        trace: &mut Trace,
    ) -> Result<Verdict, Failure> {
        let passing = OnceLock::new();
        let keeps_entity = self.groups().any(|group| group.reads.is_worth_keeping_entities());
        let place = if keeps_entity { &memo.principal } else { &passing };
        let principal = match place.get() {
            Some(principal) => principal,
            None => {
                let built = Box::new(self.common.names.principal(caller)?);
                place.get_or_init(|| built)
            }
        };
        let action = entities::action(input.method);
        let context = self.common.names.context(self.context_reads(), input)?;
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
        deciding: &[&'a LoadedPolicy],
        action: &EntityUid,
        caller: &Profile,
    ) -> Option<&'a LoadedPolicy> {
        if caller.is_known_whole() {
            return None;
        }
        // A name that may be an unsplit list is reason to hold back a yes, and no more than that.
        let kind = if verdict == Verdict::Permitted {
            UnknownKind::AlsoUnsplit
        } else {
            UnknownKind::Unreadable
        };
        let could = |policy: &LoadedPolicy, polarity| {
            policy.dependencies.may_depend_on_unknown(caller, polarity, kind)
        };
        if !deciding.is_empty() && deciding.iter().all(|policy| could(policy, Polarity::MakesFalse))
        {
            return deciding.first().copied();
        }
        let matters = |policy: &LoadedPolicy| match verdict {
            Verdict::Permitted => policy.effect == Effect::Forbid,
            Verdict::Forbidden => false,
            _ => true,
        };
        self.policies().find(|policy| {
            matters(policy) && policy.actions.contain(action) && could(policy, Polarity::MakesTrue)
        })
    }

    fn note(&self, verdict: Verdict, deciding: &[&LoadedPolicy], trace: &mut Trace) {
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

    pub fn policies(&self) -> impl Iterator<Item = &LoadedPolicy> {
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
