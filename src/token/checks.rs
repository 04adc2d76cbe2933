//! The checks that make signed claims a `VerifiedToken`.

use serde_json::Value;
use smallvec::SmallVec;

use super::{
    Binding, ClaimPath, Claims, NumericDate, Presence, SignedClaims, ValueSet, items, kind,
};
use crate::base::clock::{self, UnixTime};
use crate::base::encoding::{Digest, sha256};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};

/// Proof that a token's signature and claims were checked.
pub struct VerifiedToken {
    claims: Claims,
    lifetime: Lifetime,
    digest: Digest,
    binding: Option<Box<Binding>>,
}

/// What a tenant demands of every token.
#[derive(Clone, Debug)]
pub struct ClaimRules {
    pub audiences: Vec<String>,
    /// Where the audience is looked for. There is at least one.
    pub audience_claims: Vec<ClaimPath>,
    /// Of those, only the first that the token has counts.
    pub reads_first_audience_claim: bool,
    /// For ID tokens, the clients that `aud` may name wherever else the audience is looked for.
    pub clients: Vec<String>,
    pub require: Vec<Requirement>,
    /// Values that mark a token as nobody's, such as an anonymous visitor's.
    pub excluded: Vec<(ClaimPath, &'static str)>,
    pub clock_skew: i64,
    /// Azure AD B2C writes some numbers as strings.
    pub times_may_be_strings: bool,
    /// The longest that a token may live, in seconds.
    pub max_lifetime: Option<i64>,
    pub takes_id_tokens: bool,
}

/// The first of `claims` that the token has must hold one of `values`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Requirement {
    pub claims: Vec<ClaimPath>,
    pub values: ValueSet,
}

/// A token's times, and the span in which it is accepted once leeway is counted.
#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    pub issued_at: Option<UnixTime>,
    pub not_before: Option<UnixTime>,
    pub expires_at: UnixTime,
    /// With the clock skew: the token is accepted from this second...
    pub accepted_from: UnixTime,
    /// ...and no longer at this one.
    pub refused_from: UnixTime,
}

/// Whether a token that has expired is refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expiry {
    Counts,
    /// For what outlasts its token, such as a download, and for revoking that.
    Waived,
}

impl VerifiedToken {
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    pub fn lifetime(&self) -> Lifetime {
        self.lifetime
    }

    pub fn binding(&self) -> Option<&Binding> {
        self.binding.as_deref()
    }

    pub fn digest(&self) -> &Digest {
        &self.digest
    }
}

impl Lifetime {
    /// When the token counts as issued, for revocations.
    pub fn starts_at(&self) -> Option<UnixTime> {
        self.issued_at.or(self.not_before)
    }

    pub fn includes(&self, now: UnixTime) -> bool {
        (self.accepted_from..self.refused_from).contains(&now)
    }
}

impl ClaimRules {
    /// Runs every check, so that a trace shows them all, and gives the first refusal.
    pub fn check(
        &self,
        signed: SignedClaims,
        expiry: Expiry,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<VerifiedToken, Refusal> {
        let SignedClaims { claims, header_type, digest } = signed;
        let kind = self.check_kind(header_type.as_deref(), &claims, trace);
        let lifetime = self.check_lifetime(&claims, expiry, now, trace);
        let audience = self.check_audience(&claims, trace);
        let required = self.check_required(&claims, trace);
        let lifetime = kind.and(lifetime)?;
        audience.and(required)?;
        Ok(VerifiedToken { binding: Binding::of(&claims)?, claims, lifetime, digest })
    }

    /// The same rules for ID tokens, which have the clients as their audience.
    pub fn for_id_tokens(&self, clients: Vec<String>) -> Self {
        let is_about_kind = |rule: &&Requirement| {
            rule.claims.iter().any(|claim| kind::asks_for_access_token(claim, &rule.values))
        };
        let require = self.require.iter().filter(|rule| !is_about_kind(rule)).cloned().collect();
        Self {
            audiences: [clients.clone(), self.audiences.clone()].concat(),
            clients,
            require,
            takes_id_tokens: true,
            ..self.clone()
        }
    }

    pub fn check_all_but_required(
        &self,
        signed: SignedClaims,
        now: UnixTime,
    ) -> Result<(Claims, Lifetime), Refusal> {
        let token = Self { require: Vec::new(), excluded: Vec::new(), ..self.clone() }.check(
            signed,
            Expiry::Counts,
            now,
            &mut Trace::off(),
        )?;
        if token.binding.is_some() {
            return Err(Code::ClaimInvalid
                .because("the token is bound to a key, which the gateway does not hold"));
        }
        Ok((token.claims, token.lifetime))
    }

    /// For claims that passed `check_all_but_required` when a login got them.
    pub fn check_stored(
        &self,
        claims: Claims,
        lifetime: Lifetime,
        id: &str,
    ) -> Result<VerifiedToken, Refusal> {
        self.check_required(&claims, &mut Trace::off())?;
        Ok(VerifiedToken { claims, lifetime, digest: sha256(id.as_bytes()), binding: None })
    }

    /// The checks that do not depend on the time, for a token that only shows what others are like.
    pub fn check_sample(&self, header_type: Option<&str>, claims: &Claims) -> Result<(), Refusal> {
        let trace = &mut Trace::off();
        self.check_kind(header_type, claims, trace)?;
        self.check_expiry(claims, Expiry::Waived, 0, trace)?;
        self.check_audience(claims, trace)?;
        self.check_required(claims, trace)?;
        Binding::of(claims).map(drop)
    }

    pub fn audience_fits(&self, claims: &Claims) -> bool {
        self.audiences.iter().any(|audience| self.is_for(audience, claims))
            || self
                .clients
                .iter()
                .any(|client| claims.items("aud").iter().any(|found| found == client))
    }

    /// The places in `audiences` of those that the token is for.
    pub fn audiences_of(&self, claims: &Claims) -> SmallVec<[usize; 2]> {
        (0..self.audiences.len()).filter(|at| self.is_for(&self.audiences[*at], claims)).collect()
    }

    fn is_for(&self, audience: &str, claims: &Claims) -> bool {
        let mut is_for = false;
        for path in &self.audience_claims {
            let presence = path.follow(claims, |value| {
                is_for |= items(value).iter().any(|found| found == audience)
            });
            if self.reads_first_audience_claim && presence != Presence::Absent {
                break;
            }
        }
        is_for
    }

    pub fn requirements_hold(&self, claims: &Claims) -> bool {
        self.require.iter().all(|requirement| requirement.holds(claims))
    }

    fn check_required(&self, claims: &Claims, trace: &mut Trace) -> Result<(), Refusal> {
        let mut outcome = Ok(());
        for requirement in &self.require {
            let Some(claim) = requirement.claim_in(claims) else { continue };
            let holds = requirement.holds(claims);
            trace.check(claim.as_str(), holds, || {
                (requirement.values.entries().join(" or "), claim.show(claims))
            });
            if !holds {
                let detail = format!("the token's `{claim}` lacks the value that is required");
                outcome = outcome.and(Err(Code::ClaimInvalid.because(detail)));
            }
        }
        outcome.and(self.check_not_excluded(claims, trace))
    }

    fn check_not_excluded(&self, claims: &Claims, trace: &mut Trace) -> Result<(), Refusal> {
        let is_in_token = |(claim, value): &&(ClaimPath, &str)| {
            claim.texts(claims).iter().any(|found| found == value)
        };
        let Some((claim, value)) = self.excluded.iter().find(is_in_token) else { return Ok(()) };
        trace.check(claim.as_str(), false, || (format!("not {value:?}"), claim.show(claims)));
        trace.hint(|| format!("the preset refuses such tokens. To take them, list each value that you admit, as in `require.{:?} = [{value:?}]`", claim.as_str()));
        Err(Code::ClaimInvalid
            .because(format!("the token's `{claim}` says that its user has not fully logged in")))
    }

    pub(super) fn check_audience(&self, claims: &Claims, trace: &mut Trace) -> Result<(), Refusal> {
        let fits = self.audience_fits(claims);
        let present = self.audience_claims.iter().find(|path| path.is_in(claims));
        if let Some(path) = present.or(self.audience_claims.first()) {
            trace.check(path.as_str(), fits, || (one_of(&self.audiences), path.show(claims)));
        }
        if fits {
            return Ok(());
        }
        if present.is_some_and(|path| !path.texts(claims).is_empty()) {
            return Err(Code::AudienceMismatch.because("the token is for another API"));
        }
        trace.hint(|| self.hint_for_absent_audience(claims));
        Err(Code::AudienceMismatch.because(
            "the token names no audience; `claims.audience` says where else to look for one",
        ))
    }

    fn hint_for_absent_audience(&self, claims: &Claims) -> String {
        let at_provider = "the token names no audience. Have the provider add this API's";
        let mut places = ["aud", "client_id", "azp", "cid", "appid"].into_iter();
        let Some((claim, value)) = places.find_map(|name| Some((name, claims.list(name).next()?)))
        else {
            return at_provider.to_owned();
        };
        let hint = format!(
            "{at_provider}, or admit all tokens with this `{claim}`: set `claims.audience = {claim:?}` and `audience = {value:?}`"
        );
        match claims.string("token_type") {
            Some(kind) => {
                format!("{hint}, with `require.token_type = {kind:?}` to keep refresh tokens out")
            }
            None => hint,
        }
    }

    fn check_kind(
        &self,
        header_type: Option<&str>,
        claims: &Claims,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let required = || self.require.iter().flat_map(|requirement| &requirement.claims);
        let is_required =
            |name: &str| self.takes_id_tokens || required().any(|claim| claim.as_str() == name);
        let why_not_bearer = kind::why_not_bearer(header_type, claims, is_required);
        trace.check("kind", why_not_bearer.is_none(), || {
            ("a bearer token".into(), why_not_bearer.unwrap_or("no mark of another kind").into())
        });
        why_not_bearer.map_or(Ok(()), |detail| Err(Code::ClaimInvalid.because(detail)))
    }

    pub(super) fn check_lifetime(
        &self,
        claims: &Claims,
        expiry: Expiry,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Lifetime, Refusal> {
        let expires_at = self.check_expiry(claims, expiry, now, trace);
        let not_before = self.check_start("nbf", claims, now, trace);
        let issued_at = self.check_start("iat", claims, now, trace);
        let (expires_at, not_before, issued_at) = (expires_at?, not_before?, issued_at?);
        if let Some(longest) = self.max_lifetime {
            let life = issued_at.map(|issued_at| expires_at - issued_at);
            let fits = life.is_some_and(|life| life <= longest);
            trace.check("lifetime", fits, || {
                (
                    format!("at most {}", clock::span(longest)),
                    life.map_or("no `iat`".into(), clock::span),
                )
            });
            if !fits {
                return Err(Code::ClaimInvalid
                    .because("the token lives longer than is allowed, or has no `iat`"));
            }
        }
        Ok(Lifetime {
            issued_at,
            not_before,
            expires_at,
            accepted_from: not_before.max(issued_at).unwrap_or(0) - self.clock_skew,
            refused_from: expires_at + self.clock_skew,
        })
    }

    fn check_expiry(
        &self,
        claims: &Claims,
        expiry: Expiry,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<UnixTime, Refusal> {
        let earliest = now - self.clock_skew;
        let outcome = match claims.get("exp").map(|value| self.time(value)) {
            None => Err(Code::ClaimInvalid.because("the token has no `exp`")),
            Some(None) => Err(Code::ClaimInvalid.because("the token's `exp` is not a time")),
            Some(Some(time)) if time > earliest || expiry == Expiry::Waived => Ok(time),
            Some(Some(time)) => Err(Code::TokenExpired
                .because(format!("the token expired at {}", clock::rfc3339(time)))),
        };
        trace.check("exp", outcome.is_ok(), || {
            (format!("after {}", clock::rfc3339(earliest)), self.show_time(claims, "exp"))
        });
        outcome
    }

    fn check_start(
        &self,
        name: &str,
        claims: &Claims,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Option<UnixTime>, Refusal> {
        let Some(value) = claims.get(name) else { return Ok(None) };
        let latest = now + self.clock_skew;
        let outcome = match self.time(value) {
            None => Err(Code::ClaimInvalid.because(format!("the token's `{name}` is not a time"))),
            Some(time) if time <= latest => Ok(Some(time)),
            Some(time) => Err(Code::TokenNotYetValid.because(format!(
                "the token's `{name}` is in the future: {}",
                clock::rfc3339(time)
            ))),
        };
        trace.check(name, outcome.is_ok(), || {
            (format!("at most {}", clock::rfc3339(latest)), self.show_time(claims, name))
        });
        outcome
    }

    pub(super) fn time(&self, value: &Value) -> Option<UnixTime> {
        self.date(value).map(|date| date.time)
    }

    fn date(&self, value: &Value) -> Option<NumericDate> {
        NumericDate::read(match value {
            Value::String(text) if self.times_may_be_strings => text.parse().ok()?,
            other => other.as_f64()?,
        })
    }

    fn show_time(&self, claims: &Claims, name: &str) -> String {
        let date = claims.get(name).and_then(|value| self.date(value));
        date.map_or_else(|| claims.show(name), |date| date.to_string())
    }
}

impl Requirement {
    fn claim_in(&self, claims: &Claims) -> Option<&ClaimPath> {
        self.claims.iter().find(|path| path.is_in(claims)).or(self.claims.first())
    }

    fn holds(&self, claims: &Claims) -> bool {
        let mut found = self.claim_in(claims).into_iter().flat_map(|path| path.texts(claims));
        found.any(|found| self.values.contains(&found))
    }
}

fn one_of(values: &[String]) -> String {
    values.iter().map(|value| format!("{value:?}")).collect::<Vec<_>>().join(" or ")
}
