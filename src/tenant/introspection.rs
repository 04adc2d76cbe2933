//! Asks a provider about an opaque token (RFC 7662).

use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;
use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use url::Url;

use super::issuer::IssuerPattern;
use super::keys::{Endpoint, KeySet, KeySource};
use super::provider::ClientCredentials;
use crate::base::clock::{self, NEVER, UnixTime};
use crate::base::encoding::{Digest, sha256};
use crate::base::limits;
use crate::base::provider_client::ProviderError;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{Claims, SignedClaims};

/// How a tenant asks its provider about opaque tokens.
pub struct IntrospectionSettings {
    /// Default: the one that discovery names.
    pub url: Option<Url>,
    pub credentials: ClientCredentials,
    pub cache: Duration,
}

/// Asks a provider about opaque tokens (RFC 7662), and caches the answers.
pub struct Introspection {
    pub settings: IntrospectionSettings,
    /// Shares one call among callers, and spares the provider a dead token that is sent in a loop.
    answers: Cache<Digest, Arc<Introspected>>,
    /// Tokens that were active before have slots of their own, so made-up ones cannot crowd them out.
    once_active: Cache<Digest, ()>,
    slots_for_once_active: Semaphore,
    slots_for_others: Semaphore,
}

/// The tenant whose provider is asked about an opaque token.
pub(super) struct Introspector<'a> {
    pub tenant: &'a str,
    pub issuers: &'a [(IssuerPattern, KeySource)],
    /// They lead to discovery and to the HTTP client.
    pub keys: &'a Arc<KeySet>,
}

struct Introspected {
    /// Kept as text, since a tree of JSON values takes many times the room.
    json: Box<str>,
    stale_at: UnixTime,
}

impl Introspection {
    pub fn new(settings: IntrospectionSettings) -> Self {
        let answers = Cache::builder()
            .max_capacity(limits::PROVIDER_CACHE_BYTES)
            .weigher(|_, answer: &Arc<Introspected>| {
                u32::try_from(512 + answer.json.len()).unwrap_or(u32::MAX)
            })
            .time_to_live(settings.cache);
        Self {
            settings,
            answers: answers.build(),
            once_active: Cache::new(limits::PROVIDER_CACHE_BYTES / 256),
            slots_for_once_active: Semaphore::new(limits::INTROSPECTIONS_IN_FLIGHT),
            slots_for_others: Semaphore::new(limits::INTROSPECTIONS_IN_FLIGHT),
        }
    }

    /// The claims of an active token, and when to ask again.
    pub(super) async fn ask(
        &self,
        token: &str,
        provider: &Introspector<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(SignedClaims, UnixTime), Refusal> {
        let digest = sha256(token.as_bytes());
        let was_active = self.once_active.contains_key(&digest);
        let slots = if was_active { &self.slots_for_once_active } else { &self.slots_for_others };
        let fetch = self.fetch(token, provider, slots, now);
        // What `explain` is told must not answer for a real request.
        let answer = if trace.is_on() {
            fetch.await.map_err(Arc::new)
        } else {
            self.answers.try_get_with(digest, fetch).await
        };
        let answer = answer.map_err(|failure| {
            let (refusal, cause) = &*failure;
            trace.note("key", || format!("introspection failed: {cause}"));
            refusal.clone()
        })?;
        let mut members: Map<String, Value> =
            serde_json::from_str(&answer.json).unwrap_or_default();
        let active = members.get("active") == Some(&Value::Bool(true));
        trace.note("key", || {
            format!(
                "none; the provider says that the token is {}",
                if active { "active" } else { "not active" }
            )
        });
        if !active {
            return Err(
                Code::TokenRevoked.because("the provider says that the token is not active")
            );
        }
        if !trace.is_on() {
            self.once_active.insert(digest, ()).await;
        }
        // RFC 7662 makes `exp` optional, and the provider is asked again soon.
        members.entry("exp").or_insert(NEVER.into());
        let claims = Claims::new(members);
        let is_ours = |found| provider.issuers.iter().any(|(issuer, _)| issuer.admits(found));
        if claims.string("iss").is_some_and(|found| !is_ours(found)) {
            return Err(Code::IssuerUnknown
                .because("the token is from another issuer of the same provider"));
        }
        Ok((SignedClaims::introspected(token, claims), answer.stale_at))
    }

    async fn fetch(
        &self,
        token: &str,
        provider: &Introspector<'_>,
        slots: &Semaphore,
        now: UnixTime,
    ) -> Result<Arc<Introspected>, (Refusal, String)> {
        let Ok(_slot) = slots.try_acquire() else {
            let detail = "too many opaque tokens are being checked at once";
            return Err((Code::Overloaded.because(detail), detail.to_owned()));
        };
        self.call(token, provider, now).await.map(Arc::new).map_err(|error| {
            let error = error.to_string();
            tracing::warn!(tenant = provider.tenant, error, "introspection failed");
            (
                Code::ProviderUnavailable.because("the provider cannot be asked about the token"),
                error,
            )
        })
    }

    async fn call(
        &self,
        token: &str,
        provider: &Introspector<'_>,
        now: UnixTime,
    ) -> Result<Introspected, ProviderError> {
        let url = match &self.settings.url {
            Some(url) => url.clone(),
            None => provider
                .keys
                .metadata()
                .await
                .and_then(|found| found.url_of(Endpoint::Introspection).cloned())
                .ok_or_else(|| {
                    ProviderError::new(
                        "discovery gave no `introspection_endpoint`; set `introspection.url`",
                    )
                })?,
        };
        let form = [("token", token), ("token_type_hint", "access_token")];
        let answer = self
            .settings
            .credentials
            .post(&provider.keys.source.client, &url, &form, limits::PROVIDER_CALL_TIME)
            .await?
            .successful()?;
        let members = answer.json()?;
        if !members.get("active").is_some_and(Value::is_boolean) {
            return Err(answer.fault("the answer does not say whether the token is `active`"));
        }
        Ok(Introspected {
            json: Value::Object(members).to_string().into(),
            stale_at: now + clock::seconds(self.settings.cache),
        })
    }
}
