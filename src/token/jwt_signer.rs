//! Signs the JWTs that are seldom needed: client assertions, and the tokens of the demo's issuers.

use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Serialize;

use super::signing::{SigningAlgorithm, SigningKey};
use crate::base::encoding::{base64url, sha256};

/// A private key in jsonwebtoken's form, with the header that its JWTs get.
pub struct JwtSigner {
    header: Header,
    key: EncodingKey,
}

impl JwtSigner {
    /// `id` is the one that the reader knows the key by; by default, its thumbprint.
    pub fn new(key: &SigningKey, id: Option<String>) -> Result<Self, Error> {
        // jsonwebtoken does not read every form that people keep keys in, but it reads PKCS#8.
        let pkcs8 = key.to_pkcs8().map_err(|_| ErrorKind::InvalidKeyFormat)?;
        let pem = pem::Pem::new("PRIVATE KEY", pkcs8).to_string();
        let (algorithm, encoding_key) = match key.algorithm {
            SigningAlgorithm::ES256 => {
                (Algorithm::ES256, EncodingKey::from_ec_pem(pem.as_bytes())?)
            }
            SigningAlgorithm::EdDSA => {
                (Algorithm::EdDSA, EncodingKey::from_ed_pem(pem.as_bytes())?)
            }
            SigningAlgorithm::RS256 => {
                (Algorithm::RS256, EncodingKey::from_rsa_pem(pem.as_bytes())?)
            }
        };
        let header = Header { kid: id.or_else(|| Some(key.id.clone())), ..Header::new(algorithm) };
        Ok(Self { header, key: encoding_key })
    }

    /// Names the key by its certificate's SHA-256 too.
    pub fn with_certificate(mut self, der: &[u8]) -> Self {
        self.header.x5t_s256 = Some(base64url(sha256(der)));
        self
    }

    /// As Entra documents it: PS256, and no `kid` but the one that the settings give.
    pub fn for_entra(mut self, id: Option<String>) -> Self {
        self.header.kid = id;
        if self.header.alg == Algorithm::RS256 {
            self.header.alg = Algorithm::PS256;
        }
        self
    }

    /// For DPoP proofs, which carry their own key.
    pub fn for_proofs(key: &SigningKey) -> Result<Self, Error> {
        let mut signer = Self::new(key, None)?;
        signer.header.typ = Some("dpop+jwt".into());
        signer.header.jwk = Some(serde_json::from_value(key.public.jwk())?);
        Ok(signer)
    }

    pub fn sign(&self, claims: &impl Serialize) -> Result<String, Error> {
        jsonwebtoken::encode(&self.header, claims, &self.key)
    }
}
