//! The store in Redis or Valkey, which replicas share.

mod cluster;
mod connection;
mod counts;
mod follow;
mod scripts;

pub use connection::RedisSettings;
pub use counts::{SharedCounts, Usage};

use std::sync::Arc;

use async_trait::async_trait;
use redis::{FromRedisValue, Script, ScriptInvocation};

use self::connection::RedisConnection;
use self::follow::Follower;
use super::{Access, Expect, FORMAT_VERSION, Record, RecordKind, Store, StoreError};
use crate::base::clock::{self, NEVER, UnixTime};
use crate::base::encoding::random_id;
use crate::grant::{Revocation, Revocations};

/// A replica that falls further behind reads the whole hash instead.
const STREAM_LENGTH: usize = 10_000;
/// Keeps each script short, since Redis runs nothing beside it.
const BATCH: usize = 500;

/// The store that replicas share.
pub struct Redis {
    connection: RedisConnection,
    prefix: String,
    access: Access,
    follower: Follower,
}

impl Redis {
    pub fn new(settings: &RedisSettings, access: Access) -> Self {
        let prefix = settings.full_prefix();
        let connection = RedisConnection::new(settings, format!("{prefix}:revocations"));
        Self::on(connection, prefix, access)
    }

    fn on(connection: RedisConnection, prefix: String, access: Access) -> Self {
        Self { follower: Follower::new(connection.another()), connection, prefix, access }
    }

    /// Data that was copied into a cluster as it was lies beside the store, and must not be overlooked.
    pub async fn open(settings: &RedisSettings, access: Access) -> Result<Self, StoreError> {
        let (store, written) = (Self::new(settings, access), &settings.prefix);
        if store.prefix == *written || store.exists().await? {
            return Ok(store);
        }
        let key = &format!("{written}:revocations");
        let exists =
            |mut redis| async move { redis::cmd("EXISTS").arg(key).query_async(&mut redis).await };
        if RedisConnection::new(settings, key.clone()).call(exists).await? {
            return Err(store.connection.fault(format!(
                "it holds a store whose keys lie in several slots; rename each `{written}:*` to `{}:*`", store.prefix
            )));
        }
        Ok(store)
    }

    /// What is wrong with the server's persistence and eviction settings.
    pub async fn review(&self) -> Result<Vec<String>, StoreError> {
        const WANTED: [(&str, &[&str], &str); 3] = [
            ("appendonly", &["yes"], "a restart can lose revocations"),
            ("appendfsync", &["always"], "a crash can lose a revocation that was acknowledged"),
            (
                "maxmemory-policy",
                &["noeviction"],
                "it may evict revocations, logins and signing keys",
            ),
        ];
        let mut warnings = Vec::new();
        for (setting, good, risk) in WANTED {
            let ask = |mut redis| async move {
                Ok(redis::cmd("CONFIG")
                    .arg("GET")
                    .arg(setting)
                    .query_async::<Vec<String>>(&mut redis)
                    .await
                    .ok())
            };
            let found = self.connection.call(ask).await?.and_then(|mut pair| pair.pop());
            warnings.extend(match found {
                Some(value) if good.contains(&value.as_str()) => None,
                Some(value) => Some(format!(
                    "Redis has `{setting} {value}`, so {risk}; set `{setting} {}`",
                    good[0]
                )),
                None => Some(format!(
                    "Redis does not tell its `{setting}`; make sure that it is `{}`",
                    good[0]
                )),
            });
        }
        Ok(warnings)
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    fn record_key(&self, kind: RecordKind, id: &str) -> String {
        self.key(&format!("record:{}:{id}", kind.name()))
    }

    fn index_key(&self, kind: RecordKind, owner: Option<&str>) -> String {
        self.key(&format!(
            "index:{}{}",
            kind.name(),
            owner.map(|owner| format!(":{owner}")).unwrap_or_default()
        ))
    }

    fn record_keys(&self, kind: RecordKind, id: &str, owner: &str) -> [String; 3] {
        [self.record_key(kind, id), self.index_key(kind, None), self.index_key(kind, Some(owner))]
    }

    async fn run<T: FromRedisValue>(
        &self,
        script: &Script,
        complete: impl FnOnce(&mut ScriptInvocation<'_>),
    ) -> Result<T, StoreError> {
        let mut invocation = script.prepare_invoke();
        invocation
            .key(&["revocations", "log", "ends"].map(|name| self.key(name)))
            .arg(FORMAT_VERSION)
            .arg(random_id());
        complete(&mut invocation);
        let invocation = &invocation;
        let invoke = |mut redis| async move {
            match invocation.invoke_async(&mut redis).await {
                Err(error) if error.code() == Some("FORMAT") => {
                    Ok(Err(error.detail().unwrap_or_default().to_owned()))
                }
                outcome => outcome.map(Ok),
            }
        };
        self.connection
            .call(invoke)
            .await?
            .map_err(|newer| StoreError::newer_format(self.connection.place(), newer))
    }

    /// Whether Redis lacked any of them.
    async fn widen(&self, revocations: &[Revocation]) -> Result<bool, StoreError> {
        let mut widened = 0;
        for batch in revocations.chunks(BATCH) {
            let with_batch = |call: &mut ScriptInvocation<'_>| {
                call.arg(STREAM_LENGTH).arg(NEVER);
                for revocation in batch {
                    call.arg(&revocation.mark.0[..])
                        .arg(revocation.issued_until)
                        .arg(revocation.keep_until);
                }
            };
            widened += self.run::<usize>(&scripts::APPEND, with_batch).await?;
        }
        Ok(widened > 0)
    }

    async fn records(&self, kind: RecordKind, ids: &[String]) -> Result<Vec<Record>, StoreError> {
        let mut records = Vec::new();
        for batch in ids.chunks(BATCH) {
            let keys: Vec<_> = batch.iter().map(|id| self.record_key(kind, id)).collect();
            let rows: Vec<Vec<redis::Value>> =
                self.run(&scripts::GET, |call| _ = call.key(keys)).await?;
            for row in rows {
                let (id, owner, version, expires_at, sealed) =
                    redis::from_redis_value(redis::Value::Array(row))
                        .map_err(|_| self.connection.fault("a record is damaged"))?;
                records.push(Record { kind, id, owner, version, expires_at, sealed });
            }
        }
        records.retain(|record| record.expires_at > clock::now());
        Ok(records)
    }

    /// `ZRANGEBYSCORE` or `ZCOUNT`, over what has not run out.
    async fn ask_index<T: FromRedisValue>(
        &self,
        command: &str,
        kind: RecordKind,
        owner: Option<&str>,
    ) -> Result<T, StoreError> {
        let mut command = redis::cmd(command);
        command.arg(self.index_key(kind, owner)).arg(clock::now() + 1).arg("+inf");
        let command = &command;
        self.connection.call(|mut redis| async move { command.query_async(&mut redis).await }).await
    }
}

#[async_trait]
impl Store for Redis {
    async fn exists(&self) -> Result<bool, StoreError> {
        self.run(&scripts::EXISTS, |_| {}).await
    }

    fn shared_counts(&self) -> Option<SharedCounts> {
        Some(SharedCounts::beside(self))
    }

    async fn append(&self, revocations: &[Revocation]) -> Result<(), StoreError> {
        self.widen(revocations).await?;
        self.follower.confirm_later(revocations);
        Ok(())
    }

    async fn catch_up(&self, memory: &Arc<Revocations>) -> Result<(), StoreError> {
        self.follower.catch_up(self, memory).await
    }

    async fn wait_for_changes(&self) {
        self.follower.wait_for_changes(self).await;
    }

    async fn get(&self, kind: RecordKind, id: &str) -> Result<Option<Record>, StoreError> {
        // A record copied to another's key still names itself.
        Ok(self.records(kind, &[id.to_owned()]).await?.pop().filter(|record| record.id == id))
    }

    async fn put(&self, record: Record, expect: Expect<'_>) -> Result<bool, StoreError> {
        let Record { kind, id, owner, version, expires_at, sealed } = record;
        self.run(&scripts::PUT, |call| {
            call.key(&self.record_keys(kind, &id, &owner)).arg(clock::now());
            call.arg(expect.version().is_some()).arg(expect.version().unwrap_or_default());
            call.arg(&id).arg(&owner).arg(version).arg(expires_at).arg(sealed).arg(NEVER);
        })
        .await
    }

    async fn delete(&self, kind: RecordKind, id: &str) -> Result<bool, StoreError> {
        let Some(record) = self.get(kind, id).await? else { return Ok(false) };
        self.run(&scripts::DELETE, |call| {
            _ = call.key(&self.record_keys(kind, id, &record.owner)).arg(id)
        })
        .await
    }

    async fn list(&self, kind: RecordKind, owner: Option<&str>) -> Result<Vec<Record>, StoreError> {
        let ids: Vec<String> = self.ask_index("ZRANGEBYSCORE", kind, owner).await?;
        let mut records = self.records(kind, &ids).await?;
        records.retain(|record| owner.is_none_or(|owner| record.owner == owner));
        Ok(records)
    }

    async fn count(&self, kind: RecordKind, owner: &str) -> Result<usize, StoreError> {
        self.ask_index("ZCOUNT", kind, Some(owner)).await
    }

    /// Records run out by Redis's own expiry.
    async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        while self.run::<usize>(&scripts::SWEEP, |call| _ = call.arg(now)).await? > 0 {}
        // The first release gives the signing keys an expiry, also while it runs beside this one.
        let kind = RecordKind::SigningKeys;
        for id in self.ask_index::<Vec<String>>("ZRANGEBYSCORE", kind, None).await? {
            self.run::<()>(&scripts::PERSIST, |call| {
                _ = call.key(&self.record_keys(kind, &id, ""))
            })
            .await?;
        }
        Ok(())
    }
}
