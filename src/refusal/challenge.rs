//! What `WWW-Authenticate` tells a refused caller (RFC 6750, 9449 and 9470).

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Code, Refusal};

pub const DPOP_NONCE: HeaderName = HeaderName::from_static("dpop-nonce");
/// Those that a proof may be signed with. Clients spell the last in two ways.
pub const DPOP_ALGORITHMS: &str =
    "ES256 ES384 ES512 PS256 PS384 PS512 RS256 RS384 RS512 EdDSA Ed25519";
const BEARER: &str = "Bearer realm=\"claimgate\"";

/// What a refusal's challenge says beyond its code.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Challenge {
    pub is_dpop: bool,
    pub demand: Option<Demand>,
}

/// What would have been enough.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Demand {
    Scope(String),
    /// A DPoP proof that passes its checks.
    Proof,
    /// One with this nonce.
    Nonce(String),
    /// A login at the provider with one of these `acr`, at most this many seconds ago.
    Login {
        acr_values: Vec<String>,
        max_age: Option<i64>,
    },
}

pub fn add_to(headers: &mut HeaderMap, refusal: &Refusal) {
    let Some(error) = error_parameters(refusal) else { return };
    let is_dpop = refusal.challenge.as_ref().is_some_and(|challenge| challenge.is_dpop);
    let challenges = if is_dpop {
        vec![dpop(&error), BEARER.to_owned()]
    } else {
        vec![format!("{BEARER}{error}")]
    };
    for challenge in challenges.into_iter().flat_map(HeaderValue::try_from) {
        headers.append(WWW_AUTHENTICATE, challenge);
    }
    if let Some(Demand::Nonce(nonce)) = refusal.demand() {
        headers.extend(HeaderValue::from_str(nonce).map(|nonce| (DPOP_NONCE, nonce)));
    }
}

/// Adds the `DPoP` scheme where only `Bearer` is offered.
pub fn offer_dpop(headers: &mut HeaderMap) {
    let offers = |scheme: &str| {
        headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .any(|value| value.as_bytes().starts_with(scheme.as_bytes()))
    };
    if offers("Bearer ") && !offers("DPoP ") {
        headers.extend(HeaderValue::try_from(dpop("")).map(|value| (WWW_AUTHENTICATE, value)));
    }
}

/// The characters that RFC 6749 and RFC 6750 allow in an `error_description`.
pub fn description(refusal: &Refusal) -> String {
    refusal.detail.chars().filter(|c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\')).collect()
}

fn dpop(error: &str) -> String {
    format!("DPoP algs=\"{DPOP_ALGORITHMS}\"{error}")
}

/// `None` if the refusal has no challenge.
fn error_parameters(refusal: &Refusal) -> Option<String> {
    let described =
        |error| format!(", error=\"{error}\", error_description=\"{}\"", description(refusal));
    Some(match refusal.demand() {
        Some(Demand::Scope(scope)) => format!(", error=\"insufficient_scope\", scope=\"{scope}\""),
        Some(Demand::Proof) => described("invalid_dpop_proof"),
        Some(Demand::Nonce(_)) => described("use_dpop_nonce"),
        Some(Demand::Login { acr_values, max_age }) => {
            let mut parameters = described("insufficient_user_authentication");
            if !acr_values.is_empty() {
                parameters += &format!(", acr_values=\"{}\"", acr_values.join(" "));
            }
            parameters.extend(max_age.map(|seconds| format!(", max_age=\"{seconds}\"")));
            parameters
        }
        None if refusal.code == Code::TokenMissing => String::new(),
        None if refusal.blames_credential() => described("invalid_token"),
        None => return None,
    })
}
