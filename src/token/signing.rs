//! A private key that is parsed once and signs internal tokens.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    RSA_PKCS1_SHA256, RsaKeyPair, RsaPublicKeyComponents,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Curve, KeyMaterial};
use crate::base::encoding::{base64url, push_base64url};

/// A private key that signs internal tokens.
pub struct SigningKey {
    /// The RFC 7638 thumbprint.
    pub id: String,
    pub algorithm: SigningAlgorithm,
    pub public: KeyMaterial,
    pair: Pair,
    encoded_header: String,
}

/// The algorithms that internal tokens can be signed with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SigningAlgorithm {
    ES256,
    EdDSA,
    RS256,
}

enum Pair {
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

impl SigningAlgorithm {
    pub const ALL: [(&str, Self); 3] =
        [("ES256", Self::ES256), ("EdDSA", Self::EdDSA), ("RS256", Self::RS256)];

    /// A new private key, as PKCS#8.
    pub fn generate(self) -> Result<Vec<u8>, Unspecified> {
        Ok(match self {
            Self::ES256 => EcdsaKeyPair::generate(&P256)?.to_pkcs8v1()?.as_ref().to_vec(),
            Self::EdDSA => Ed25519KeyPair::generate()?.to_pkcs8v1()?.as_ref().to_vec(),
            Self::RS256 => RsaKeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref().to_vec(),
        })
    }
}

impl SigningKey {
    /// Takes PKCS#8, and also PKCS#1 for RSA and SEC1 for ES256.
    pub fn from_der(algorithm: SigningAlgorithm, der: &[u8]) -> Result<Self, Unspecified> {
        let point = |curve, point: &[u8]| KeyMaterial::Point { curve, point: point.to_vec() };
        let (public, pair) = match algorithm {
            SigningAlgorithm::ES256 => {
                let pair = EcdsaKeyPair::from_private_key_der(&P256, der)?;
                (point(Curve::P256, pair.public_key().as_ref()), Pair::Ecdsa(pair))
            }
            SigningAlgorithm::EdDSA => {
                let pair = Ed25519KeyPair::from_pkcs8(der)?;
                (point(Curve::Ed25519, pair.public_key().as_ref()), Pair::Ed25519(pair))
            }
            SigningAlgorithm::RS256 => {
                let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der))?;
                let numbers = RsaPublicKeyComponents::<Vec<u8>>::from(pair.public_key());
                (KeyMaterial::rsa(&numbers.n, &numbers.e), Pair::Rsa(pair))
            }
        };
        let id = public.thumbprint();
        let header = json!({ "alg": algorithm, "typ": "at+jwt", "kid": id });
        Ok(Self { id, algorithm, public, pair, encoded_header: base64url(header.to_string()) })
    }

    pub(super) fn to_pkcs8(&self) -> Result<Vec<u8>, Unspecified> {
        Ok(match &self.pair {
            Pair::Ecdsa(pair) => pair.to_pkcs8v1()?.as_ref().to_vec(),
            Pair::Ed25519(pair) => pair.to_pkcs8v1()?.as_ref().to_vec(),
            Pair::Rsa(pair) => pair.as_der()?.as_ref().to_vec(),
        })
    }

    pub fn public_jwk(&self) -> Value {
        let mut jwk = self.public.jwk();
        jwk["kid"] = json!(self.id);
        jwk["alg"] = json!(self.algorithm);
        jwk["use"] = json!("sig");
        jwk
    }

    pub fn sign(&self, claims: &impl Serialize) -> Result<String, Unspecified> {
        let mut payload = Vec::with_capacity(1024);
        serde_json::to_writer(&mut payload, claims).map_err(|_| Unspecified)?;
        let mut token = String::with_capacity(self.encoded_header.len() + 2 * payload.len());
        token.extend([&self.encoded_header, "."]);
        push_base64url(&mut token, payload);
        let message = token.as_bytes();
        let signature = match &self.pair {
            Pair::Ecdsa(pair) => base64url(pair.sign_digest(&digest(&SHA256, message))?),
            Pair::Ed25519(pair) => base64url(pair.try_sign(message)?),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature)?;
                base64url(signature)
            }
        };
        token.extend([".", &signature]);
        Ok(token)
    }
}
