//! What a route demands of a credential beside who it belongs to: `bound_tokens` and `step_up`.

use compact_str::CompactString;

use crate::base::clock::{self, NEVER, UnixTime};
use crate::refusal::challenge::Demand;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::Authentication;

/// How sure a route must be that the caller is who the credential says.
#[derive(Debug, Default)]
pub struct Assurance {
    pub bound_tokens: bool,
    pub step_up: Option<StepUp>,
}

/// How the user must have logged in (RFC 9470). Of each list that is not empty, any one value is enough.
#[derive(Debug, Default)]
pub struct StepUp {
    /// By preference.
    pub acr: Vec<String>,
    pub amr: Vec<String>,
    pub max_age: Option<i64>,
}

impl Assurance {
    /// It is never remembered, since its answer changes with the time.
    pub fn check(
        &self,
        is_bound: bool,
        login: &Authentication,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        if self.bound_tokens && !is_bound {
            return Err(Code::ProofInvalid.because(
                "the route takes only tokens that are bound to a DPoP key or a certificate",
            ));
        }
        self.step_up.as_ref().map_or(Ok(()), |step_up| step_up.check(login, now, trace))
    }

    /// The first second at which this login is too old.
    pub fn refuses_from(&self, login: &Authentication) -> UnixTime {
        let max_age = self.step_up.as_ref().and_then(|step_up| step_up.max_age);
        max_age.map_or(NEVER, |max_age| login.time.unwrap_or(0) + max_age + 1)
    }

    /// Whether all who meet it are sure to meet the other.
    pub(super) fn implies(&self, other: &Self) -> bool {
        let none = StepUp::default();
        let (ours, theirs) =
            (self.step_up.as_ref().unwrap_or(&none), other.step_up.as_ref().unwrap_or(&none));
        let narrows = |ours: &[String], theirs: &[String]| {
            theirs.is_empty() || !ours.is_empty() && ours.iter().all(|value| theirs.contains(value))
        };
        (self.bound_tokens || !other.bound_tokens)
            && narrows(&ours.acr, &theirs.acr)
            && narrows(&ours.amr, &theirs.amr)
            && ours.max_age.unwrap_or(NEVER) <= theirs.max_age.unwrap_or(NEVER)
    }
}

impl StepUp {
    pub fn check(
        &self,
        login: &Authentication,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let has_class = has_one_of("acr", &self.acr, &login.classes, trace);
        let has_method = has_one_of("amr", &self.amr, &login.methods, trace);
        let is_recent = self.is_recent(login, now, trace);
        let detail = match (has_class && has_method, is_recent) {
            (true, true) => return Ok(()),
            (true, false) => "the route needs a more recent login (`auth_time`)",
            (false, _) => "the route needs a stronger kind of login (`acr` or `amr`)",
        };
        // No parameter asks for a method, so the user must at least be asked to log in anew.
        let max_age = self.max_age.or((!has_method).then_some(0));
        Err(Code::AuthenticationInsufficient
            .because(detail)
            .demanding(Demand::Login { acr_values: self.acr.clone(), max_age }))
    }

    fn is_recent(&self, login: &Authentication, now: UnixTime, trace: &mut Trace) -> bool {
        let Some(max_age) = self.max_age else { return true };
        let is_recent = login.time.is_some_and(|time| now - time <= max_age);
        trace.check("auth_time", is_recent, || {
            (
                format!("at most {} ago", clock::span(max_age)),
                login.time.map_or("nothing".into(), clock::rfc3339),
            )
        });
        is_recent
    }
}

fn has_one_of(claim: &str, wanted: &[String], found: &[CompactString], trace: &mut Trace) -> bool {
    if wanted.is_empty() {
        return true;
    }
    let has_one = found.iter().any(|found| wanted.iter().any(|wanted| wanted == found));
    trace.check(claim, has_one, || (format!("one of {wanted:?}"), format!("{found:?}")));
    has_one
}
