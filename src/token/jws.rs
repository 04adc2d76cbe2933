//! A compact JWS, taken apart but not yet believed.

use super::{Algorithm, Claims, VerifyingKey};
use crate::base::encoding::{Digest, from_base64url, sha256};
use crate::refusal::{Code, Refusal};

/// A compact JWS, parsed but not verified. The header members `jku`, `x5u`, `x5c` and `jwk` are never
/// read: keys come from the settings.
pub struct Jws<'a> {
    pub header: Claims,
    pub algorithm: &'static Algorithm,
    /// Good for choosing a tenant and for nothing else.
    pub unverified_claims: Claims,
    signed: &'a str,
    signature: Vec<u8>,
}

/// Claims that their issuer stands behind, not yet checked.
pub struct SignedClaims {
    pub(super) claims: Claims,
    pub(super) header_type: Option<String>,
    /// Covers what was signed and not the signature, which ECDSA lets anyone respell.
    pub(super) digest: Digest,
}

impl<'a> Jws<'a> {
    /// Whether the token is meant as a JWS. Any other is opaque to the gateway.
    pub fn resembles(token: &str) -> bool {
        let (first, parts) =
            (token.split('.').next().unwrap_or_default(), token.split('.').count());
        // An opaque token may be padded base64 of JSON.
        let may_be_header = parts == 3 || parts != ENCRYPTED_PARTS && !first.ends_with('=');
        may_be_header && json_object(first).is_some()
    }

    pub fn parse(token: &'a str) -> Result<Self, Refusal> {
        let malformed = |detail| Code::TokenMalformed.because(detail);
        let mut dots = memchr::memchr_iter(b'.', token.as_bytes());
        let (Some(first), Some(second), None) = (dots.next(), dots.next(), dots.next()) else {
            return Err(malformed("the token is not a signed JWT: those have three parts"));
        };
        let (signed, signature) = (&token[..second], &token[second + 1..]);
        let (header, payload) = (&signed[..first], &signed[first + 1..]);
        if signature.ends_with('=') && [header, payload].iter().any(|part| part.len() % 4 != 0) {
            return Err(malformed("the token's signature is padded, and the rest of it is not"));
        }
        let header =
            json_object(header).ok_or(malformed("the token's header is not base64url JSON"))?;
        let unverified_claims =
            json_object(payload).ok_or(malformed("the token's payload is not base64url JSON"))?;
        let signature =
            decode(signature).ok_or(malformed("the token's signature is not base64url"))?;

        if header.get("crit").is_some() {
            return Err(malformed(
                "the token's `crit` asks for an extension that is not supported",
            ));
        }
        if ["kid", "typ"].iter().any(|name| header.get(name).is_some_and(|v| !v.is_string())) {
            return Err(malformed("the token's `kid` and `typ` must be strings"));
        }
        let name = header.string("alg").ok_or(malformed("the token's header has no `alg`"))?;
        let algorithm = Algorithm::of_token(name).ok_or(
            Code::SignatureInvalid.because("the token is unsigned, or its `alg` is not supported"),
        )?;
        Ok(Self { header, algorithm, unverified_claims, signed, signature })
    }

    /// The header and claims of something that may be a JWT, for hints to an operator.
    pub fn peek(token: &str) -> Option<(Claims, Claims)> {
        let mut parts = token.split('.').map(json_object);
        Some((parts.next()??, parts.next()??))
    }

    /// Hands the token back if the signature is not this key's, so that another can be tried.
    pub fn verify(self: Box<Self>, key: &VerifyingKey) -> Result<SignedClaims, Box<Self>> {
        let Some(digest) = key.verify(self.algorithm, self.signed.as_bytes(), &self.signature)
        else {
            return Err(self);
        };
        Ok(SignedClaims {
            header_type: self.header.string("typ").map(str::to_owned),
            digest,
            claims: self.unverified_claims,
        })
    }
}

impl SignedClaims {
    /// For the gateway's own tokens, whose claims need no rules.
    pub fn into_claims(self) -> Claims {
        self.claims
    }

    /// The provider's own answer about an opaque token stands in for a signature.
    pub fn introspected(token: &str, answer: Claims) -> Self {
        Self { claims: answer, header_type: None, digest: Self::digest_of_opaque(token) }
    }

    /// A provider may take other spellings of a token, and those must be revoked with it.
    pub fn digest_of_opaque(token: &str) -> Digest {
        sha256(token.trim_end_matches('=').to_ascii_lowercase().as_bytes())
    }
}

const ENCRYPTED_PARTS: usize = 5;

/// AWS's load balancer pads each part, and signs the padded text.
fn decode(part: &str) -> Option<Vec<u8>> {
    let unpadded = part.strip_suffix("==").or(part.strip_suffix('='));
    from_base64url(unpadded.filter(|_| part.len().is_multiple_of(4)).unwrap_or(part))
}

fn json_object(part: &str) -> Option<Claims> {
    // Checking all of it for UTF-8 at once is quicker than string by string.
    serde_json::from_str(&String::from_utf8(decode(part)?).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use crate::base::encoding::base64url;
    use crate::base::limits::JSON_DEPTH;

    #[test]
    fn json_may_nest_up_to_the_limit() {
        let nested = |depth| {
            super::json_object(&base64url(format!(
                "{}1{}",
                "{\"a\":".repeat(depth),
                "}".repeat(depth)
            )))
        };
        assert!(nested(JSON_DEPTH - 1).is_some() && nested(JSON_DEPTH).is_none());
    }
}
