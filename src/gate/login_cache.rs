//! Browser logins in memory, so that a warm request needs no store.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue};
use moka::sync::Cache;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::Caller;
use super::caller::{CacheWeights, LoginFacts};
use crate::base::clock::{self, UnixTime};
use crate::base::encoding::{Digest, base64url, sha256};
use crate::base::{limits, spans};
use crate::config::Config;
use crate::login::cookies::CookieJar;
use crate::login::{LoadedLogin, LoginService, RelyingParty};
use crate::refusal::{Code, Refusal};
use crate::tenant::{TenantDirectory, TenantFilter};

/// The browser logins that this replica has in memory, by the digest of their cookie.
pub struct LoginCache {
    pub service: LoginService,
    pub jar: CookieJar,
    pub parties: BTreeMap<String, Arc<RelyingParty>>,
    live: Cache<Digest, Arc<CachedLogin>>,
    weights: CacheWeights,
}

/// One browser login in memory. Its requests share one load and one refresh.
pub struct CachedLogin {
    /// Of the cookie; `id` is the same in base64url.
    digest: Digest,
    id: String,
    party: Arc<RelyingParty>,
    service: LoginService,
    weights: CacheWeights,
    snapshot: ArcSwap<Snapshot>,
    /// One load or refresh at a time on this replica; the store's lease covers the others.
    turn: Arc<Mutex<()>>,
}

struct Snapshot {
    caller: Arc<Caller>,
    maintain_at: UnixTime,
    ends_at: UnixTime,
}

impl LoginCache {
    pub fn new(
        config: &Config,
        directory: &TenantDirectory,
        service: LoginService,
        secure: bool,
    ) -> Self {
        let parties = RelyingParty::all(&config.tenants, &config.logins, directory)
            .map(|party| (party.name().to_owned(), Arc::new(party)))
            .collect();
        let live = Cache::builder()
            .max_capacity(config.cache_bytes)
            .weigher(|_, login: &Arc<CachedLogin>| login.snapshot.load().caller.weight);
        Self {
            service,
            jar: CookieJar { secure },
            parties,
            live: live.build(),
            weights: CacheWeights::of(config),
        }
    }

    pub fn open_to<'a>(
        &'a self,
        tenants: &TenantFilter,
    ) -> impl Iterator<Item = &'a Arc<RelyingParty>> {
        self.parties.values().filter(|party| tenants.admits(&party.named.tenant))
    }

    /// The request's login cookies that count here, in the order of `tenants` and then by name.
    pub fn presented<'h>(
        &self,
        headers: &'h HeaderMap,
        tenants: &TenantFilter,
        at_most: usize,
    ) -> Vec<(&Arc<RelyingParty>, &'h str)> {
        let known = self
            .jar
            .logins(headers)
            .filter_map(|(tenant, value)| Some((self.parties.get(tenant)?, value)));
        let mut found: Vec<_> =
            known.filter(|(party, _)| tenants.admits(&party.named.tenant)).collect();
        found.sort_by_key(|(party, _)| (tenants.rank(&party.named.tenant), party.name()));
        found.truncate(at_most);
        found
    }

    pub async fn find(
        &self,
        party: &Arc<RelyingParty>,
        cookie: &str,
    ) -> Result<Arc<CachedLogin>, Refusal> {
        self.find_by_digest(party, sha256(cookie.as_bytes())).await
    }

    /// The same login under these settings, for a stream that has outlasted a reload.
    pub async fn adopt(&self, login: &CachedLogin) -> Result<Arc<CachedLogin>, Refusal> {
        let party = self
            .parties
            .get(login.party.name())
            .ok_or(Code::IssuerUnknown.because("the login's tenant is gone"))?;
        self.find_by_digest(party, login.digest).await
    }

    async fn find_by_digest(
        &self,
        party: &Arc<RelyingParty>,
        digest: Digest,
    ) -> Result<Arc<CachedLogin>, Refusal> {
        if let Some(login) = self.live.get(&digest).filter(|login| Arc::ptr_eq(&login.party, party))
        {
            return Ok(login);
        }
        let id = base64url(digest);
        let snapshot =
            Snapshot::new(Box::pin(self.service.load(party, &id)).await?, &id, self.weights);
        let (party, service, snapshot) =
            (party.clone(), self.service.clone(), ArcSwap::from_pointee(snapshot));
        let login = CachedLogin {
            digest,
            id,
            party,
            service,
            weights: self.weights,
            snapshot,
            turn: Arc::default(),
        };
        Ok(self.live.get_with(digest, || Arc::new(login)))
    }
}

impl CachedLogin {
    /// As last seen. Its token may have expired.
    pub fn last_caller(&self) -> Arc<Caller> {
        self.snapshot.load().caller.clone()
    }

    pub fn has_run_out(&self) -> bool {
        clock::now() >= self.snapshot.load().ends_at
    }

    /// When `caller` next has something to do.
    pub fn next_event_at(&self) -> UnixTime {
        let snapshot = self.snapshot.load();
        snapshot.maintain_at.min(snapshot.caller.identity.lifetime().refused_from)
    }

    /// Starts a refresh that is due, and waits for it only if the token has expired.
    pub async fn caller(self: &Arc<Self>, now: UnixTime) -> Result<Arc<Caller>, Refusal> {
        let seen = self.snapshot.load_full();
        if seen.caller.identity.still_holds(now) {
            if now >= seen.maintain_at
                && let Ok(turn) = self.turn.clone().try_lock_owned()
            {
                spans::spawn(self.clone().maintain(turn, None));
            }
            return Ok(seen.caller.clone());
        }
        let outcome = Box::pin(self.wait_for_maintenance(
            |snapshot| !snapshot.caller.identity.still_holds(clock::now()),
            None,
        ))
        .await;
        match outcome {
            Ok(caller) if caller.identity.still_holds(now) => Ok(caller),
            Err(refusal) if refusal.code == Code::TokenRevoked && now >= seen.ends_at => {
                Err(Code::TokenExpired.because("the login has run out"))
            }
            Err(refusal) => Err(refusal),
            Ok(_) => Err(not_refreshed()),
        }
    }

    /// For an open stream: waits for a refresh that is due, so that new claims count at once.
    pub async fn maintained_caller(self: &Arc<Self>) -> Result<Arc<Caller>, Refusal> {
        let ends_at = self.last_caller().identity.lifetime().refused_from;
        tokio::select! {
            _ = self.wait_for_maintenance(|snapshot| clock::now() >= snapshot.maintain_at, None) => {}
            () = clock::sleep_until(ends_at) => {}
        }
        self.caller(clock::now()).await
    }

    /// For an access token that a backend refused. True if there is another to try.
    pub async fn replace_token(self: &Arc<Self>, rejected: &HeaderValue) -> bool {
        let has_it = |caller: &Caller| {
            caller.login.as_ref().is_some_and(|login| login.access_token.as_ref() == Some(rejected))
        };
        self.wait_for_maintenance(|snapshot| has_it(&snapshot.caller), Some(rejected.clone()))
            .await
            .is_ok_and(|caller| !has_it(&caller))
    }

    async fn wait_for_maintenance(
        self: &Arc<Self>,
        is_needed: impl Fn(&Snapshot) -> bool,
        rejected: Option<HeaderValue>,
    ) -> Result<Arc<Caller>, Refusal> {
        let wait = async {
            let turn = self.turn.clone().lock_owned().await;
            if is_needed(&self.snapshot.load()) {
                // In a task of its own, so that a caller who hangs up does not cancel it half way.
                spans::spawn(self.clone().maintain(turn, rejected))
                    .await
                    .map_err(|_| not_refreshed())??;
            }
            Ok(self.last_caller())
        };
        tokio::time::timeout(limits::REFRESH_WAIT_TIME, wait)
            .await
            .unwrap_or_else(|_| Err(not_refreshed()))
    }

    async fn maintain(
        self: Arc<Self>,
        _turn: OwnedMutexGuard<()>,
        rejected: Option<HeaderValue>,
    ) -> Result<(), Refusal> {
        let outcome = self.service.maintain(&self.party, &self.id, rejected.as_ref()).await;
        // Whatever happened, the store is left alone for the rest of this second.
        let not_before = clock::now() + 1;
        let (snapshot, outcome) = match outcome {
            Ok(loaded) => (Snapshot::new(loaded, &self.id, self.weights), Ok(())),
            Err(refusal) => {
                (Snapshot { caller: self.last_caller(), ..**self.snapshot.load() }, Err(refusal))
            }
        };
        self.snapshot.store(Arc::new(Snapshot {
            maintain_at: snapshot.maintain_at.max(not_before),
            ..snapshot
        }));
        outcome
    }
}

impl Snapshot {
    fn new(loaded: LoadedLogin, id: &str, weights: CacheWeights) -> Self {
        let LoadedLogin { identity, lineage, access_token, maintain_at, ends_at, .. } = loaded;
        let login = LoginFacts { id: id.to_owned(), access_token };
        Self {
            caller: Arc::new(Caller::new(identity, lineage, Some(login), weights)),
            maintain_at,
            ends_at,
        }
    }
}

fn not_refreshed() -> Refusal {
    Code::ProviderUnavailable.because(
        "the login's token has expired, and the provider has not renewed it yet; try again",
    )
}
