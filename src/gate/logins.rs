//! Browser logins in memory, so that a warm request needs no store.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue};
use moka::sync::Cache;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::Caller;
use super::caller::{LoginFacts, Sizing};
use crate::clock::{self, UnixTime};
use crate::config::Config;
use crate::encoding::{Digest, base64url, sha256};
use crate::limits;
use crate::login::cookies::Jar;
use crate::login::{RelyingParty, Session, Sessions};
use crate::refusal::{Code, Refusal};
use crate::tenant::{Directory, TenantFilter};

pub struct Logins {
    pub sessions: Sessions,
    pub jar: Jar,
    pub parties: BTreeMap<String, Arc<RelyingParty>>,
    live: Cache<Digest, Arc<LiveLogin>>,
    sizing: Sizing,
}

pub struct LiveLogin {
    /// Of the cookie; `id` is the same in base64url.
    digest: Digest,
    id: String,
    party: Arc<RelyingParty>,
    sessions: Sessions,
    sizing: Sizing,
    snapshot: ArcSwap<Snapshot>,
    /// One upkeep at a time on this replica; the store's lease covers the others.
    turn: Arc<Mutex<()>>,
}

struct Snapshot {
    caller: Arc<Caller>,
    upkeep_at: UnixTime,
    ends_at: UnixTime,
}

impl Logins {
    pub fn new(config: &Config, directory: &Directory, sessions: Sessions, secure: bool) -> Self {
        let parties = RelyingParty::all(&config.tenants, &config.logins, directory)
            .map(|party| (party.name().to_owned(), Arc::new(party)))
            .collect();
        let live = Cache::builder()
            .max_capacity(config.cache_bytes)
            .weigher(|_, login: &Arc<LiveLogin>| login.snapshot.load().caller.weight);
        Self {
            sessions,
            jar: Jar { secure },
            parties,
            live: live.build(),
            sizing: Sizing::of(config),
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
    ) -> Result<Arc<LiveLogin>, Refusal> {
        self.find_by_digest(party, sha256(cookie.as_bytes())).await
    }

    /// The same login under these settings, for a stream that has outlasted a reload.
    pub async fn adopt(&self, login: &LiveLogin) -> Result<Arc<LiveLogin>, Refusal> {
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
    ) -> Result<Arc<LiveLogin>, Refusal> {
        if let Some(login) = self.live.get(&digest).filter(|login| Arc::ptr_eq(&login.party, party))
        {
            return Ok(login);
        }
        let id = base64url(digest);
        let snapshot =
            Snapshot::new(Box::pin(self.sessions.load(party, &id)).await?, &id, self.sizing);
        let (party, sessions, snapshot) =
            (party.clone(), self.sessions.clone(), ArcSwap::from_pointee(snapshot));
        let login = LiveLogin {
            digest,
            id,
            party,
            sessions,
            sizing: self.sizing,
            snapshot,
            turn: Arc::default(),
        };
        Ok(self.live.get_with(digest, || Arc::new(login)))
    }
}

impl LiveLogin {
    /// As last seen. Its token may have expired.
    pub fn last_caller(&self) -> Arc<Caller> {
        self.snapshot.load().caller.clone()
    }

    /// When `caller` next has something to do.
    pub fn next_event_at(&self) -> UnixTime {
        let snapshot = self.snapshot.load();
        snapshot.upkeep_at.min(snapshot.caller.identity.lifetime().refused_from)
    }

    /// Starts a refresh that is due, and waits for it only if the token has expired.
    pub async fn caller(self: &Arc<Self>, now: UnixTime) -> Result<Arc<Caller>, Refusal> {
        let seen = self.snapshot.load_full();
        if seen.caller.identity.still_holds(now) {
            if now >= seen.upkeep_at
                && let Ok(turn) = self.turn.clone().try_lock_owned()
            {
                tokio::spawn(self.clone().upkeep(turn, None));
            }
            return Ok(seen.caller.clone());
        }
        let outcome =
            Box::pin(self.wait_for_upkeep(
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

    /// For an open stream: waits for an upkeep that is due, so that new claims count at once.
    pub async fn kept_up_caller(self: &Arc<Self>) -> Result<Arc<Caller>, Refusal> {
        let ends_at = self.last_caller().identity.lifetime().refused_from;
        tokio::select! {
            _ = self.wait_for_upkeep(|snapshot| clock::now() >= snapshot.upkeep_at, None) => {}
            () = clock::sleep_until(ends_at) => {}
        }
        self.caller(clock::now()).await
    }

    /// For an access token that a backend refused. True if there is another to try.
    pub async fn replace_token(self: &Arc<Self>, rejected: &HeaderValue) -> bool {
        let has_it = |caller: &Caller| {
            caller.login.as_ref().is_some_and(|login| login.access_token.as_ref() == Some(rejected))
        };
        self.wait_for_upkeep(|snapshot| has_it(&snapshot.caller), Some(rejected.clone()))
            .await
            .is_ok_and(|caller| !has_it(&caller))
    }

    async fn wait_for_upkeep(
        self: &Arc<Self>,
        is_needed: impl Fn(&Snapshot) -> bool,
        rejected: Option<HeaderValue>,
    ) -> Result<Arc<Caller>, Refusal> {
        let wait = async {
            let turn = self.turn.clone().lock_owned().await;
            if is_needed(&self.snapshot.load()) {
                // In a task of its own, so that a caller who hangs up does not cancel it half way.
                tokio::spawn(self.clone().upkeep(turn, rejected))
                    .await
                    .map_err(|_| not_refreshed())??;
            }
            Ok(self.last_caller())
        };
        tokio::time::timeout(limits::REFRESH_WAIT_TIME, wait)
            .await
            .unwrap_or_else(|_| Err(not_refreshed()))
    }

    async fn upkeep(
        self: Arc<Self>,
        _turn: OwnedMutexGuard<()>,
        rejected: Option<HeaderValue>,
    ) -> Result<(), Refusal> {
        let outcome = self.sessions.upkeep(&self.party, &self.id, rejected.as_ref()).await;
        // Whatever happened, the store is left alone for the rest of this second.
        let not_before = clock::now() + 1;
        let (snapshot, outcome) = match outcome {
            Ok(session) => (Snapshot::new(session, &self.id, self.sizing), Ok(())),
            Err(refusal) => {
                (Snapshot { caller: self.last_caller(), ..**self.snapshot.load() }, Err(refusal))
            }
        };
        self.snapshot.store(Arc::new(Snapshot {
            upkeep_at: snapshot.upkeep_at.max(not_before),
            ..snapshot
        }));
        outcome
    }
}

impl Snapshot {
    fn new(session: Session, id: &str, sizing: Sizing) -> Self {
        let Session { identity, lineage, access_token, upkeep_at, ends_at, .. } = session;
        let login = LoginFacts { id: id.to_owned(), access_token };
        Self {
            caller: Arc::new(Caller::new(identity, lineage, Some(login), sizing)),
            upkeep_at,
            ends_at,
        }
    }
}

fn not_refreshed() -> Refusal {
    Code::ProviderUnavailable.because(
        "the login's token has expired, and the provider has not renewed it yet; try again",
    )
}
