//! Checks an internal token's signature, issuer, audience and expiry.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jsonwebtoken::Header;
use jsonwebtoken::dangerous::insecure_decode_claims;
use jsonwebtoken::errors::ErrorKind;
use jwks_client_rs::JwksClient;
use serde_json::{Map, Value};
use url::Url;

use super::Identity;
use super::key_source::{GatewayKeys, PAUSE};
use crate::base::clock;
use crate::base::encoding::from_base64url;
use crate::base::issuer::gateway_issuer;
use crate::refusal::{Code, Refusal};

/// While the gateway can be reached, also the longest that a withdrawn key is still believed.
const KEY_CACHE_TIME: Duration = Duration::from_secs(30);
const CLOCK_SKEW_SECONDS: i64 = 5;

/// Verifies the internal tokens that one gateway mints for one audience. Clones share their keys.
#[derive(Clone)]
pub struct Verifier {
    issuer: Arc<str>,
    audience: Arc<str>,
    keys: JwksClient<GatewayKeys>,
    keys_failing: Arc<AtomicBool>,
    pub(super) reads_authorization: bool,
}

/// Why a token was refused, or a verifier could not be made. As an axum response it is a problem
/// document: 401, or 503 if the gateway's keys cannot be fetched.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.detail)]
pub struct Error(pub(super) Refusal);

impl Verifier {
    /// `public_url` is the gateway's, and `audience` is this service's: by default its upstream's name.
    pub fn new(public_url: &str, audience: &str) -> Result<Self, Error> {
        let issuer = gateway_issuer(public_url);
        Self::with_jwks_url(public_url, audience, &format!("{issuer}/jwks.json"))
    }

    /// For a service that reaches the gateway at another address than its public one.
    pub fn with_jwks_url(public_url: &str, audience: &str, jwks_url: &str) -> Result<Self, Error> {
        let url = Url::parse(jwks_url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(Error(
            Code::KeysUnavailable.because("the gateway's URL must start with http:// or https://"),
        ))?;
        let keys_failing = Arc::<AtomicBool>::default();
        Ok(Self {
            issuer: gateway_issuer(public_url).into(),
            audience: audience.into(),
            keys: JwksClient::builder()
                .time_to_live(KEY_CACHE_TIME)
                .build(GatewayKeys::new(url, keys_failing.clone())),
            keys_failing,
            reads_authorization: true,
        })
    }

    /// For an upstream with `own_authorization`: the extractor then reads `X-Claimgate-Token` alone,
    /// so that an anonymous caller's `Authorization` is not taken for a bad internal token.
    #[must_use]
    pub fn with_own_authorization(self) -> Self {
        Self { reads_authorization: false, ..self }
    }

    /// Verifies a token, given without `Bearer `.
    pub async fn verify(&self, token: &str) -> Result<Identity, Error> {
        self.identity_in(token).await.map_err(Error)
    }

    async fn has_key(&self, id: &str) -> bool {
        if self.keys.get(id).await.is_ok() {
            return true;
        }
        if self.keys_failing.load(Ordering::Acquire) {
            return false;
        }
        // Another token's unknown key may have used up the fetch, just before this key was published.
        tokio::time::sleep(PAUSE).await;
        self.keys.get(id).await.is_ok()
    }

    async fn identity_in(&self, token: &str) -> Result<Identity, Refusal> {
        // These come before the signature so that a stranger's token causes no fetch.
        let (header, claims) = read_unverified(token)?;
        let has = |name: &str, value: &str| claims.get(name).is_some_and(|found| found == value);
        if !has("iss", &self.issuer) {
            return Err(Code::IssuerUnknown.because("the token is not from the gateway; a verifier needs its `public_url` to the letter"));
        }
        if !has("aud", &self.audience) {
            return Err(Code::AudienceMismatch.because("the token is for another service"));
        }
        if header.typ.as_deref() != Some("at+jwt") {
            return Err(Code::ClaimInvalid.because("the token is not an access token"));
        }
        if claims
            .get("exp")
            .and_then(Value::as_i64)
            .is_none_or(|exp| exp <= clock::now() - CLOCK_SKEW_SECONDS)
        {
            return Err(Code::TokenExpired.because("the token has expired"));
        }
        if !self.has_key(&header.kid.unwrap_or_default()).await {
            return Err(match self.keys_failing.load(Ordering::Acquire) {
                true => Code::KeysUnavailable.because("the gateway's keys cannot be fetched"),
                false => {
                    Code::KeyUnknown.because("the gateway publishes no key with the token's `kid`")
                }
            });
        }
        let verified = self.keys.decode(token, &[&self.audience]).await.ok();
        verified
            .and_then(Identity::from_claims)
            .ok_or(Code::SignatureInvalid.because("the token's signature is wrong"))
    }
}

fn read_unverified(token: &str) -> Result<(Header, Map<String, Value>), Refusal> {
    let malformed = || Code::TokenMalformed.because("the token is not a signed JWT");
    let claims = insecure_decode_claims(token).map_err(|_| malformed())?;
    let header = jsonwebtoken::decode_header(token).map_err(|error| match error.kind() {
        // It is JSON, with a value that jsonwebtoken does not know, such as the algorithm `none`.
        ErrorKind::Json(cause) if cause.is_data() => {
            Code::SignatureInvalid.because("the token is unsigned, or its `alg` is not supported")
        }
        _ => malformed(),
    })?;
    let signature = token.rsplit('.').next().and_then(from_base64url);
    if header.crit.is_some() || signature.is_none() {
        return Err(malformed());
    }
    Ok((header, claims))
}

impl Error {
    /// The stable code, such as `token_expired`.
    pub fn code(&self) -> &'static str {
        self.0.code.name()
    }
}
