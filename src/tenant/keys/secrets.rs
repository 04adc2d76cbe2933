//! The secrets that a tenant shares with its issuer, for HS256, HS384 and HS512.

use super::published::{Key, KeyLabel, KeyList};
use crate::base::encoding::from_any_base64;
use crate::files::secret::Secret;
use crate::token::VerifyingKey;

/// A tenant's `secret`: one, or several during a rotation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SharedSecrets {
    pub secrets: Vec<Secret>,
    pub encoding: SecretEncoding,
}

/// How the bytes of a secret are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SecretEncoding {
    Text,
    Base64,
    Hex,
}

impl SharedSecrets {
    /// RFC 7518, section 3.2.
    pub const LEAST_BYTES: usize = 32;

    pub(super) fn keys(&self) -> KeyList {
        let decoded = self.secrets.iter().filter_map(|secret| self.encoding.decode(secret));
        let key = |(position, bytes): (usize, Vec<u8>)| {
            Key::new(KeyLabel { position, ..KeyLabel::default() }, VerifyingKey::secret(&bytes))
        };
        KeyList { usable: decoded.enumerate().map(key).collect(), skipped: Vec::new() }
    }
}

impl SecretEncoding {
    pub const ALL: [(&str, Self); 3] =
        [("text", Self::Text), ("base64", Self::Base64), ("hex", Self::Hex)];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    pub fn decode(self, secret: &Secret) -> Option<Vec<u8>> {
        match self {
            Self::Text => Some(secret.expose().into()),
            Self::Base64 => from_any_base64(secret.expose()),
            Self::Hex => hex::decode(secret.expose()).ok(),
        }
    }
}
