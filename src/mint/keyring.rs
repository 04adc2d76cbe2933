//! The signing keys as they are stored, and their schedule: published, then signing, then kept
//! until the last token is gone. Pure; the time is passed in.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::base::clock::UnixTime;
use crate::base::encoding::{base64url, from_base64url};
use crate::grant::store::{FORMAT_VERSION, StoreError};
use crate::token::{SigningAlgorithm, SigningKey};

/// Replicas' clocks differ, and each learns of a change a little late.
const RETIREMENT_MARGIN_SECONDS: i64 = 5;

/// The settings for internal tokens and their keys. Times are in seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct MintSettings {
    pub algorithm: SigningAlgorithm,
    pub ttl: i64,
    pub rotate_every: i64,
    pub publish_ahead: i64,
}

/// The gateway's signing keys as they are stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Keyring {
    pub version: i64,
    /// In the order in which they sign.
    pub keys: Vec<StoredKey>,
    /// Ids of leaked keys, so that a replica that still holds one does not bring it back.
    pub withdrawn: BTreeSet<String>,
}

/// One private signing key, and the time from which it signs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredKey {
    pub id: String,
    pub algorithm: SigningAlgorithm,
    pub signs_from: UnixTime,
    /// The longest `ttl` that any process has used it with.
    pub token_life: i64,
    /// PKCS#8 in base64url.
    private_key: String,
}

impl Keyring {
    /// Takes in what `other` knows. The result is the same whichever of the two is merged into which.
    pub fn merge(&mut self, other: &Self) {
        self.withdrawn.extend(other.withdrawn.iter().cloned());
        for theirs in &other.keys {
            match self.keys.iter_mut().find(|ours| ours.id == theirs.id) {
                Some(ours) => ours.token_life = ours.token_life.max(theirs.token_life),
                None => self.keys.push(theirs.clone()),
            }
        }
        self.keys.retain(|key| !self.withdrawn.contains(&key.id));
        self.keys.sort_by(|a, b| (a.signs_from, &a.id).cmp(&(b.signs_from, &b.id)));
    }

    /// Does what the schedule asks for at `now`.
    pub fn advance(&mut self, settings: &MintSettings, now: UnixTime) -> Result<(), StoreError> {
        let gone: Vec<String> = (0..self.keys.len())
            .filter(|index| self.published_until(*index).is_some_and(|until| until < now))
            .map(|index| self.keys[index].id.clone())
            .collect();
        self.keys.retain(|key| !gone.contains(&key.id));
        match self.keys.last() {
            None => self.add(settings, now)?,
            Some(newest) if newest.signs_from > now => {}
            Some(newest)
                if now >= newest.signs_from + settings.rotate_every - settings.publish_ahead =>
            {
                self.rotate(settings, now)?;
            }
            Some(_) => {}
        }
        let signing = self.signing_index(now);
        for key in &mut self.keys[signing..] {
            key.token_life = key.token_life.max(settings.ttl);
        }
        Ok(())
    }

    /// Publishes the next key, unless one of the right kind is waiting already.
    pub fn rotate(&mut self, settings: &MintSettings, now: UnixTime) -> Result<(), StoreError> {
        match self.keys.last() {
            None => self.add(settings, now),
            Some(newest) if newest.signs_from > now && newest.algorithm == settings.algorithm => {
                Ok(())
            }
            // One more, since part of the current second is already over.
            Some(newest) => {
                self.add(settings, (now + settings.publish_ahead).max(newest.signs_from) + 1)
            }
        }
    }

    /// All keys are stored together, so if one has leaked they all have.
    pub fn withdraw_all(
        &mut self,
        settings: &MintSettings,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        self.withdrawn.extend(self.keys.drain(..).map(|key| key.id));
        self.add(settings, now)
    }

    /// The first key signs if none is due yet, as on a replica whose clock is behind.
    pub fn signing_index(&self, now: UnixTime) -> usize {
        self.keys.iter().rposition(|key| key.signs_from <= now).unwrap_or(0)
    }

    pub fn published_until(&self, index: usize) -> Option<UnixTime> {
        let successor = self.keys.get(index + 1)?;
        Some(successor.signs_from + self.keys[index].token_life + RETIREMENT_MARGIN_SECONDS)
    }

    fn add(&mut self, settings: &MintSettings, signs_from: UnixTime) -> Result<(), StoreError> {
        let algorithm = settings.algorithm;
        let failed = |_| StoreError::new("cannot make a signing key");
        let pkcs8 = algorithm.generate().map_err(failed)?;
        let id = SigningKey::from_der(algorithm, &pkcs8).map_err(failed)?.id;
        self.keys.push(StoredKey {
            id,
            algorithm,
            signs_from,
            token_life: settings.ttl,
            private_key: base64url(pkcs8),
        });
        Ok(())
    }
}

impl Default for Keyring {
    fn default() -> Self {
        Self { version: FORMAT_VERSION, keys: Vec::new(), withdrawn: BTreeSet::new() }
    }
}

impl StoredKey {
    /// `None` if it is damaged.
    pub fn open(&self) -> Option<SigningKey> {
        let key = SigningKey::from_der(self.algorithm, &from_base64url(&self.private_key)?).ok()?;
        (key.id == self.id).then_some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings() -> MintSettings {
        let algorithm = SigningAlgorithm::ES256;
        MintSettings { algorithm, ttl: 60, rotate_every: 1000, publish_ahead: 100 }
    }

    #[test]
    fn a_key_is_published_before_it_signs_and_until_its_last_token_is_gone() {
        let mut ring = Keyring::default();
        let mut published_at = std::collections::HashMap::new();
        let mut tokens: Vec<(String, UnixTime)> = Vec::new();
        for now in 0..3500 {
            ring.advance(&settings(), now).unwrap();
            for key in &ring.keys {
                published_at.entry(key.id.clone()).or_insert(now);
            }
            let signer = ring.keys[ring.signing_index(now)].id.clone();
            assert!(published_at[&signer] == 0 || published_at[&signer] + 100 <= now);
            tokens.push((signer, now + 60));
            tokens.retain(|(_, expires_at)| *expires_at >= now);
            assert!(tokens.iter().all(|(id, _)| ring.keys.iter().any(|key| key.id == *id)));
        }
        assert_eq!((published_at.len(), ring.keys.len()), (4, 1));
    }

    #[test]
    fn a_withdrawn_key_does_not_come_back_from_an_older_copy() {
        let mut older = Keyring::default();
        older.advance(&settings(), 0).unwrap();
        let mut newer = older.clone();
        newer.withdraw_all(&settings(), 1).unwrap();

        let mut merged = older.clone();
        merged.merge(&newer);
        assert!(merged == newer);
        merged.merge(&older);
        assert!(merged == newer);
    }
}
