//! The keys that an issuer publishes, and which of them a token may be tried against.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use serde::Serialize;

use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::tenant::issuer::IssuerPattern;
use crate::token::{Jws, VerifyingKey};

/// One of a provider's keys, which says for how long it is still trusted.
pub struct Key {
    pub label: KeyLabel,
    pub verifier: VerifyingKey,
    /// Cached tokens read this on every request, so that removing a key ends them at once.
    trusted_until: AtomicI64,
}

/// All that a set says about a key. A key with an equal label in a later fetch is the same key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyLabel {
    pub id: Option<String>,
    pub x5t: Option<String>,
    pub x5t_s256: Option<String>,
    /// Entra limits each key to one issuer or one issuer template.
    pub issuer: Option<IssuerPattern>,
    pub algorithm: Option<&'static str>,
    pub thumbprint: String,
    /// Tells secrets apart, of which nothing else may be shown.
    pub position: usize,
}

/// The keys of one document: those that can be used, and those that were skipped.
#[derive(Clone, Default)]
pub struct KeyList {
    pub usable: Vec<Arc<Key>>,
    pub skipped: Vec<SkippedKey>,
}

/// A key that cannot be used, with the reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct SkippedKey {
    pub kid: Option<String>,
    pub reason: String,
}

/// The keys that a token may have been signed with.
pub struct Candidates<'a> {
    pub keys: Vec<&'a Arc<Key>>,
    /// The token names a key of this list, so a newer list would not change the outcome.
    pub named: bool,
}

impl Key {
    pub fn new(label: KeyLabel, verifier: VerifyingKey) -> Arc<Self> {
        Arc::new(Self { label, verifier, trusted_until: AtomicI64::new(0) })
    }

    pub fn is_trusted(&self, now: UnixTime) -> bool {
        now < self.trusted_until.load(Ordering::Acquire)
    }

    pub fn algorithm_names(&self) -> Vec<&'static str> {
        self.verifier.algorithms().map(|algorithm| algorithm.name).collect()
    }

    fn is_named_by(&self, token: &Jws<'_>) -> bool {
        let label = &self.label;
        let same = |member, known: &Option<String>| {
            token.header.string(member).is_some_and(|name| Some(name) == known.as_deref())
        };
        if token.header.get("kid").is_some() && label.id.is_some() {
            return same("kid", &label.id);
        }
        same("x5t", &label.x5t) || same("x5t", &label.id) || same("x5t#S256", &label.x5t_s256)
    }

    fn may_verify(&self, token: &Jws<'_>) -> bool {
        let issuer = token.unverified_claims.string("iss").unwrap_or_default();
        self.verifier.allows(token.algorithm)
            && self.label.issuer.as_ref().is_none_or(|only| only.admits(issuer))
    }
}

impl KeyList {
    pub fn candidates(&self, token: &Jws<'_>) -> Candidates<'_> {
        let named = self.usable.iter().any(|key| key.is_named_by(token));
        let has_kid = token.header.get("kid").is_some();
        let fits = |key: &&Arc<Key>| {
            let meant =
                if named { key.is_named_by(token) } else { !has_kid || key.label.id.is_none() };
            meant && key.may_verify(token)
        };
        let keys = self.usable.iter().filter(fits).take(limits::KEYS_TRIED_PER_TOKEN).collect();
        Candidates { keys, named }
    }

    /// Takes the place of `old`. Keys that stay keep their identity, and with it their cached tokens.
    pub(super) fn replace(&mut self, old: &Self, trusted_until: UnixTime) {
        for key in &mut self.usable {
            if let Some(same) = old.usable.iter().find(|known| known.label == key.label) {
                *key = same.clone();
            }
            key.trusted_until.store(trusted_until, Ordering::Release);
        }
        for key in &old.usable {
            if !self.usable.iter().any(|kept| Arc::ptr_eq(kept, key)) {
                key.trusted_until.store(0, Ordering::Release);
            }
        }
    }
}
