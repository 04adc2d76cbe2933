//! The one table that binds each algorithm to its type of key. A token's `alg` only picks among
//! the rows that its key already has.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{self as lc, RsaParameters, VerificationAlgorithm};

/// A JWS algorithm, bound to the one kind of key that it takes.
pub struct Algorithm {
    pub name: &'static str,
    pub(super) scheme: Scheme,
    /// How key sets also spell it: the end of its XML signature URI, or RFC 9864's name.
    alias: &'static str,
}

/// How an algorithm's signatures are verified.
pub(super) enum Scheme {
    Rsa(&'static RsaParameters),
    Curve(Curve, &'static dyn VerificationAlgorithm),
    Hmac(&'static hmac::Algorithm),
}

/// The kind of key that an algorithm takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Rsa,
    Curve(Curve),
    Secret,
}

/// The elliptic curves that keys may be on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
    Ed25519,
}

static ALGORITHMS: [Algorithm; 13] = [
    row("RS256", "rsa-sha256", Scheme::Rsa(&lc::RSA_PKCS1_2048_8192_SHA256)),
    row("RS384", "rsa-sha384", Scheme::Rsa(&lc::RSA_PKCS1_2048_8192_SHA384)),
    row("RS512", "rsa-sha512", Scheme::Rsa(&lc::RSA_PKCS1_2048_8192_SHA512)),
    row("PS256", "sha256-rsa-MGF1", Scheme::Rsa(&lc::RSA_PSS_2048_8192_SHA256)),
    row("PS384", "sha384-rsa-MGF1", Scheme::Rsa(&lc::RSA_PSS_2048_8192_SHA384)),
    row("PS512", "sha512-rsa-MGF1", Scheme::Rsa(&lc::RSA_PSS_2048_8192_SHA512)),
    row("ES256", "ecdsa-sha256", Scheme::Curve(Curve::P256, &lc::ECDSA_P256_SHA256_FIXED)),
    row("ES384", "ecdsa-sha384", Scheme::Curve(Curve::P384, &lc::ECDSA_P384_SHA384_FIXED)),
    row("ES512", "ecdsa-sha512", Scheme::Curve(Curve::P521, &lc::ECDSA_P521_SHA512_FIXED)),
    row("EdDSA", ED25519, Scheme::Curve(Curve::Ed25519, &lc::ED25519)),
    row("HS256", "hmac-sha256", Scheme::Hmac(&hmac::HMAC_SHA256)),
    row("HS384", "hmac-sha384", Scheme::Hmac(&hmac::HMAC_SHA384)),
    row("HS512", "hmac-sha512", Scheme::Hmac(&hmac::HMAC_SHA512)),
];

const ED25519: &str = "Ed25519";

const fn row(name: &'static str, alias: &'static str, scheme: Scheme) -> Algorithm {
    Algorithm { name, scheme, alias }
}

impl Algorithm {
    /// The algorithm that a token's header names, spelt exactly.
    pub fn of_token(name: &str) -> Option<&'static Self> {
        let name = if name == ED25519 { "EdDSA" } else { name };
        ALGORITHMS.iter().find(|algorithm| algorithm.name == name)
    }

    /// The algorithm that a published key names, in any spelling that key sets use.
    pub fn of_key(name: &str) -> Option<&'static Self> {
        let name = name.rsplit('#').next().unwrap_or(name);
        ALGORITHMS.iter().find(|algorithm| {
            algorithm.name.eq_ignore_ascii_case(name) || algorithm.alias.eq_ignore_ascii_case(name)
        })
    }

    pub(super) fn all_for(key_type: KeyType) -> impl Iterator<Item = &'static Self> {
        ALGORITHMS.iter().filter(move |algorithm| algorithm.key_type() == key_type)
    }

    pub(super) fn signs_sha256(&self) -> bool {
        matches!(self.name, "RS256" | "PS256" | "ES256")
    }

    pub fn is_hmac(&self) -> bool {
        self.key_type() == KeyType::Secret
    }

    pub fn key_type(&self) -> KeyType {
        match self.scheme {
            Scheme::Rsa(_) => KeyType::Rsa,
            Scheme::Curve(curve, _) => KeyType::Curve(curve),
            Scheme::Hmac(_) => KeyType::Secret,
        }
    }
}

impl PartialEq for Algorithm {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Curve {
    pub fn named(name: &str) -> Option<Self> {
        let curves = [Self::P256, Self::P384, Self::P521, Self::Ed25519];
        curves.into_iter().find(|curve| curve.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::P521 => "P-521",
            Self::Ed25519 => ED25519,
        }
    }

    pub fn coordinate_bytes(self) -> usize {
        match self {
            Self::P256 | Self::Ed25519 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }
}
