//! Sorts an explanation's steps into the stages of the pipeline, and finds the one that refused.

use super::decision::Explanation;
use crate::refusal::Code;
use crate::refusal::trace::Step;

/// In the order in which a request passes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Route,
    Tenant,
    Signature,
    Claims,
    Identity,
    Revocation,
    Proof,
    Policy,
    RateLimits,
    Backend,
}

/// How a request fared at one stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StageState {
    Passed,
    Refused,
    /// The request goes on as anonymous, whatever was found here.
    Ignored,
    Skipped,
    NotReached,
    /// Whether the backend would answer is not known.
    NotCalled,
}

/// One stage, with what it saw.
pub struct StageReport<'a> {
    pub stage: Stage,
    pub state: StageState,
    pub steps: Vec<&'a Step>,
}

impl Explanation {
    pub fn stages(&self) -> Vec<StageReport<'_>> {
        let mut reports = Stage::ALL.map(|stage| StageReport {
            stage,
            state: StageState::Skipped,
            steps: Vec::new(),
        });
        let mut reached = Stage::Route;
        for step in &self.steps {
            let stage = Stage::of_step(step, reached);
            reports[stage as usize].steps.push(step);
            // A limit per address is counted long before the others.
            if stage != Stage::RateLimits {
                reached = stage;
            }
        }
        let refused_at =
            self.verdict.as_ref().err().map(|refusal| Stage::of_refusal(refusal.code, reached));
        let is_anonymous = self.verdict.as_ref().is_ok_and(|forwarded| forwarded.is_anonymous);
        for StageReport { stage, state, steps } in &mut reports {
            *state = match refused_at {
                Some(refused_at) if *stage == refused_at => StageState::Refused,
                Some(refused_at) if *stage > refused_at => StageState::NotReached,
                _ if *stage == Stage::Backend => StageState::NotCalled,
                _ if steps.is_empty() => StageState::Skipped,
                _ if is_anonymous && (Stage::Tenant..=Stage::Proof).contains(stage) => {
                    StageState::Ignored
                }
                _ => StageState::Passed,
            };
        }
        reports.into()
    }
}

impl Stage {
    const ALL: [Self; 10] = [
        Self::Route,
        Self::Tenant,
        Self::Signature,
        Self::Claims,
        Self::Identity,
        Self::Revocation,
        Self::Proof,
        Self::Policy,
        Self::RateLimits,
        Self::Backend,
    ];

    fn of_step(step: &Step, reached: Self) -> Self {
        let usual = match step.stage {
            "tenant" => Self::Tenant,
            "key" => Self::Signature,
            "claim" => Self::Claims.or_policy_after(reached),
            "claims" | "groups" | "role" | "identity" => Self::Identity,
            "revoked" => Self::Revocation,
            "proof" => Self::Proof,
            "policy" => Self::Policy,
            "rate limit" => Self::RateLimits,
            "upstream" => Self::Backend,
            _ => reached,
        };
        usual.max(reached)
    }

    fn of_refusal(code: Code, reached: Self) -> Self {
        let usual = match code {
            Code::TokenMissing
            | Code::TokenMalformed
            | Code::IssuerUnknown
            | Code::CrossSiteRequest => Self::Tenant,
            Code::KeyUnknown | Code::SignatureInvalid | Code::KeysUnavailable => Self::Signature,
            Code::ProviderUnavailable if reached < Self::Claims => Self::Signature,
            Code::ProviderUnavailable => Self::Identity,
            Code::TokenExpired
            | Code::TokenNotYetValid
            | Code::AudienceMismatch
            | Code::ClaimInvalid => Self::Claims.or_policy_after(reached),
            // The provider has called an opaque token inactive.
            Code::TokenRevoked if reached < Self::Claims => Self::Signature,
            Code::TokenRevoked | Code::StoreUnavailable => Self::Revocation,
            Code::ProofInvalid => Self::Proof,
            Code::AuthenticationInsufficient | Code::Forbidden | Code::GroupsUnresolved => {
                Self::Policy
            }
            Code::RateLimited => Self::RateLimits,
            _ => reached,
        };
        usual.max(reached)
    }

    /// A route's `audience` and `step_up` look at claims again, once the caller is known.
    fn or_policy_after(self, reached: Self) -> Self {
        if reached >= Self::Revocation { Self::Policy } else { self }
    }
}
