//! How the gateway proves to a provider which client it is.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::json;
use url::{Url, form_urlencoded};

use crate::base::clock;
use crate::base::encoding::random_id;
use crate::base::provider_client::{Answer, ProviderClient, ProviderError};
use crate::files::secret::Secret;
use crate::tenant::issuer::PLACEHOLDER;
use crate::token::JwtSigner;

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_SECONDS: i64 = 60;

/// The gateway's client id at a provider, and how it proves it.
#[derive(Clone)]
pub struct ClientCredentials {
    pub id: String,
    pub proof: ClientProof,
}

/// How the gateway authenticates as a client.
#[derive(Clone)]
pub enum ClientProof {
    Basic(Secret),
    Body(Secret),
    PrivateKeyJwt {
        signer: Arc<JwtSigner>,
        /// By default the very URL that gets the assertion, so that no provider can replay it at another.
        audience: Option<String>,
    },
    None,
}

impl ClientProof {
    /// Its name in discovery.
    pub fn method_name(&self) -> &'static str {
        match self {
            Self::Basic(_) => "client_secret_basic",
            Self::Body(_) => "client_secret_post",
            Self::PrivateKeyJwt { .. } => "private_key_jwt",
            Self::None => "none",
        }
    }
}

impl ClientCredentials {
    /// Posts a form to one of the provider's OAuth endpoints as this client.
    pub async fn post(
        &self,
        client: &ProviderClient,
        url: &Url,
        form: &[(&str, &str)],
        within: Duration,
    ) -> Result<Answer, ProviderError> {
        let (mut form, assertion) = (form.to_vec(), self.assertion(url)?);
        match &self.proof {
            ClientProof::Basic(_) => {}
            ClientProof::Body(secret) => {
                form.extend([("client_id", self.id.as_str()), ("client_secret", secret.expose())])
            }
            ClientProof::PrivateKeyJwt { .. } | ClientProof::None => {
                form.push(("client_id", &self.id))
            }
        }
        if let Some(assertion) = &assertion {
            form.extend([
                ("client_assertion_type", ASSERTION_TYPE),
                ("client_assertion", assertion),
            ]);
        }
        // RFC 6749, section 2.3.1: both halves are form-encoded before they are joined.
        let encode =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let authenticate = |request: reqwest::RequestBuilder| match &self.proof {
            ClientProof::Basic(secret) => {
                request.basic_auth(encode(&self.id), Some(encode(secret.expose())))
            }
            _ => request,
        };
        client
            .call(Method::POST, url, |request| authenticate(request).form(&form).timeout(within))
            .await
    }

    /// The same client for one value of a template.
    pub fn with_value(&self, value: &str) -> Self {
        let mut credentials = self.clone();
        if let ClientProof::PrivateKeyJwt { audience: Some(audience), .. } = &mut credentials.proof
        {
            *audience = audience.replace(PLACEHOLDER, value);
        }
        credentials
    }

    fn assertion(&self, url: &Url) -> Result<Option<String>, ProviderError> {
        let ClientProof::PrivateKeyJwt { signer, audience } = &self.proof else { return Ok(None) };
        let (now, audience) = (clock::now(), audience.as_deref().unwrap_or(url.as_str()));
        let mut claims = json!({ "iss": self.id, "sub": self.id, "aud": audience, "jti": random_id(), "iat": now, "exp": now + ASSERTION_SECONDS });
        // Entra asks for `nbf`. It lies back, since the provider's clock may be behind.
        claims["nbf"] = (now - ASSERTION_SECONDS).into();
        signer
            .sign(&claims)
            .map(Some)
            .map_err(|_| ProviderError::new("cannot sign the client assertion"))
    }
}
