//! A key that is parsed once, and that decides which algorithms it verifies.

use aws_lc_rs::signature::{ParsedPublicKey, RsaPublicKeyComponents};
use aws_lc_rs::{digest, hmac};
use serde_json::{Value, json};

use super::Claims;
use super::algorithm::{Algorithm, Curve, KeyType, Scheme};
use crate::base::encoding::{Digest, base64url, from_any_base64, sha256};

/// A key that is parsed once, for each algorithm that it may verify.
pub struct VerifyingKey {
    verifiers: Vec<(&'static Algorithm, Verifier)>,
}

enum Verifier {
    Public(ParsedPublicKey),
    Secret(Box<hmac::Key>),
}

/// The numbers of a public key, whatever format they came in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyMaterial {
    /// Big-endian, without leading zeros.
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
    /// An uncompressed point (`04 x y`), or Ed25519's 32 bytes.
    Point { curve: Curve, point: Vec<u8> },
}

impl VerifyingKey {
    /// With `only`, the key verifies that algorithm alone; without, all that fit its type.
    pub fn public(
        material: &KeyMaterial,
        only: Option<&'static Algorithm>,
    ) -> Result<Self, String> {
        material.check_strength()?;
        if let Some(algorithm) = only.filter(|only| only.key_type() != material.key_type()) {
            return Err(format!("its alg {} does not fit its type of key", algorithm.name));
        }
        let verifiers = Algorithm::all_for(material.key_type())
            .filter(|algorithm| only.is_none_or(|only| only == *algorithm))
            .map(|algorithm| Some((algorithm, Verifier::Public(material.parse(algorithm)?))))
            .collect::<Option<_>>()
            .ok_or("its numbers are not a valid public key")?;
        Ok(Self { verifiers })
    }

    pub fn secret(secret: &[u8]) -> Self {
        let verifiers = Algorithm::all_for(KeyType::Secret).filter_map(|algorithm| {
            let Scheme::Hmac(hash) = algorithm.scheme else { return None };
            Some((algorithm, Verifier::Secret(Box::new(hmac::Key::new(*hash, secret)))))
        });
        Self { verifiers: verifiers.collect() }
    }

    pub fn algorithms(&self) -> impl Iterator<Item = &'static Algorithm> {
        self.verifiers.iter().map(|(algorithm, _)| *algorithm)
    }

    pub fn allows(&self, algorithm: &Algorithm) -> bool {
        self.algorithms().any(|allowed| allowed == algorithm)
    }

    /// The message's SHA-256, if the signature is right.
    pub fn verify(
        &self,
        algorithm: &Algorithm,
        message: &[u8],
        signature: &[u8],
    ) -> Option<Digest> {
        let (_, verifier) = self.verifiers.iter().find(|(allowed, _)| *allowed == algorithm)?;
        let digest = digest::digest(&digest::SHA256, message);
        let verdict = match verifier {
            Verifier::Public(key) if algorithm.signs_sha256() => {
                key.verify_digest_sig(&digest, signature)
            }
            Verifier::Public(key) => key.verify_sig(message, signature),
            Verifier::Secret(key) => hmac::verify(key, message, signature),
        };
        verdict.ok().and_then(|()| digest.as_ref().try_into().ok())
    }
}

impl KeyMaterial {
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Self {
        Self::Rsa { modulus: significant(modulus).into(), exponent: significant(exponent).into() }
    }

    /// Takes coordinates with a leading zero too many or too few.
    pub fn ec(curve: Curve, x: &[u8], y: &[u8]) -> Option<Self> {
        let mut point = vec![4];
        for coordinate in [significant(x), significant(y)] {
            let padding = curve.coordinate_bytes().checked_sub(coordinate.len())?;
            point.extend(std::iter::repeat_n(0, padding).chain(coordinate.iter().copied()));
        }
        Some(Self::Point { curve, point })
    }

    pub fn from_jwk(jwk: &Claims) -> Result<Self, String> {
        let number = |name: &str| {
            let bytes = jwk.string(name).and_then(from_any_base64);
            bytes.ok_or_else(|| format!("its `{name}` is missing or not base64"))
        };
        let key_type = jwk.string("kty").ok_or("it has no kty")?;
        match key_type.to_ascii_uppercase().as_str() {
            "RSA" => Ok(Self::rsa(&number("n")?, &number("e")?)),
            "EC" | "OKP" => match jwk.string("crv").and_then(Curve::named) {
                Some(curve @ Curve::Ed25519) => Ok(Self::Point { curve, point: number("x")? }),
                Some(curve) => Self::ec(curve, &number("x")?, &number("y")?)
                    .ok_or_else(|| format!("its coordinates are too long for {}", curve.name())),
                None => Err(format!(
                    "its curve {:.80} is not supported for signatures",
                    jwk.show("crv")
                )),
            },
            "OCT" => {
                Err("it is a shared secret, and those count only as a tenant's `secret`".into())
            }
            _ => Err(format!("its kty {key_type:.80?} is not supported")),
        }
    }

    /// The required members of the JWK, in the order of RFC 7638.
    pub fn jwk(&self) -> Value {
        match self {
            Self::Rsa { modulus, exponent } => {
                json!({ "e": base64url(exponent), "kty": "RSA", "n": base64url(modulus) })
            }
            Self::Point { curve: curve @ Curve::Ed25519, point } => {
                json!({ "crv": curve.name(), "kty": "OKP", "x": base64url(point) })
            }
            Self::Point { curve, point } => {
                let coordinates = point.get(1..).unwrap_or_default();
                let (x, y) = coordinates.split_at(coordinates.len() / 2);
                json!({ "crv": curve.name(), "kty": "EC", "x": base64url(x), "y": base64url(y) })
            }
        }
    }

    /// RFC 7638.
    pub fn thumbprint(&self) -> String {
        base64url(sha256(self.jwk().to_string().as_bytes()))
    }

    fn key_type(&self) -> KeyType {
        match self {
            Self::Rsa { .. } => KeyType::Rsa,
            Self::Point { curve, .. } => KeyType::Curve(*curve),
        }
    }

    fn check_strength(&self) -> Result<(), String> {
        let Self::Rsa { modulus, .. } = self else { return Ok(()) };
        let unused = modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
        match modulus.len() * 8 - unused {
            2048..=8192 => Ok(()),
            bits => Err(format!("it is a {bits}-bit RSA key, and 2048 to 8192 bits are needed")),
        }
    }

    fn parse(&self, algorithm: &Algorithm) -> Option<ParsedPublicKey> {
        match (self, &algorithm.scheme) {
            (Self::Rsa { modulus: n, exponent: e }, Scheme::Rsa(parameters)) => {
                RsaPublicKeyComponents { n, e }.to_parsed_public_key(parameters).ok()
            }
            (Self::Point { point, .. }, Scheme::Curve(_, scheme)) => {
                ParsedPublicKey::new(*scheme, point).ok()
            }
            _ => None,
        }
    }
}

fn significant(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}
