//! The signing keys of a running gateway, kept in step with the vault.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use serde_json::{Value, json};

use super::Vault;
use super::keyring::{Keyring, MintSettings};
use crate::clock::{self, UnixTime};
use crate::grant::store::StoreError;
use crate::token::{SigningKey, VerifyingKey};

const CHECK_EVERY: Duration = Duration::from_millis(250);

pub struct SigningKeys {
    vault: Vault,
    pub settings: MintSettings,
    held: ArcSwap<Held>,
}

pub struct Held {
    ring: Keyring,
    /// One for each of the ring's, in its order.
    keys: Vec<(SigningKey, VerifyingKey)>,
    /// Changes whenever the ring does.
    pub revision: u64,
}

impl SigningKeys {
    pub async fn open(vault: Vault, settings: MintSettings) -> Result<Self, StoreError> {
        let now = clock::now();
        let start = |ring: &mut Keyring| {
            ring.advance(&settings, now)?;
            // Only at the start: replicas with different settings would otherwise rotate for ever.
            if ring.keys.last().is_some_and(|newest| newest.algorithm != settings.algorithm) {
                ring.rotate(&settings, now)?;
            }
            Ok(())
        };
        let ring = match vault.update(start).await {
            Ok(ring) => ring,
            // Keys on a read-only mount still sign; `maintain` logs that they cannot rotate.
            Err(error) => {
                Some(vault.read().await?).filter(|ring| !ring.keys.is_empty()).ok_or(error)?
            }
        };
        Ok(Self { vault, settings, held: ArcSwap::from_pointee(Held::new(ring, 0)?) })
    }

    /// For a command that only verifies. It makes no key, so there may be none to sign with.
    pub async fn read(vault: Vault, settings: MintSettings) -> Result<Self, StoreError> {
        let held = ArcSwap::from_pointee(Held::new(vault.read().await?, 0)?);
        Ok(Self { vault, settings, held })
    }

    pub fn held(&self) -> Guard<Arc<Held>> {
        self.held.load()
    }

    /// Rotates on schedule, follows other processes, and writes back what the vault has lost.
    /// Never returns.
    pub async fn maintain(&self) {
        let mut failing = false;
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let outcome = self.synchronise().await;
            if let (Err(error), false) = (&outcome, failing) {
                tracing::error!(
                    error = error.to_string(),
                    "cannot update the signing keys; those held stay in use"
                );
            }
            failing = outcome.is_err();
        }
    }

    async fn synchronise(&self) -> Result<(), StoreError> {
        let held = self.held.load_full();
        let advance = |ring: &mut Keyring| {
            ring.merge(&held.ring);
            ring.advance(&self.settings, clock::now())
        };
        let (ring, outcome) = match self.vault.update(advance).await {
            Ok(ring) => (ring, Ok(())),
            // A vault that cannot be written may still bring news, such as a withdrawal.
            Err(error) => {
                let mut ring = self.vault.read().await?;
                ring.merge(&held.ring);
                (ring, Err(error))
            }
        };
        if ring != held.ring && !ring.keys.is_empty() {
            let ids: Vec<&str> = ring.keys.iter().map(|key| key.id.as_str()).collect();
            tracing::info!(published = ids.join(" "), "the signing keys changed");
            self.held.store(Arc::new(Held::new(ring, held.revision + 1)?));
        }
        outcome
    }
}

impl Held {
    fn new(ring: Keyring, revision: u64) -> Result<Self, StoreError> {
        let open = |key: SigningKey| {
            VerifyingKey::public(&key.public, None).ok().map(|public| (key, public))
        };
        let keys = ring.keys.iter().map(|stored| open(stored.open()?)).collect::<Option<_>>();
        Ok(Self {
            keys: keys.ok_or_else(|| StoreError::new("a signing key is damaged"))?,
            ring,
            revision,
        })
    }

    pub fn signer(&self, now: UnixTime) -> &SigningKey {
        &self.keys[self.ring.signing_index(now)].0
    }

    pub fn verifier(&self, id: &str) -> Option<&VerifyingKey> {
        self.keys.iter().find(|(key, _)| key.id == id).map(|(_, public)| public)
    }

    pub fn jwks(&self) -> Value {
        json!({ "keys": self.keys.iter().map(|(key, _)| key.public_jwk()).collect::<Vec<_>>() })
    }
}
