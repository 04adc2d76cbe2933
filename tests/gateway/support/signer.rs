//! Signs tokens as a provider would, with no code of the gateway's.

use std::sync::{Arc, OnceLock};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::hmac;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};

use super::{Value, b64, json, merged};

#[derive(Clone)]
pub struct Signer {
    pub kid: String,
    pub algorithm: &'static str,
    key: Arc<Key>,
}

enum Key {
    Rsa(&'static RsaKeyPair),
    Ecdsa(EcdsaKeyPair, &'static str),
    Ed25519(Ed25519KeyPair),
    Secret(Vec<u8>),
}

impl Signer {
    /// A new key, except that all RSA signers share one: those are slow to make.
    pub fn new(algorithm: &'static str, kid: &str) -> Self {
        static RSA: OnceLock<RsaKeyPair> = OnceLock::new();
        let ecdsa = |scheme, curve| Key::Ecdsa(EcdsaKeyPair::generate(scheme).unwrap(), curve);
        let key =
            match algorithm {
                "ES256" => ecdsa(&lc::ECDSA_P256_SHA256_FIXED_SIGNING, "P-256"),
                "ES384" => ecdsa(&lc::ECDSA_P384_SHA384_FIXED_SIGNING, "P-384"),
                "ES512" => ecdsa(&lc::ECDSA_P521_SHA512_FIXED_SIGNING, "P-521"),
                "EdDSA" => Key::Ed25519(Ed25519KeyPair::generate().unwrap()),
                _ => Key::Rsa(RSA.get_or_init(|| {
                    RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap()
                })),
            };
        Self { kid: kid.into(), algorithm, key: Arc::new(key) }
    }

    pub fn hmac(algorithm: &'static str, kid: &str, secret: impl AsRef<[u8]>) -> Self {
        Self { kid: kid.into(), algorithm, key: Arc::new(Key::Secret(secret.as_ref().to_vec())) }
    }

    pub fn jwk(&self) -> Value {
        let numbers = match &*self.key {
            Key::Rsa(pair) => {
                let numbers = lc::RsaPublicKeyComponents::<Vec<u8>>::from(pair.public_key());
                json!({ "kty": "RSA", "n": b64(numbers.n), "e": b64(numbers.e) })
            }
            Key::Ecdsa(pair, curve) => {
                let point = &pair.public_key().as_ref()[1..];
                let (x, y) = point.split_at(point.len() / 2);
                json!({ "kty": "EC", "crv": curve, "x": b64(x), "y": b64(y) })
            }
            Key::Ed25519(pair) => {
                json!({ "kty": "OKP", "crv": "Ed25519", "x": b64(pair.public_key()) })
            }
            Key::Secret(secret) => json!({ "kty": "oct", "k": b64(secret) }),
        };
        merged(numbers, json!({ "kid": self.kid, "alg": self.algorithm, "use": "sig" }))
    }

    pub fn spki(&self) -> Vec<u8> {
        match &*self.key {
            Key::Rsa(pair) => pair.public_key().as_der().unwrap().as_ref().to_vec(),
            Key::Ecdsa(pair, _) => pair.public_key().as_der().unwrap().as_ref().to_vec(),
            Key::Ed25519(pair) => pair.public_key().as_der().unwrap().as_ref().to_vec(),
            Key::Secret(_) => panic!("a secret has no public key"),
        }
    }

    pub fn pkcs1(&self) -> Vec<u8> {
        let Key::Rsa(pair) = &*self.key else { panic!("PKCS#1 is for RSA") };
        pair.public_key().as_ref().to_vec()
    }

    pub fn pkcs8(&self) -> Vec<u8> {
        match &*self.key {
            Key::Rsa(pair) => pair.as_der().unwrap().as_ref().to_vec(),
            Key::Ecdsa(pair, _) => pair.to_pkcs8v1().unwrap().as_ref().to_vec(),
            Key::Ed25519(pair) => pair.to_pkcs8v1().unwrap().as_ref().to_vec(),
            Key::Secret(_) => panic!("a secret has no PKCS#8 form"),
        }
    }

    pub fn certificate(&self) -> Vec<u8> {
        let key = rcgen::KeyPair::try_from(self.pkcs8()).unwrap();
        rcgen::CertificateParams::default().self_signed(&key).unwrap().der().to_vec()
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(json!({}), claims)
    }

    pub fn sign_with(&self, header_changes: Value, claims: &Value) -> String {
        let header =
            merged(json!({ "alg": self.algorithm, "typ": "JWT", "kid": self.kid }), header_changes);
        self.sign_text(&header.to_string(), &claims.to_string())
    }

    pub fn sign_text(&self, header: &str, payload: &str) -> String {
        let signed = format!("{}.{}", b64(header), b64(payload));
        format!("{signed}.{}", b64(self.signature(signed.as_bytes())))
    }

    pub fn signature(&self, message: &[u8]) -> Vec<u8> {
        match &*self.key {
            Key::Rsa(pair) => {
                let padding: &dyn lc::RsaEncoding = match self.algorithm {
                    "RS256" => &lc::RSA_PKCS1_SHA256,
                    "RS384" => &lc::RSA_PKCS1_SHA384,
                    "RS512" => &lc::RSA_PKCS1_SHA512,
                    "PS256" => &lc::RSA_PSS_SHA256,
                    "PS384" => &lc::RSA_PSS_SHA384,
                    _ => &lc::RSA_PSS_SHA512,
                };
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
                signature
            }
            Key::Ecdsa(pair, _) => {
                pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec()
            }
            Key::Ed25519(pair) => pair.sign(message).as_ref().to_vec(),
            Key::Secret(secret) => {
                let hash = match self.algorithm {
                    "HS256" => hmac::HMAC_SHA256,
                    "HS384" => hmac::HMAC_SHA384,
                    _ => hmac::HMAC_SHA512,
                };
                hmac::sign(&hmac::Key::new(hash, secret), message).as_ref().to_vec()
            }
        }
    }
}

pub fn pem(tag: &str, der: Vec<u8>) -> String {
    pem::encode_config(
        &pem::Pem::new(tag, der),
        pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
    )
}
