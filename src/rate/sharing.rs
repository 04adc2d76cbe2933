//! Replicas tell each other their counts in the background, so that no request waits for Redis.

use std::collections::HashMap;

use super::counters::{self, Counters, Key};
use super::limits::{RateLimit, RateLimits};
use crate::base::limits;
use crate::grant::store::{SharedCounts, StoreError, Usage};

/// By the number that each limit has in Redis.
type ById<'a> = HashMap<u64, &'a Counters>;

impl RateLimits {
    /// Never returns.
    pub async fn share(&self, store: Option<&SharedCounts>) {
        let Some(store) = store.filter(|_| !self.0.is_empty()) else {
            return std::future::pending().await;
        };
        let by_id: ById<'_> =
            self.0.iter().map(|limiter| (id_of(&limiter.limit), &*limiter.counters)).collect();
        let (mut cursor, mut is_failing) = (0, false);
        loop {
            match exchange(store, &by_id, &mut cursor).await {
                Ok(()) if is_failing => {
                    tracing::info!("rate limits are shared again");
                    is_failing = false;
                }
                Err(error) if !is_failing => {
                    tracing::warn!(
                        error = error.to_string(),
                        "cannot share rate limits, so each replica counts alone"
                    );
                    is_failing = true;
                }
                _ => {}
            }
            tokio::time::sleep(limits::RATE_SHARING_PAUSE).await;
        }
    }
}

/// What fails to be sent stays counted here alone. Sent later, a long outage would lock users out after it.
async fn exchange(
    store: &SharedCounts,
    by_id: &ById<'_>,
    cursor: &mut u64,
) -> Result<(), StoreError> {
    let mut unsent = Vec::new();
    for (id, counters) in by_id {
        unsent.extend(counters.take_unsent(counters::now()).map(|(key, uses)| (*id, key, uses)));
    }
    for batch in unsent.chunks(SharedCounts::BATCH) {
        let now = counters::now();
        let usage = batch.iter().map(|(limit, key, uses)| Usage {
            limit: *limit,
            key: key.0,
            age_micros: now.saturating_sub(uses.since) / 1000,
            cost_micros: uses.cost / 1000,
        });
        store.add(usage).await?;
    }
    for _ in 0..limits::SHARED_RATE_KEYS / SharedCounts::BATCH {
        let (debts, now) = (store.changed_since(cursor).await?, counters::now());
        for debt in &debts {
            if let Some(counters) = by_id.get(&debt.limit) {
                counters.merge(Key(debt.key), debt.micros.min(u64::MAX >> 12) * 1000, now);
            }
        }
        if debts.len() < SharedCounts::BATCH {
            break;
        }
    }
    Ok(())
}

/// A debt is a time, and so means nothing under another quota.
fn id_of(limit: &RateLimit) -> u64 {
    Key::of(&[limit.name.as_bytes(), &[limit.per as u8], &limit.quota.interval().to_be_bytes()]).0
}
