//! A client that holds a key, and proves it with each request (DPoP).

use http::Method;
use serde_json::json;
use url::Url;

use super::Failure;
use crate::base::clock;
use crate::base::encoding::{base64url, random_id, sha256};
use crate::token::{JwtSigner, SigningAlgorithm, SigningKey};

/// The key pair of one client.
pub struct Holder {
    pub thumbprint: String,
    signer: JwtSigner,
}

impl Holder {
    pub fn new() -> Result<Self, Failure> {
        let algorithm = SigningAlgorithm::ES256;
        let key = SigningKey::from_der(algorithm, &algorithm.generate()?)?;
        Ok(Self { thumbprint: key.public.thumbprint(), signer: JwtSigner::for_proofs(&key)? })
    }

    pub fn proof(&self, method: &Method, url: &Url, token: &str) -> Result<String, Failure> {
        let token_digest = base64url(sha256(token.as_bytes()));
        let claims = json!({ "jti": random_id(), "htm": method.as_str(), "htu": url.as_str(), "iat": clock::now(), "ath": token_digest });
        Ok(self.signer.sign(&claims)?)
    }
}
