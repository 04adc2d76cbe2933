//! One issuer's keys over time. Readers never wait; fetches take turns.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use super::archive::{ArchivedSet, KeyArchive};
use super::published::{Key, KeyList};
use super::source::FetchedKeys;
use super::{KeySource, Metadata, jwks};
use crate::base::clock::{self, NEVER, UnixTime};
use crate::base::provider_client::ProviderError;
use crate::base::{limits, spans};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{Jws, SignedClaims};

/// For a provider that sends no `Cache-Control`.
const USUAL_REFRESH_SECONDS: i64 = 300;
const FILE_REFRESH_SECONDS: i64 = 5;
/// A key file that is gone was most likely removed on purpose; this only bridges its replacement.
const FILE_GRACE_SECONDS: i64 = 15;
const LONGEST_RETRY_SECONDS: i64 = 60;

/// One provider's keys, cached and fetched again as they age.
pub struct KeySet {
    pub source: KeySource,
    policy: KeyPolicy,
    archive: Option<Arc<dyn KeyArchive>>,
    /// False while the set may belong to a made-up tenant: it then leaves nothing in log or archive.
    proven: AtomicBool,
    state: ArcSwap<KeySetState>,
    refresh_at: AtomicI64,
    turn: Arc<Mutex<FetchState>>,
}

/// How often keys are fetched and how long they count, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyPolicy {
    pub refresh_min: i64,
    pub refresh_max: i64,
    pub max_age: i64,
}

/// What the fetches of a key set have come to so far.
#[derive(Clone, Default)]
pub struct KeySetState {
    pub keys: KeyList,
    pub metadata: Option<Metadata>,
    /// Why the last fetch failed, if it did.
    pub failure: Option<ProviderError>,
    pub fetched_at: Option<UnixTime>,
    /// When the last fetch ended, well or not.
    pub tried_at: Option<UnixTime>,
    pub successful_fetches: u64,
    pub failed_fetches: u64,
    pub trusted_until: UnixTime,
}

#[derive(Default)]
struct FetchState {
    paused_until: Option<Instant>,
    failures: u32,
    rediscover_at: UnixTime,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Schedule,
    Caller,
}

/// A token's claims, with the key that verified its signature.
pub struct Signed {
    pub claims: SignedClaims,
    pub key: Arc<Key>,
}

impl KeySet {
    pub fn new(source: KeySource, policy: KeyPolicy, archive: Option<Arc<dyn KeyArchive>>) -> Self {
        let (state, refresh_at, turn) = Default::default();
        Self { source, policy, archive, proven: AtomicBool::new(true), state, refresh_at, turn }
    }

    pub fn unproven(self) -> Self {
        self.proven.store(false, Ordering::Release);
        self
    }

    /// Called once a token has verified under the set. The fetch that it schedules archives the set.
    pub fn prove(&self) {
        if !self.proven.swap(true, Ordering::AcqRel) {
            self.refresh_at.store(0, Ordering::Release);
        }
    }

    pub fn state(&self) -> Arc<KeySetState> {
        self.state.load_full()
    }

    /// Checks the signature. If a newer set might hold the key, and `may_fetch` agrees, fetches one.
    pub async fn verify(
        self: &Arc<Self>,
        token: Jws<'_>,
        now: UnixTime,
        may_fetch: impl FnOnce() -> Result<(), Refusal>,
        trace: &mut Trace,
    ) -> Result<Signed, Refusal> {
        let mut state = self.state();
        let mut outcome = state.verify(Box::new(token), now);
        if let Err(token) = outcome {
            if !(now < state.trusted_until && state.keys.candidates(&token).named) {
                Box::pin(self.fetch_for_caller(&state, may_fetch)).await?;
            }
            let newer = self.state();
            outcome =
                if Arc::ptr_eq(&state, &newer) { Err(token) } else { newer.verify(token, now) };
            state = newer;
        }
        trace.note("key", || state.describe(&self.source, outcome.as_ref().ok()));
        outcome.map_err(|token| state.refusal(&token, now))
    }

    /// Discovery's answer, fetched now if there is none yet.
    pub async fn metadata(self: &Arc<Self>) -> Option<Metadata> {
        let state = self.state();
        if state.metadata.is_none() {
            self.fetch_for_caller(&state, || Ok(())).await.ok()?;
        }
        self.state().metadata.clone()
    }

    /// True once each time that the set is due, so that one refresh is started for it.
    pub fn claim_refresh(&self, now: UnixTime) -> bool {
        let claim = |due| (due <= now).then_some(NEVER);
        self.refresh_at.fetch_update(Ordering::AcqRel, Ordering::Acquire, claim).is_ok()
    }

    pub async fn refresh(self: Arc<Self>) {
        let seen = self.state();
        let turn = self.turn.clone().lock_owned().await;
        if Arc::ptr_eq(&seen, &self.state()) {
            self.fetch(turn, Cause::Schedule).await;
        }
    }

    /// Waits for a fetch that is under way, or starts one unless there was one a moment ago.
    async fn fetch_for_caller(
        self: &Arc<Self>,
        seen: &Arc<KeySetState>,
        may_fetch: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let turn = self.turn.clone().lock_owned().await;
        let paused = turn.paused_until.is_some_and(|until| Instant::now() < until);
        if paused || !Arc::ptr_eq(seen, &self.state()) {
            return Ok(());
        }
        may_fetch()?;
        // In a task of its own, so that a caller who hangs up does not cancel it for the others.
        let _ = spans::spawn(self.clone().fetch(turn, Cause::Caller)).await;
        Ok(())
    }

    async fn fetch(self: Arc<Self>, mut turn: OwnedMutexGuard<FetchState>, cause: Cause) {
        let old = self.state();
        let mut state = KeySetState::clone(&old);
        // Callers' fetches postpone the scheduled one, so they must not put discovery off for ever.
        let rediscover = cause == Cause::Schedule || clock::now() >= turn.rediscover_at;
        let reading = self.read(&mut state.metadata, rediscover).await;
        let now = clock::now();
        let proven = self.proven.load(Ordering::Acquire);
        state.failure = reading.as_ref().err().cloned();
        state.tried_at = Some(now);
        let mut fetched_document = None;
        let wait = match reading {
            Ok(FetchedKeys { keys, document, max_age }) => {
                turn.failures = 0;
                state.successful_fetches += 1;
                state.fetched_at = Some(now);
                let max_age_of_keys =
                    if document.is_some() { self.policy.max_age } else { FILE_GRACE_SECONDS };
                state.replace_keys(keys, now + max_age_of_keys);
                fetched_document = document;
                self.seconds_to_refresh(max_age)
            }
            Err(_) => {
                turn.failures += 1;
                state.failed_fetches += 1;
                if proven
                    && state.trusted_until == 0
                    && let Some((keys, fetched_at)) = self.restore().await
                {
                    state.replace_keys(keys, fetched_at + self.policy.max_age);
                    state.fetched_at = Some(fetched_at);
                }
                let pause = clock::seconds(limits::KEY_FETCH_PAUSE) + 1;
                (pause * i64::from(turn.failures)).min(LONGEST_RETRY_SECONDS)
            }
        };
        if rediscover || state.failure.is_some() {
            turn.rediscover_at = if state.failure.is_some() { now } else { now + wait };
        }
        if cause == Cause::Caller || state.failure.is_some() {
            turn.paused_until = Some(Instant::now() + limits::KEY_FETCH_PAUSE);
        }
        if proven {
            state.log_changes(&old, &self.source, now);
        }
        self.state.store(Arc::new(state));
        self.refresh_at.store(now + wait, Ordering::Release);
        if let Some(document) = fetched_document.filter(|_| proven) {
            tokio::spawn(self.clone().save(ArchivedSet { fetched_at: now, document }));
        }
    }

    async fn read(
        &self,
        metadata: &mut Option<Metadata>,
        rediscover: bool,
    ) -> Result<FetchedKeys, ProviderError> {
        if rediscover || metadata.is_none() {
            match self.source.discover().await {
                Some(Ok(discovered)) => *metadata = Some(discovered),
                // With discovery down, the keys may still be where they were.
                Some(Err(error))
                    if metadata.is_none()
                        && self.source.origin.jwks_url_beside_discovery().is_none() =>
                {
                    return Err(error);
                }
                Some(Err(error)) if metadata.is_none() && self.proven.load(Ordering::Acquire) => {
                    tracing::warn!(
                        error = error.to_string(),
                        "discovery failed; the keys come from `jwks_url`"
                    );
                }
                Some(Err(_)) | None => {}
            }
        }
        self.source.read(metadata.as_ref()).await
    }

    fn seconds_to_refresh(&self, cache_control: Option<i64>) -> i64 {
        let KeyPolicy { refresh_min, refresh_max, max_age } = self.policy;
        let wanted = match self.source.origin.url() {
            Some(_) => cache_control.unwrap_or(USUAL_REFRESH_SECONDS).max(refresh_min),
            None => FILE_REFRESH_SECONDS,
        };
        wanted.min(refresh_max).min(max_age / 2).max(1)
    }

    async fn save(self: Arc<Self>, set: ArchivedSet) {
        if let (Some(archive), Some(name), Ok(entry)) =
            (&self.archive, self.source.archive_name(), serde_json::to_value(&set))
        {
            archive.save(&name, entry, set.fetched_at + self.policy.max_age).await;
        }
    }

    async fn restore(&self) -> Option<(KeyList, UnixTime)> {
        let entry = self.archive.as_ref()?.load(&self.source.archive_name()?).await?;
        let set: ArchivedSet = serde_json::from_value(entry).ok()?;
        Some((jwks::read(&set.document).ok()?, set.fetched_at))
    }
}

impl KeySetState {
    /// The last fetch failed, and no earlier keys are left to serve.
    pub fn has_lapsed(&self, now: UnixTime) -> bool {
        self.failure.is_some() && now >= self.trusted_until
    }

    fn replace_keys(&mut self, mut keys: KeyList, trusted_until: UnixTime) {
        keys.replace(&self.keys, trusted_until);
        self.keys = keys;
        self.trusted_until = trusted_until;
    }

    fn verify<'t>(&self, mut token: Box<Jws<'t>>, now: UnixTime) -> Result<Signed, Box<Jws<'t>>> {
        for key in self.keys.candidates(&token).keys.into_iter().filter(|key| key.is_trusted(now)) {
            match token.verify(&key.verifier) {
                Ok(claims) => return Ok(Signed { claims, key: key.clone() }),
                Err(unverified) => token = unverified,
            }
        }
        Err(token)
    }

    fn refusal(&self, token: &Jws<'_>, now: UnixTime) -> Refusal {
        let candidates = self.keys.candidates(token);
        if now >= self.trusted_until || self.failure.is_some() && !candidates.named {
            return Code::KeysUnavailable
                .because("the issuer's keys cannot be fetched at the moment");
        }
        if token.header.get("nonce").is_some() {
            return Code::SignatureInvalid
                .because("this is a token for Microsoft Graph, which only Graph can verify");
        }
        let mut keys = self.keys.usable.iter();
        let lacks_secret =
            token.algorithm.is_hmac() && !keys.any(|key| key.verifier.allows(token.algorithm));
        let has_ids = self.keys.usable.iter().any(|key| key.label.id.is_some());
        let kid_unknown = !candidates.named && has_ids && token.header.get("kid").is_some();
        let code = if kid_unknown || self.keys.usable.is_empty() {
            Code::KeyUnknown
        } else {
            Code::SignatureInvalid
        };
        match candidates.keys.len() {
            0 if lacks_secret => code.because("the token is signed with a shared secret, which no issuer publishes; the tenant needs it as its `secret`, or the issuer must sign with a key pair"),
            0 if code == Code::KeyUnknown => code.because("the issuer publishes no usable key with the token's `kid`"),
            0 => {
                Code::SignatureInvalid.because("the key is not for the token's algorithm or issuer")
            }
            _ => Code::SignatureInvalid.because("the token's signature is wrong"),
        }
    }

    fn describe(&self, source: &KeySource, signed: Option<&Signed>) -> String {
        let name = |key: &Key| {
            let id =
                key.label.id.as_ref().map_or("a key without id".into(), |id| format!("{id:?}"));
            format!("{id} ({})", key.algorithm_names().join(" "))
        };
        if let Some(signed) = signed {
            return format!(
                "the signature is good under {}, from {}",
                name(&signed.key),
                source.origin
            );
        }
        let usable = self.keys.usable.iter().map(|key| name(key));
        let skipped = self.keys.skipped.iter().map(|key| {
            format!("{:?} (skipped: {})", key.kid.as_deref().unwrap_or_default(), key.reason)
        });
        let failure = self.failure.iter().map(|error| format!("the fetch failed: {error}"));
        let found: Vec<String> = usable.chain(skipped).chain(failure).collect();
        let found = if found.is_empty() { "none".into() } else { found.join(", ") };
        format!("no key from {} verifies the token; found: {found}", source.origin)
    }

    fn log_changes(&self, old: &Self, source: &KeySource, now: UnixTime) {
        let source = source.origin.to_string();
        if let Some(error) = &self.failure {
            let serving = (now < self.trusted_until).then(|| clock::rfc3339(self.trusted_until));
            let error = error.to_string();
            tracing::warn!(source, error, last_good_keys_until = serving, "cannot fetch keys");
            return;
        }
        for key in self.keys.skipped.iter().filter(|key| !old.keys.skipped.contains(key)) {
            tracing::warn!(source, kid = key.kid, reason = key.reason, "key skipped");
        }
        let (before, after) = (old.keys.usable.iter(), self.keys.usable.iter());
        if old.failure.is_some() || !before.map(Arc::as_ptr).eq(after.map(Arc::as_ptr)) {
            tracing::info!(source, usable = self.keys.usable.len(), "keys loaded");
        }
    }
}

/// Nothing refreshes a dropped set, so tokens cached under its keys must not live on.
impl Drop for KeySet {
    fn drop(&mut self) {
        KeyList::default().replace(&self.state().keys, 0);
    }
}
