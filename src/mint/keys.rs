//! The signing keys of a running gateway, kept in step with the stored keyring.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use serde_json::{Value, json};

use super::KeyringStore;
use super::keyring::{Keyring, MintSettings};
use crate::base::clock::{self, UnixTime};
use crate::grant::store::StoreError;
use crate::token::{SigningKey, VerifyingKey};

const CHECK_EVERY: Duration = Duration::from_millis(250);

/// The gateway's signing keys in use, which follow the stored keyring.
pub struct SigningKeys {
    keyring_store: KeyringStore,
    pub settings: MintSettings,
    held: ArcSwap<LoadedKeys>,
}

/// One version of the keyring, parsed and ready to sign and verify.
pub struct LoadedKeys {
    ring: Keyring,
    /// One for each of the ring's, in its order.
    keys: Vec<(SigningKey, VerifyingKey)>,
    /// Changes whenever the ring does.
    pub revision: u64,
}

impl SigningKeys {
    pub async fn open(
        keyring_store: KeyringStore,
        settings: MintSettings,
    ) -> Result<Self, StoreError> {
        let now = clock::now();
        let start = |ring: &mut Keyring| {
            ring.advance(&settings, now)?;
            // Only at the start: replicas with different settings would otherwise rotate for ever.
            if ring.keys.last().is_some_and(|newest| newest.algorithm != settings.algorithm) {
                ring.rotate(&settings, now)?;
            }
            Ok(())
        };
        let ring = match keyring_store.update(start).await {
            Ok(ring) => ring,
            // Keys on a read-only mount still sign; `maintain` logs that they cannot rotate.
            Err(error) => Some(keyring_store.read().await?)
                .filter(|ring| !ring.keys.is_empty())
                .ok_or(error)?,
        };
        Ok(Self { keyring_store, settings, held: ArcSwap::from_pointee(LoadedKeys::new(ring, 0)?) })
    }

    /// For a command that only verifies. It makes no key, so there may be none to sign with.
    pub async fn read(
        keyring_store: KeyringStore,
        settings: MintSettings,
    ) -> Result<Self, StoreError> {
        let held = ArcSwap::from_pointee(LoadedKeys::new(keyring_store.read().await?, 0)?);
        Ok(Self { keyring_store, settings, held })
    }

    pub fn held(&self) -> Guard<Arc<LoadedKeys>> {
        self.held.load()
    }

    /// Rotates on schedule, follows other processes, and writes back a keyring that was lost.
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
        let (ring, outcome) = match self.keyring_store.update(advance).await {
            Ok(ring) => (ring, Ok(())),
            // A keyring that cannot be written may still bring news, such as a withdrawal.
            Err(error) => {
                let mut ring = self.keyring_store.read().await?;
                ring.merge(&held.ring);
                (ring, Err(error))
            }
        };
        if ring != held.ring && !ring.keys.is_empty() {
            let ids: Vec<&str> = ring.keys.iter().map(|key| key.id.as_str()).collect();
            tracing::info!(published = ids.join(" "), "the signing keys changed");
            self.held.store(Arc::new(LoadedKeys::new(ring, held.revision + 1)?));
        }
        outcome
    }
}

impl LoadedKeys {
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
