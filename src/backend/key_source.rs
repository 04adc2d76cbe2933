//! Feeds jwks_client_rs. Its own source would not let an outage be told from a bad token.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::Method;
use jwks_client_rs::source::JwksSource;
use jwks_client_rs::{JsonWebKeySet, JwksClientError};
use tokio::sync::Mutex;
use url::Url;

use crate::base::provider_client::{ProviderClient, ProviderError};

/// Made-up key ids cannot cause more fetches than this allows.
pub const PAUSE: Duration = Duration::from_millis(100);
/// How long keys outlast the gateway's being out of reach.
const GREATEST_AGE: Duration = Duration::from_secs(3600);

/// Fetches the gateway's published keys for jwks_client_rs.
pub struct GatewayKeys {
    url: Url,
    client: ProviderClient,
    fetched: Mutex<Fetched>,
    failing: Arc<AtomicBool>,
}

#[derive(Default)]
struct Fetched {
    tried_at: Option<Instant>,
    last_good: Option<(Instant, JsonWebKeySet)>,
}

impl GatewayKeys {
    /// `failing` says whether the last fetch failed.
    pub fn new(url: Url, failing: Arc<AtomicBool>) -> Self {
        Self { url, client: ProviderClient::default(), fetched: Mutex::default(), failing }
    }

    async fn fetch(&self) -> Result<JsonWebKeySet, ProviderError> {
        let answer =
            self.client.call(Method::GET, &self.url, |request| request).await?.successful()?;
        serde_json::from_slice(&answer.body)
            .map_err(|_| answer.fault("the answer is not the gateway's key set"))
    }
}

#[async_trait]
impl JwksSource for GatewayKeys {
    async fn fetch_keys(&self) -> Result<JsonWebKeySet, JwksClientError> {
        let mut fetched = self.fetched.lock().await;
        if fetched.tried_at.is_none_or(|at| at.elapsed() >= PAUSE) {
            let outcome = self.fetch().await;
            fetched.tried_at = Some(Instant::now());
            self.failing.store(outcome.is_err(), Ordering::Release);
            match outcome {
                Ok(keys) => fetched.last_good = Some((Instant::now(), keys)),
                Err(error) => {
                    tracing::warn!(error = error.to_string(), "cannot fetch the gateway's keys")
                }
            }
        }
        let usable = fetched.last_good.clone().filter(|(at, _)| at.elapsed() < GREATEST_AGE);
        Ok(usable.map_or_else(|| Vec::new().into(), |(_, keys)| keys))
    }
}
