//! The checks on a logout token (OpenID Connect Back-Channel Logout 1.0, section 2.6).

use super::{ClaimRules, Claims, Expiry, Lifetime, SignedClaims, kind};
use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// Proof that a provider asked for a logout.
pub struct LogoutToken {
    pub id: String,
    pub issued_at: UnixTime,
    pub expires_at: UnixTime,
    claims: Claims,
}

impl LogoutToken {
    /// `rules` are those for the tenant's ID tokens.
    pub fn check(signed: SignedClaims, rules: &ClaimRules, now: UnixTime) -> Result<Self, Refusal> {
        let SignedClaims { claims, header_type, .. } = signed;
        if header_type.is_some_and(|found| !kind::is_media_type(&found, &["logout+jwt", "jwt"])) {
            return Err(invalid("the `typ` in the token's header is not logout+jwt"));
        }
        let claims = with_expiry(claims, rules);
        let lifetime = rules.check_lifetime(&claims, Expiry::Counts, now, &mut Trace::off())?;
        rules.check_audience(&claims, &mut Trace::off())?;
        if !claims.get("events").is_some_and(|events| events[EVENT].is_object()) {
            return Err(invalid(
                "the token's `events` does not hold the back-channel logout event",
            ));
        }
        if claims.get("nonce").is_some() {
            return Err(invalid("a logout token must not have a `nonce`"));
        }
        claims
            .identifier(&["sid", "sub"])
            .ok_or(invalid("the token has neither `sid` nor `sub`"))?;
        Self::new(claims, lifetime)
    }

    /// The bearer token of a Global Token Revocation request, whose body names the user. Its issuer
    /// has been checked.
    pub fn check_global(
        signed: SignedClaims,
        rules: &ClaimRules,
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        let SignedClaims { claims, header_type, .. } = signed;
        if !header_type
            .is_some_and(|found| kind::is_media_type(&found, &["global-token-revocation+jwt"]))
        {
            return Err(invalid(
                "the `typ` in the token's header is not global-token-revocation+jwt",
            ));
        }
        let lifetime = rules.check_lifetime(&claims, Expiry::Counts, now, &mut Trace::off())?;
        rules.check_audience(&claims, &mut Trace::off()).map_err(|refusal| {
            refusal
                .code
                .because("the token's `aud` is neither this endpoint's URL nor `signals.audience`")
        })?;
        Self::new(claims, lifetime)
    }

    fn new(claims: Claims, lifetime: Lifetime) -> Result<Self, Refusal> {
        Ok(Self {
            id: claims.identifier(&["jti"]).ok_or(invalid("the token has no `jti`"))?.into_owned(),
            issued_at: lifetime.issued_at.ok_or(invalid("the token has no `iat`"))?,
            expires_at: lifetime.expires_at,
            claims,
        })
    }

    pub fn claims(&self) -> &Claims {
        &self.claims
    }
}

/// Glewlwyd and older versions of other providers leave `exp` out. Such a token counts while it is fresh.
fn with_expiry(claims: Claims, rules: &ClaimRules) -> Claims {
    let issued_at = claims.get("iat").and_then(|value| rules.time(value));
    let (None, Some(issued_at)) = (claims.get("exp"), issued_at) else { return claims };
    let life = limits::LOGOUT_TOKEN_SECONDS.min(rules.max_lifetime.unwrap_or(i64::MAX));
    claims.with("exp", (issued_at + life).into())
}

fn invalid(detail: &'static str) -> Refusal {
    Code::ClaimInvalid.because(detail)
}
