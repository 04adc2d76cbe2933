//! The counts of rate limits in Redis. Losing them loses nothing but counts.

use super::{Redis, scripts};
use crate::base::limits;
use crate::grant::store::{Access, StoreError};

/// Where replicas add up their requests, on a connection that holds up no revocation.
pub struct SharedCounts(Redis);

/// One replica's latest requests under one key of one limit.
pub struct Usage {
    pub limit: u64,
    pub key: u64,
    /// Since the first of them.
    pub age_micros: u64,
    /// The time in which they are refilled.
    pub cost_micros: u64,
}

/// The time until a key's quota is whole again, by all replicas' requests.
pub struct Debt {
    pub limit: u64,
    pub key: u64,
    pub micros: u64,
}

impl SharedCounts {
    /// The most that one call takes or gives.
    pub const BATCH: usize = super::BATCH;

    pub(super) fn beside(store: &Redis) -> Self {
        Self(Redis::on(store.connection.another(), store.prefix.clone(), Access::Write))
    }

    pub async fn add(&self, usage: impl Iterator<Item = Usage>) -> Result<(), StoreError> {
        let with_usage = |call: &mut redis::ScriptInvocation<'_>| {
            call.key(&self.keys()).arg(limits::SHARED_RATE_KEYS);
            for Usage { limit, key, age_micros, cost_micros } in usage {
                call.arg([limit.to_be_bytes(), key.to_be_bytes()].as_flattened())
                    .arg(age_micros)
                    .arg(cost_micros);
            }
        };
        self.0.run(&scripts::ADD_USAGE, with_usage).await
    }

    /// Moves the cursor past what it gives. From 0, it comes to give all.
    pub async fn changed_since(&self, cursor: &mut u64) -> Result<Vec<Debt>, StoreError> {
        let from = *cursor;
        let (next, names, debts): (u64, Vec<Vec<u8>>, Vec<u64>) = self
            .0
            .run(&scripts::CHANGED_DEBTS, |call| {
                _ = call.key(&self.keys()).arg(from).arg(Self::BATCH)
            })
            .await?;
        *cursor = next;
        let debt = |(name, micros): (Vec<u8>, u64)| {
            let ([limit, key], []) = name.as_chunks() else { return None };
            Some(Debt { limit: u64::from_be_bytes(*limit), key: u64::from_be_bytes(*key), micros })
        };
        Ok(names.into_iter().zip(debts).filter_map(debt).collect())
    }

    fn keys(&self) -> [String; 2] {
        ["rates", "rates:changed"].map(|name| self.0.key(name))
    }
}
