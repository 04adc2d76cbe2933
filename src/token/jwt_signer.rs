//! Signs the JWTs that are seldom needed: client assertions, and the tokens of the demo's issuers.

use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Serialize;

use super::signing::{SigningAlgorithm, SigningKey};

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

    pub fn sign(&self, claims: &impl Serialize) -> Result<String, Error> {
        jsonwebtoken::encode(&self.header, claims, &self.key)
    }
}
