//! Refreshes a login, once at a time across all replicas.
//!
//! The lease is part of the login's record and is taken by a conditional write, so its holder has
//! read the newest refresh token. The next one is stored before anything else can fail.

use std::sync::atomic::Ordering;
use std::time::Duration;

use http::HeaderValue;

use super::service::{ended, touch_at};
use super::stored::{Lease, StoredLogin, Tokens};
use super::{LoadedLogin, LoginService, RelyingParty};
use crate::base::clock::{self, UnixTime};
use crate::base::encoding::{bearer, random_id};
use crate::base::limits;
use crate::grant::Audit;
use crate::refusal::{Code, Refusal};

const RETRY_SECONDS: i64 = 2;
const POLL_EVERY: Duration = Duration::from_millis(25);
const TAKEOVER_PAUSE: Duration = Duration::from_secs(1);
/// How long a new refresh token is held for a store that is away.
const COMMIT_SECONDS: i64 = 600;

/// One refresh's attempts to take a login's lease.
struct LeaseAttempt<'a> {
    holder: String,
    /// An access token that a backend would not take.
    rejected: Option<&'a HeaderValue>,
    /// Tokens that no longer verify.
    outdated: Option<Tokens>,
    may_take_over: bool,
    /// The end of the first lease that it tried to write.
    leased_until: Option<UnixTime>,
}

impl LoginService {
    /// Notes that the login is in use, and refreshes it if that is due, or if `rejected` is its
    /// access token and a backend would not take it. It must run to its end: spawn it.
    pub async fn maintain(
        &self,
        party: &RelyingParty,
        id: &str,
        rejected: Option<&HeaderValue>,
    ) -> Result<LoadedLogin, Refusal> {
        let _under_way = self.refreshing.subscribe();
        let mut attempt = LeaseAttempt {
            holder: random_id(),
            rejected,
            outdated: None,
            may_take_over: false,
            leased_until: None,
        };
        loop {
            let now = clock::now();
            let login = match self.modify(party, id, |login| attempt.take(party, login, now)).await
            {
                Ok(login) => login.ok_or_else(ended)?,
                // The store may have taken the lease and lost its answer. Nobody else can refresh
                // until that lease runs out, so its holder comes back for it.
                Err(_) if attempt.leased_until.is_some_and(|until| now < until) => {
                    tokio::time::sleep(4 * POLL_EVERY).await;
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            if is_held_by(&login, &attempt.holder) {
                return self.refresh(party, login, &attempt.holder).await;
            }
            // A lease that has run out may be of one who waits for the store with a new refresh token.
            if login.lease.as_ref().is_some_and(|lease| now >= lease.until)
                && !attempt.may_take_over
            {
                tokio::time::sleep(TAKEOVER_PAUSE).await;
                attempt.may_take_over = true;
                continue;
            }
            let is_unusable = now >= login.tokens.expires_at
                || attempt.is_rejected(&login)
                || attempt.is_outdated(&login);
            if is_unusable && attempt.is_leased_to_another(&login, now) {
                tokio::time::sleep(POLL_EVERY).await;
                continue;
            }
            let loaded = self.loaded(party, &login).await?;
            if !loaded.needs_new_tokens || attempt.outdated.is_some() {
                return Ok(loaded);
            }
            attempt.outdated = Some(login.tokens);
        }
    }

    async fn refresh(
        &self,
        party: &RelyingParty,
        login: StoredLogin,
        holder: &str,
    ) -> Result<LoadedLogin, Refusal> {
        let outcome = self.renew(party, &login, holder).await;

        match outcome {
            Ok(loaded) => {
                self.refreshes.succeeded.fetch_add(1, Ordering::Relaxed);
                Ok(loaded)
            }
            Err(refusal)
                if refusal.is_server_error()
                    || self.is_overtaken(party, &login, &refusal).await? =>
            {
                self.refreshes.failed.fetch_add(1, Ordering::Relaxed);
                let release = |stored: &mut StoredLogin| {
                    let is_ours = is_held_by(stored, holder);
                    if is_ours {
                        (stored.lease, stored.retry_at) = (None, clock::now() + RETRY_SECONDS);
                    }
                    is_ours
                };
                self.loaded(party, &self.commit(party, &login.grant.id, release).await?).await
            }
            Err(refusal) => {
                self.refreshes.ended.fetch_add(1, Ordering::Relaxed);
                self.registry
                    .revoke_grant(&login.grant, Audit { who: "provider", why: &refusal.detail })
                    .await?;
                Err(ended())
            }
        }
    }

    /// Whether the tokens that failed are no longer the login's, as when another tab brought new ones.
    async fn is_overtaken(
        &self,
        party: &RelyingParty,
        login: &StoredLogin,
        refusal: &Refusal,
    ) -> Result<bool, Refusal> {
        let stored = self.commit(party, &login.grant.id, |_| false).await?.tokens;
        Ok(stored.nonce != login.tokens.nonce
            || refusal.code == Code::TokenRevoked
                && stored.refresh_token != login.tokens.refresh_token)
    }

    async fn renew(
        &self,
        party: &RelyingParty,
        login: &StoredLogin,
        holder: &str,
    ) -> Result<LoadedLogin, Refusal> {
        let (id, sent) =
            (&login.grant.id, login.tokens.refresh_token.as_deref().unwrap_or_default());
        let answer = party.refresh(sent).await?;
        let newest = answer.refresh_token.clone().unwrap_or_else(|| sent.to_owned());
        if newest != sent {
            let keep = |stored: &mut StoredLogin| {
                let is_spent = stored.tokens.refresh_token.as_deref() == Some(sent);
                stored.tokens.refresh_token = if is_spent {
                    Some(newest.clone())
                } else {
                    stored.tokens.refresh_token.take()
                };
                is_spent
            };
            if let Err(refusal) = self.commit(party, id, keep).await {
                // The login ended meanwhile, and nobody else knows this token.
                party.revoke_at_provider(&newest).await;
                return Err(refusal);
            }
        }
        let tokens = party.verify_and_merge(login.tokens.clone(), answer).await?;
        // Claims that no longer pass must end the login, not be stored.
        let lineage = self
            .loaded(party, &StoredLogin { tokens: tokens.clone(), ..login.clone() })
            .await?
            .lineage;
        let finish = |stored: &mut StoredLogin| {
            let is_ours = is_held_by(stored, holder);
            if is_ours {
                (stored.tokens, stored.grant.lineage, stored.lease) =
                    (tokens.clone(), lineage.clone(), None);
            }
            is_ours
        };
        self.loaded(party, &self.commit(party, id, finish).await?).await
    }

    /// Outlasts an outage of the store.
    async fn commit(
        &self,
        party: &RelyingParty,
        id: &str,
        mut change: impl FnMut(&mut StoredLogin) -> bool,
    ) -> Result<StoredLogin, Refusal> {
        let give_up_at: UnixTime = clock::now() + COMMIT_SECONDS;
        loop {
            match self.modify(party, id, &mut change).await {
                Err(_) if clock::now() < give_up_at => tokio::time::sleep(4 * POLL_EVERY).await,
                outcome => return outcome?.ok_or_else(ended),
            }
        }
    }
}

impl LeaseAttempt<'_> {
    /// Takes the lease if a refresh is due, and notes the use. False if there is nothing to write.
    fn take(&mut self, party: &RelyingParty, login: &mut StoredLogin, now: UnixTime) -> bool {
        let is_forced = self.is_rejected(login)
            && now >= login.forced_at + limits::FORCED_REFRESH_PAUSE_SECONDS;
        let is_due = login.tokens.refresh_token.is_some()
            && now >= login.retry_at
            && (is_forced || self.is_outdated(login) || now >= login.tokens.refresh_at());
        let takes_lease =
            is_held_by(login, &self.holder) || is_due && !self.is_leased_to_another(login, now);
        if takes_lease {
            let until = now + limits::REFRESH_LEASE_SECONDS;
            login.lease = Some(Lease { holder: self.holder.clone(), until });
            self.leased_until.get_or_insert(until);
        }
        if takes_lease && is_forced {
            login.forced_at = now;
        }
        let writes = takes_lease || now >= touch_at(party, login);
        if writes {
            login.last_used_at = login.last_used_at.max(now);
        }
        writes
    }

    fn is_rejected(&self, login: &StoredLogin) -> bool {
        self.rejected.is_some()
            && login.tokens.access_token.as_deref().and_then(bearer).as_ref() == self.rejected
    }

    fn is_outdated(&self, login: &StoredLogin) -> bool {
        self.outdated.as_ref().is_some_and(|tokens| tokens.signed().eq(login.tokens.signed()))
    }

    fn is_leased_to_another(&self, login: &StoredLogin, now: UnixTime) -> bool {
        login.lease.as_ref().is_some_and(|lease| {
            lease.holder != self.holder && (now < lease.until || !self.may_take_over)
        })
    }
}

fn is_held_by(login: &StoredLogin, holder: &str) -> bool {
    login.lease.as_ref().is_some_and(|lease| lease.holder == holder)
}
