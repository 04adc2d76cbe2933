//! What a token's `cnf` claim ties it to (RFC 7800).

use serde_json::Value;

use super::Claims;
use crate::base::encoding::{Digest, from_any_base64};
use crate::refusal::{Code, Refusal};

/// Ways of naming a key that nothing here can check. Unknown members are ignored, as the RFC says.
const OTHER_METHODS: [&str; 4] = ["jwk", "jwe", "jku", "kid"];

/// What a token's holder must prove to have. At least one is set.
#[derive(Clone, Debug)]
pub struct Binding {
    /// The thumbprint of the key that signs DPoP proofs (RFC 9449).
    pub dpop_key: Option<Digest>,
    /// The SHA-256 of the TLS client certificate (RFC 8705).
    pub certificate: Option<Digest>,
}

impl Binding {
    /// `None` for a plain bearer token.
    pub fn of(claims: &Claims) -> Result<Option<Box<Self>>, Refusal> {
        let unchecked = || {
            Code::ClaimInvalid
                .because("the token is bound to a key (`cnf`) in a way that cannot be checked")
        };
        let says_dpop =
            |name| claims.string(name).is_some_and(|kind| kind.eq_ignore_ascii_case("dpop"));
        let needs_dpop_key = says_dpop("token_type") || says_dpop("typ");
        let Some(confirmation) = claims.get("cnf") else {
            return if needs_dpop_key { Err(unchecked()) } else { Ok(None) };
        };
        let digest = |member| {
            confirmation.get(member).map(|value| digest_in(value).ok_or_else(unchecked)).transpose()
        };
        let binding = Self { dpop_key: digest("jkt")?, certificate: digest("x5t#S256")? };
        let lacks_key =
            binding.dpop_key.is_none() && (needs_dpop_key || binding.certificate.is_none());
        if lacks_key || OTHER_METHODS.iter().any(|member| confirmation.get(member).is_some()) {
            return Err(unchecked());
        }
        Ok(Some(Box::new(binding)))
    }
}

fn digest_in(value: &Value) -> Option<Digest> {
    from_any_base64(value.as_str()?)?.try_into().ok()
}
