//! Fetches Shared Signals (RFC 8936). Of the replicas on one store, one at a time polls for a tenant.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::Method;
use http::header::{AUTHORIZATION, CONTENT_LANGUAGE, CONTENT_TYPE};
use serde_json::{Map, Value, json};

use super::Gate;
use super::signals::delivery_error;
use crate::base::encoding::bearer;
use crate::base::provider_client::ProviderError;
use crate::base::{clock, limits};
use crate::grant::RecordKey;
use crate::grant::store::{Expect, RecordKind, StoreError};
use crate::refusal::Code;
use crate::sync::log_pace::LogPace;
use crate::tenant::{Poll, PollCredential, Tenant, Transmitter};

/// Between two polls while events come, and so the pace for a transmitter that ignores answers.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

struct Poller<'a> {
    gate: &'a Gate,
    tenant: Arc<Tenant>,
    transmitter: &'a Transmitter,
    poll: &'a Poll,
    /// This process's name in the lease.
    holder: &'a str,
    /// What the next poll reports. If it is lost, the events come again, and change nothing.
    stored: Vec<String>,
    refused: Map<String, Value>,
}

impl Gate {
    /// Never returns. `holder` is the same across reloads, so that they do not cost the lease.
    pub async fn poll_for_signals(&self, holder: &str) {
        let pollers = self.config.tenants.iter().filter_map(|table| {
            let transmitter = table.signals.as_deref()?;
            let (poll, tenant) = (transmitter.poll.as_ref()?, table.tenant(None));
            Some(
                Poller {
                    gate: self,
                    tenant,
                    transmitter,
                    poll,
                    holder,
                    stored: Vec::new(),
                    refused: Map::new(),
                }
                .run(),
            )
        });
        futures_util::future::join_all(pollers).await;
        std::future::pending().await
    }
}

impl Poller<'_> {
    async fn run(mut self) {
        let (counts, mut is_failing) = (&self.gate.signal_counts, false);
        loop {
            if !self.holds_lease().await {
                tokio::time::sleep(self.poll.interval).await;
                continue;
            }
            match self.fetch().await {
                Ok(tokens) => {
                    counts.polls.fetch_add(1, Ordering::Relaxed);
                    if std::mem::take(&mut is_failing) {
                        tracing::info!(
                            tenant = self.tenant.name,
                            "polling for signals works again"
                        );
                    }
                    self.act_on(tokens).await;
                }
                Err(error) => {
                    counts.failed_polls.fetch_add(1, Ordering::Relaxed);
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!(
                            tenant = self.tenant.name,
                            error = error.to_string(),
                            "cannot poll for signals"
                        );
                    }
                }
            }
            let has_answers = !self.stored.is_empty() || !self.refused.is_empty();
            tokio::time::sleep(if has_answers && !is_failing {
                SHORTEST_PAUSE
            } else {
                self.poll.interval
            })
            .await;
        }
    }

    /// While the store is away nobody polls, since nothing could be stored.
    async fn holds_lease(&self) -> bool {
        static WARNINGS: LogPace = LogPace::new();
        self.take_or_renew_lease().await.unwrap_or_else(|error| {
            self.gate.signal_counts.failed_polls.fetch_add(1, Ordering::Relaxed);
            if let Some(skipped) = WARNINGS.next_line() {
                let (tenant, error) = (&self.tenant.name, error.to_string());
                tracing::warn!(tenant, error, skipped, "cannot take the turn to poll for signals");
            }
            false
        })
    }

    async fn take_or_renew_lease(&self) -> Result<bool, StoreError> {
        let (records, id) = (&self.gate.registry.records, format!("signals {}", self.tenant.name));
        let held = records.get::<String>(RecordKind::Lease, &id).await?;
        let expect = match &held {
            Some(lease) if lease.value != self.holder => return Ok(false),
            Some(lease) => Expect::Version(&lease.version),
            None => Expect::Absent,
        };
        let until = clock::now() + clock::seconds(self.poll.interval) + limits::POLL_LEASE_SECONDS;
        let place = RecordKey { kind: RecordKind::Lease, id: &id, owner: "" };
        Ok(records.put(place, &self.holder, until, expect).await?.is_some())
    }

    async fn fetch(&mut self) -> Result<Map<String, Value>, ProviderError> {
        let authorization = match &self.poll.credential {
            PollCredential::Token(token) => bearer(token.reread().expose())
                .ok_or(ProviderError::new("`poll.token` cannot stand in a header"))?,
            PollCredential::Client(client) => client.authorization().await?,
        };
        let mut asked = json!({ "maxEvents": limits::EVENTS_PER_POLL, "returnImmediately": true });
        if !self.stored.is_empty() {
            asked["ack"] = json!(self.stored);
        }
        if !self.refused.is_empty() {
            asked["setErrs"] = json!(self.refused);
        }
        let complete = |request: reqwest::RequestBuilder| {
            let request =
                request.header(CONTENT_TYPE, "application/json").header(CONTENT_LANGUAGE, "en");
            request.header(AUTHORIZATION, authorization).body(asked.to_string())
        };
        let answer = self
            .transmitter
            .keys
            .source
            .client
            .call(Method::POST, &self.poll.url, complete)
            .await?;
        if let (http::StatusCode::UNAUTHORIZED, PollCredential::Client(client)) =
            (answer.status, &self.poll.credential)
        {
            client.forget();
        }
        let answer = answer.successful()?;
        let Some(Value::Object(tokens)) = answer.json()?.remove("sets") else {
            return Err(answer.fault("its answer has no `sets`"));
        };
        (self.stored, self.refused) = Default::default();
        Ok(tokens)
    }

    /// An event that is neither acknowledged nor refused comes again.
    async fn act_on(&mut self, tokens: Map<String, Value>) {
        let mut renewed_at = clock::now();
        for (id, token) in tokens {
            if clock::now() > renewed_at {
                renewed_at = clock::now();
                if !self.holds_lease().await {
                    return;
                }
            }
            match self
                .gate
                .receive_signal(&self.tenant, token.as_str().unwrap_or_default().as_bytes())
                .await
            {
                Ok(()) => self.stored.push(id),
                Err(refusal)
                    if refusal.is_server_error() || refusal.code == Code::TokenNotYetValid => {}
                Err(refusal) => {
                    _ = self.refused.insert(
                        id,
                        json!({ "err": delivery_error(&refusal), "description": refusal.detail }),
                    )
                }
            }
        }
    }
}
