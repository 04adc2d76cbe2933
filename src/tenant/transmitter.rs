//! A tenant's `signals`: the provider as the sender of Shared Signals and Global Token Revocations.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use url::Url;

use super::issuer::IssuerPattern;
use super::keys::KeySet;
use super::provider::ServiceToken;
use crate::base::clock::{self, UnixTime};
use crate::base::{limits, spans};
use crate::files::secret::Secret;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{ENDING_EVENTS, Event, Jws, SignedClaims};

/// Who may end a tenant's users, and how its messages are verified.
pub struct Transmitter {
    /// Each spelling.
    pub issuers: Vec<IssuerPattern>,
    pub audiences: Vec<String>,
    pub keys: Arc<KeySet>,
    /// Those of the issuer's ID tokens, which sign a Global Token Revocation.
    pub login_keys: Option<Arc<KeySet>>,
    /// The names of further events that end the user.
    pub also: Vec<String>,
    pub poll: Option<Poll>,
    /// For `limits::SIGNALS_AWAITING_KEYS`.
    pub waiting: Semaphore,
}

/// Where events are fetched (RFC 8936).
pub struct Poll {
    pub url: Url,
    pub credential: PollCredential,
    pub interval: Duration,
}

/// What a poll is authorised by.
pub enum PollCredential {
    Token(Secret),
    Client(Arc<ServiceToken>),
}

impl Transmitter {
    pub fn is_issuer(&self, found: &str) -> bool {
        self.issuers.iter().any(|issuer| issuer.admits(found))
    }

    pub fn ends_access(&self, event: &Event) -> bool {
        ENDING_EVENTS.contains(&event.name.as_str()) || self.also.contains(&event.name)
    }

    /// A transmitter does not send again what was refused, so a new key must not count as unknown
    /// only because fetches are paced.
    pub async fn verify(&self, token: &str, keys: &Arc<KeySet>) -> Result<SignedClaims, Refusal> {
        let fetches = || keys.state().successful_fetches;
        let before = fetches();
        match self.verify_once(token, keys, clock::now()).await {
            Err(refusal) if refusal.code == Code::KeyUnknown && fetches() == before => {}
            outcome => return outcome,
        }
        let _place = self.waiting.try_acquire().map_err(|_| {
            Code::Overloaded.because("too many signals wait for the transmitter's keys")
        })?;
        tokio::time::sleep(limits::KEY_FETCH_PAUSE).await;
        self.verify_once(token, keys, clock::now()).await
    }

    /// Signals are rare, so their keys are refreshed when one comes, and not on a schedule.
    pub async fn verify_once(
        &self,
        token: &str,
        keys: &Arc<KeySet>,
        now: UnixTime,
    ) -> Result<SignedClaims, Refusal> {
        let token = Jws::parse(token)?;
        if !token.unverified_claims.string("iss").is_some_and(|found| self.is_issuer(found)) {
            return Err(
                Code::IssuerUnknown.because("the token is not from this tenant's transmitter")
            );
        }
        if keys.claim_refresh(now) {
            let _ = spans::spawn(keys.clone().refresh()).await;
        }
        Ok(keys.verify(token, now, || Ok(()), &mut Trace::off()).await?.claims)
    }
}
