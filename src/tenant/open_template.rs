//! A template with `allowed = ["*"]`. Anyone can make up a value, so a value is unproven until
//! a token has verified under it: few are remembered, their fetches are limited, and they are kept
//! apart from the tenants that work.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use http::StatusCode;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::TenantSettings;
use super::issuer::{IssuerPattern, PLACEHOLDER};
use super::keys::{KeyArchive, KeySet, KeySource, Signed};
use super::settings::{Listed, TenantKeys};
use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::sync::locks::{lock, read, write};
use crate::token::Jws;

/// Unproven sets are not refreshed, so they must not be kept for long.
const UNPROVEN_LIFETIME: Duration = Duration::from_secs(60);

/// An issuer template that allows any value, so its tenants appear as their tokens do.
pub struct OpenTemplate {
    pub table: Arc<TenantSettings>,
    pub issuer: IssuerPattern,
    keys: Keys,
}

enum Keys {
    /// All values have the same keys, as with Entra's `common`.
    Shared(Arc<KeySet>),
    PerValue(Arc<PerValue>),
}

struct PerValue {
    source: KeySource,
    archive: Option<Arc<dyn KeyArchive>>,
    proven: RwLock<HashMap<String, Arc<KeySet>>>,
    unproven: Cache<String, Arc<KeySet>>,
    /// When the current period began, and the fetches in it.
    fetch_budget: Mutex<(Instant, u32)>,
}

impl OpenTemplate {
    pub(super) fn new(
        table: &Arc<TenantSettings>,
        issuer: &IssuerPattern,
        source: &KeySource,
        archive: Option<&Arc<dyn KeyArchive>>,
        shared: impl FnOnce(KeySource) -> Arc<KeySet>,
    ) -> Self {
        let keys = if source.origin.urls().any(|url| url.contains(PLACEHOLDER)) {
            let unproven = Cache::builder()
                .max_capacity(limits::UNPROVEN_TENANTS)
                .eviction_policy(EvictionPolicy::lru())
                .time_to_live(UNPROVEN_LIFETIME);
            Keys::PerValue(Arc::new(PerValue {
                source: source.clone(),
                archive: archive.cloned(),
                proven: RwLock::default(),
                unproven: unproven.build(),
                fetch_budget: Mutex::new((Instant::now(), 0)),
            }))
        } else {
            Keys::Shared(shared(source.clone()))
        };
        Self { table: table.clone(), issuer: issuer.clone(), keys }
    }

    /// Keeps the tenants that work across a reload.
    pub(super) fn inherit(&mut self, previous: &[Self]) {
        let Keys::PerValue(ours) = &mut self.keys else { return };
        for old in previous.iter().filter(|old| old.table.key_policy == self.table.key_policy) {
            if let Keys::PerValue(theirs) = &old.keys
                && theirs.source == ours.source
            {
                *ours = theirs.clone();
            }
        }
    }

    pub fn shared_keys(&self) -> Option<&Arc<KeySet>> {
        match &self.keys {
            Keys::Shared(keys) => Some(keys),
            Keys::PerValue(_) => None,
        }
    }

    pub(super) fn listing(&self) -> Vec<Listed> {
        let entry = |value: &str, issuer: String, keys: Option<&Arc<KeySet>>| Listed {
            name: format!("{}.{value}", self.table.name),
            issuer,
            settings: self.table.clone(),
            keys: keys.cloned(),
        };
        let mut listed = vec![entry("*", self.issuer.to_string(), self.shared_keys())];
        if let Keys::PerValue(sets) = &self.keys {
            for (value, keys) in read(&sets.proven).iter() {
                listed.push(entry(value, self.issuer.with_value(value).to_string(), Some(keys)));
            }
        }
        listed
    }

    pub(super) fn candidate(&self, value: &str) -> TenantKeys {
        let keys = match &self.keys {
            Keys::Shared(keys) => keys.clone(),
            Keys::PerValue(sets) => match sets.proven_keys(value) {
                Some(keys) => keys,
                None => sets
                    .unproven
                    .get_with_by_ref(value, || Arc::new(self.key_set(sets, value).unproven())),
            },
        };
        TenantKeys { tenant: self.table.tenant(Some(value)), keys }
    }

    pub(super) async fn verify(
        &self,
        TenantKeys { tenant, keys }: &TenantKeys,
        token: Jws<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Signed, Refusal> {
        let value = tenant.template_value().unwrap_or_default();
        let sets = match &self.keys {
            Keys::PerValue(sets) if sets.proven_keys(value).is_none() => sets,
            _ => return keys.verify(token, now, || Ok(()), trace).await,
        };
        let signed = keys.verify(token, now, || sets.spend_fetch_budget(), trace).await.map_err(
            |refusal| match keys.state().failure.as_ref().and_then(|error| error.status) {
                Some(StatusCode::NOT_FOUND) => {
                    Code::IssuerUnknown.because("the provider does not know the token's issuer")
                }
                _ => refusal,
            },
        )?;
        let mut proven = write(&sets.proven);
        // A token that is only being explained makes no tenant.
        if (proven.len() as u64) < limits::PROVEN_TENANTS && !trace.is_on() {
            keys.prove();
            proven.entry(value.to_owned()).or_insert_with(|| keys.clone());
        }
        Ok(signed)
    }

    /// Values that worked before a restart count as proven, so a flood cannot lock them out.
    pub(super) async fn restore_proven(&self) {
        let Keys::PerValue(sets) = &self.keys else { return };
        let (Some(archive), Some(url)) = (&sets.archive, sets.source.origin.url()) else { return };
        let pattern = IssuerPattern::new(url);
        let names = archive.names().await;
        for value in names.iter().filter_map(|name| pattern.value_in(name.rsplit_once(' ')?.0)) {
            write(&sets.proven)
                .entry(value.to_owned())
                .or_insert_with(|| Arc::new(self.key_set(sets, value)));
        }
    }

    /// Also forgets the values whose keys are gone for good.
    pub(super) fn proven_key_sets(&self, now: UnixTime) -> Vec<Arc<KeySet>> {
        let Keys::PerValue(sets) = &self.keys else { return Vec::new() };
        // Only dropping a set ends the trust in its keys, and the cache drops lazily.
        sets.unproven.run_pending_tasks();
        let all = read(&sets.proven).values().cloned().collect::<Vec<_>>();
        let (lapsed, kept): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|keys| keys.state().has_lapsed(now));
        if !lapsed.is_empty() {
            write(&sets.proven).retain(|_, keys| !keys.state().has_lapsed(now));
        }
        kept
    }

    fn key_set(&self, sets: &PerValue, value: &str) -> KeySet {
        KeySet::new(sets.source.with_value(value), self.table.key_policy, sets.archive.clone())
    }
}

impl PerValue {
    fn proven_keys(&self, value: &str) -> Option<Arc<KeySet>> {
        read(&self.proven).get(value).cloned()
    }

    fn spend_fetch_budget(&self) -> Result<(), Refusal> {
        let mut fetch_budget = lock(&self.fetch_budget);
        if fetch_budget.0.elapsed() >= limits::KEY_FETCH_PAUSE {
            *fetch_budget = (Instant::now(), 0);
        }
        if fetch_budget.1 >= limits::UNPROVEN_FETCHES {
            return Err(Code::KeysUnavailable
                .because("too many new issuers at once; try again in a few seconds"));
        }
        fetch_budget.1 += 1;
        Ok(())
    }
}
