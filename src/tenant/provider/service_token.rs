//! The gateway's own access token from a provider (the client credentials grant): cached, renewed
//! from half its life on without making a caller wait, and fetched once for all who do wait.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use http::HeaderValue;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;
use url::Url;

use super::{ClientCredentials, TokenAnswer, TokenError};
use crate::base::encoding::bearer;
use crate::base::provider_client::{ProviderClient, ProviderError};
use crate::base::{limits, spans};

/// For a provider that leaves out `expires_in`.
const ASSUMED_LIFE: Duration = Duration::from_secs(60);
const LONGEST_LIFE: Duration = Duration::from_secs(24 * 3600);
/// A backend that refuses every token must not cause a fetch for each request.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

/// A token from the client credentials grant, which is fetched again before it expires.
pub struct ServiceToken {
    client: Arc<ProviderClient>,
    credentials: ClientCredentials,
    url: Url,
    parameters: Vec<(String, String)>,
    current: ArcSwapOption<Fetched>,
    turn: Arc<Mutex<LastFailure>>,
}

type LastFailure = Option<(Instant, ProviderError)>;

struct Fetched {
    authorization: HeaderValue,
    asked_at: Instant,
    renew_at: Instant,
    usable_until: Instant,
}

impl ServiceToken {
    pub fn new(
        client: Arc<ProviderClient>,
        credentials: ClientCredentials,
        url: Url,
        parameters: Vec<(String, String)>,
    ) -> Arc<Self> {
        let (current, turn) = Default::default();
        Arc::new(Self { client, credentials, url, parameters, current, turn })
    }

    /// The value of an `Authorization` header.
    pub async fn authorization(self: &Arc<Self>) -> Result<HeaderValue, ProviderError> {
        let now = Instant::now();
        if let Some(token) = self.current.load().as_ref().filter(|token| now < token.usable_until) {
            if now >= token.renew_at
                && let Ok(turn) = self.turn.clone().try_lock_owned()
                && recent(&turn).is_none()
            {
                tokio::spawn(self.clone().renew(turn));
            }
            return Ok(token.authorization.clone());
        }
        let turn = self.turn.clone().lock_owned().await;
        // In a task of its own, so that a caller who hangs up does not cancel it for the others.
        let renewal = spans::spawn(self.clone().renew(turn)).await;
        renewal.map_err(|error| ProviderError::new(error.to_string()))?
    }

    /// For a token that was refused before its time.
    pub fn forget(&self) {
        if self
            .current
            .load()
            .as_ref()
            .is_some_and(|token| token.asked_at.elapsed() >= PAUSE_AFTER_REFUSAL)
        {
            self.current.store(None);
        }
    }

    async fn renew(
        self: Arc<Self>,
        mut last_failure: OwnedMutexGuard<LastFailure>,
    ) -> Result<HeaderValue, ProviderError> {
        if let Some(token) =
            self.current.load_full().filter(|token| Instant::now() < token.renew_at)
        {
            return Ok(token.authorization.clone());
        }
        if let Some(error) = recent(&last_failure) {
            return Err(error.clone());
        }
        let token = self.fetch().await.inspect_err(|error| {
            tracing::warn!(
                client = self.credentials.id,
                error = error.to_string(),
                "no token for the client"
            );
            *last_failure = Some((Instant::now(), error.clone()));
        })?;
        let authorization = token.authorization.clone();
        self.current.store(Some(Arc::new(token)));
        Ok(authorization)
    }

    async fn fetch(&self) -> Result<Fetched, ProviderError> {
        let mut form = vec![("grant_type", "client_credentials")];
        form.extend(self.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let asked_at = Instant::now();
        let answer = self
            .credentials
            .post(&self.client, &self.url, &form, limits::PROVIDER_CALL_TIME)
            .await?;
        let unusable = answer.fault("it gave no usable `access_token`");
        let answer = TokenAnswer::read(answer).map_err(|error| match error {
            TokenError::Provider(error)
            | TokenError::Refused(error)
            | TokenError::Unexplained(error) => error,
            TokenError::InvalidGrant => unusable.clone(),
        })?;
        let authorization = answer.access_token.and_then(|token| bearer(&token)).ok_or(unusable)?;
        let life = answer.expires_in.map_or(ASSUMED_LIFE, |life| life.min(LONGEST_LIFE));
        // The last tenth is left for the token's way to the backend.
        Ok(Fetched {
            authorization,
            asked_at,
            renew_at: asked_at + life / 2,
            usable_until: asked_at + life * 9 / 10,
        })
    }
}

fn recent(failure: &LastFailure) -> Option<&ProviderError> {
    failure.as_ref().filter(|(at, _)| at.elapsed() < PAUSE_AFTER_FAILURE).map(|(_, error)| error)
}
