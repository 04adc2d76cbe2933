//! A DPoP proof (RFC 9449, section 4.3). Whether it was seen before is not decided here.

use std::sync::OnceLock;

use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

use super::{Claims, Jws, KeyMaterial, NumericDate, VerifyingKey, kind};
use crate::base::clock::UnixTime;
use crate::base::encoding::{Digest, base64url, sha256, sha256_of_parts};
use crate::base::limits;
use crate::refusal::challenge::Demand;
use crate::refusal::{Code, Refusal};

const PRIVATE_MEMBERS: [&str; 7] = ["d", "p", "q", "dp", "dq", "qi", "k"];

/// What a proof must say.
pub struct ProofRules<'a> {
    pub method: &'a Method,
    /// The origin that clients know the gateway by.
    pub site: &'a Url,
    /// As the client sent it.
    pub path: &'a str,
    pub token: &'a str,
    /// The token's `cnf.jkt`.
    pub thumbprint: &'a Digest,
}

/// A proof that has passed every check but those on its nonce and its reuse.
pub struct Proof {
    /// Of its key and its `jti`.
    pub id: Digest,
    pub issued_at: UnixTime,
    pub nonce: Option<String>,
}

/// The key of a token's first good proof, kept so that it is read only once.
#[derive(Default)]
pub struct ProofKey(OnceLock<Box<(Value, VerifyingKey)>>);

impl Proof {
    /// The signature is checked last, since it costs the most.
    pub fn check(
        text: &str,
        rules: &ProofRules<'_>,
        known: &ProofKey,
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        if text.len() > limits::PROOF_BYTES {
            return Err(invalid("is longer than 8 KiB"));
        }
        let proof = Box::new(Jws::parse(text).map_err(|_| invalid("is not a signed JWT"))?);
        if !proof
            .header
            .string("typ")
            .is_some_and(|found| kind::is_media_type(found, &["dpop+jwt"]))
        {
            return Err(invalid("does not have the `typ` dpop+jwt"));
        }
        let checked = Self::from_claims(&proof.unverified_claims, rules, now)?;
        let jwk = proof.header.get("jwk").ok_or_else(|| invalid("has no `jwk`"))?;
        if let Some((_, key)) = known.0.get().map(AsRef::as_ref).filter(|(known, _)| known == jwk) {
            return verify(proof, key).map(|()| checked);
        }
        let (jwk, key) = (jwk.clone(), key_in(jwk, &proof, rules.thumbprint)?);
        verify(proof, &key)?;
        let _ = known.0.set(Box::new((jwk, key)));
        Ok(checked)
    }

    fn from_claims(
        claims: &Claims,
        rules: &ProofRules<'_>,
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        let id = claims.identifier(&["jti"]).ok_or_else(|| invalid("has no `jti`"))?;
        if claims.string("htm") != Some(rules.method.as_str()) {
            return Err(invalid("is not for this method (`htm`)"));
        }
        if !claims.string("htu").is_some_and(|url| is_request_url(url, rules)) {
            let origin = rules.site.origin().ascii_serialization();
            return Err(invalid(&format!(
                "is not for this URL: `htu` must be {origin} and the request's path"
            )));
        }
        if claims.string("ath") != Some(&base64url(sha256(rules.token.as_bytes()))) {
            return Err(invalid("is not for this token (`ath`)"));
        }
        let issued_at = claims.get("iat").and_then(Value::as_f64).and_then(NumericDate::read);
        let issued_at = issued_at.ok_or_else(|| invalid("has no `iat`"))?.time;
        let has_expired =
            claims.get("exp").is_some_and(|end| end.as_f64().is_none_or(|end| end <= now as f64));
        if has_expired || issued_at < now - limits::PROOF_AGE_SECONDS {
            return Err(invalid(
                "is too old; make one for each request, and check the client's clock",
            ));
        }
        if issued_at > now + limits::PROOF_LEAD_SECONDS {
            return Err(invalid("is dated in the future; check the client's clock"));
        }
        let nonce = claims.string("nonce").map(String::from);
        Ok(Self {
            id: sha256_of_parts([rules.thumbprint.as_slice(), id.as_bytes()]),
            issued_at,
            nonce,
        })
    }
}

/// `complaint` continues a sentence about the proof.
pub fn invalid(complaint: &str) -> Refusal {
    Code::ProofInvalid.because(format!("the DPoP proof {complaint}")).demanding(Demand::Proof)
}

fn key_in(jwk: &Value, proof: &Jws<'_>, thumbprint: &Digest) -> Result<VerifyingKey, Refusal> {
    if proof.algorithm.is_hmac() || PRIVATE_MEMBERS.iter().any(|member| jwk.get(member).is_some()) {
        return Err(invalid("must be signed with a key pair, and show only its public half"));
    }
    let unusable = |_| invalid("has a `jwk` that cannot be used");
    let material =
        KeyMaterial::from_jwk(&Claims::new(jwk.as_object().cloned().unwrap_or_default()))
            .map_err(unusable)?;
    if material.thumbprint() != base64url(thumbprint) {
        return Err(
            Code::ProofInvalid.because("the token is bound to another key than the DPoP proof's")
        );
    }
    VerifyingKey::public(&material, None).map_err(unusable)
}

fn verify(proof: Box<Jws<'_>>, key: &VerifyingKey) -> Result<(), Refusal> {
    proof.verify(key).map(drop).map_err(|_| invalid("has a wrong signature"))
}

/// Apart from query and fragment, and from what RFC 3986 calls normalisation.
fn is_request_url(claimed: &str, rules: &ProofRules<'_>) -> bool {
    let origin = rules.site.as_str().trim_end_matches('/');
    if claimed.strip_prefix(origin) == Some(rules.path) {
        return true;
    }
    let (Ok(mut claimed), Ok(sent)) =
        (Url::parse(claimed), Url::parse(&format!("{origin}{}", rules.path)))
    else {
        return false;
    };
    // A WebSocket's client knows the same URL by another scheme.
    if let Some(rest) = claimed.scheme().strip_prefix("ws") {
        let _ = claimed.set_scheme(&format!("http{rest}"));
    }
    let segments = |url: &Url| -> Vec<Vec<u8>> {
        url.path().split('/').map(|part| percent_decode_str(part).collect()).collect()
    };
    claimed.origin() == sent.origin()
        && !claimed.authority().contains('@')
        && segments(&claimed) == segments(&sent)
}
