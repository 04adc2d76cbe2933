//! Follows the stream of revocations. The last entry that was read must still be there; if not, the
//! stream was trimmed, or Redis is empty or older, and the two sides exchange all that they have.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::connection::RedisConnection;
use super::{Redis, scripts};
use crate::base::clock;
use crate::grant::store::{Access, StoreError};
use crate::grant::{Mark, Revocation, Revocations};
use crate::sync::locks::lock;

const BLOCK_MILLISECONDS: u64 = 500;
const ASK_FOR_MASTER_EVERY: Duration = Duration::from_secs(1);

/// Reads the revocations that any replica adds to Redis.
pub struct Follower {
    /// For the blocking read, which would hold up other commands.
    connection: RedisConnection,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    position: Option<Position>,
    /// Appended here and not yet passed in the stream. A failover could lose them unnoticed.
    unconfirmed: Vec<Revocation>,
    master_asked_at: Option<Instant>,
}

/// An entry's id and its random tag: after a failover another entry could have the same id.
#[derive(Clone, PartialEq)]
struct Position(String, Vec<u8>);

/// An id, then `tag` and its value, then marks and their values.
type Entry = (String, Vec<Vec<u8>>);

impl Follower {
    pub fn new(connection: RedisConnection) -> Self {
        Self { connection, state: Mutex::default() }
    }

    pub fn confirm_later(&self, revocations: &[Revocation]) {
        self.state().unconfirmed.extend(revocations);
    }

    pub async fn catch_up(
        &self,
        redis: &Redis,
        memory: &Arc<Revocations>,
    ) -> Result<(), StoreError> {
        if redis.access != Access::Create {
            return scan(redis, |stored| memory.apply(stored)).await;
        }
        let unconfirmed = self.state().unconfirmed.clone();
        while !self.read_on(redis, memory).await? {
            memory.set_catching_up(true);
            self.exchange_all(redis, memory).await?;
        }
        memory.set_catching_up(false);
        if !redis.widen(&unconfirmed).await? {
            self.state().unconfirmed.drain(..unconfirmed.len());
        }
        Ok(())
    }

    pub async fn wait_for_changes(&self, redis: &Redis) {
        let (position, asked_at) = {
            let state = self.state();
            (state.position.clone(), state.master_asked_at)
        };
        if asked_at.is_none_or(|at| at.elapsed() >= ASK_FOR_MASTER_EVERY) {
            self.state().master_asked_at = Some(Instant::now());
            if redis.connection.has_moved().await {
                redis.connection.close();
                return self.connection.close();
            }
        }
        let Some(Position(id, _)) = position else { return };
        let mut wait = redis::cmd("XREAD");
        wait.arg("COUNT")
            .arg(1)
            .arg("BLOCK")
            .arg(BLOCK_MILLISECONDS)
            .arg("STREAMS")
            .arg(redis.key("log"))
            .arg(id);
        let wait = &wait;
        if self
            .connection
            .call(|mut redis| async move { wait.exec_async(&mut redis).await })
            .await
            .is_err()
        {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Reads to the stream's end. False if it does not continue from the last entry that was read.
    async fn read_on(&self, redis: &Redis, memory: &Revocations) -> Result<bool, StoreError> {
        loop {
            let Some(position) = self.state().position.clone() else { return Ok(false) };
            let entries =
                entries(redis, redis.run(&scripts::FROM, |call| _ = call.arg(&position.0)).await?)?;
            let [first, new @ ..] = &entries[..] else { return Ok(false) };
            if position_of(first) != position {
                return Ok(false);
            }
            let Some(last) = new.last() else { return Ok(true) };
            for (_, fields) in new {
                memory.apply(revocations(redis, fields)?);
            }
            self.state().position = Some(position_of(last));
        }
    }

    async fn exchange_all(
        &self,
        redis: &Redis,
        memory: &Arc<Revocations>,
    ) -> Result<(), StoreError> {
        // The position comes first, so that what is added during the scan is read from the stream.
        let tail = entries(redis, redis.run(&scripts::TAIL, |_| {}).await?)?;
        let (held, now) = (memory.clone(), clock::now());
        let collect = move || {
            held.all().filter(|held| held.keep_until >= now).map(|held| (held.mark, held)).collect()
        };
        let mut missing: HashMap<Mark, Revocation> = tokio::task::spawn_blocking(collect)
            .await
            .map_err(|error| redis.connection.fault(error))?;

        scan(redis, |stored| {
            for stored in &stored {
                if missing.get(&stored.mark).is_some_and(|held| stored.includes(held)) {
                    missing.remove(&stored.mark);
                }
            }
            memory.apply(stored);
        })
        .await?;
        if !missing.is_empty() {
            tracing::warn!(count = missing.len(), "Redis has lost revocations; writing them back");
            redis.widen(&missing.into_values().collect::<Vec<_>>()).await?;
        }
        self.state().position = tail.first().map(position_of);
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

async fn scan(redis: &Redis, mut take: impl FnMut(Vec<Revocation>)) -> Result<(), StoreError> {
    let mut cursor = "0".to_owned();
    loop {
        let (next, fields): (String, Vec<Vec<u8>>) =
            redis.run(&scripts::SCAN, |call| _ = call.arg(&cursor)).await?;
        take(revocations(redis, &fields)?);
        if next == "0" {
            return Ok(());
        }
        cursor = next;
    }
}

fn entries(redis: &Redis, values: Vec<redis::Value>) -> Result<Vec<Entry>, StoreError> {
    values
        .into_iter()
        .map(|value| {
            redis::from_redis_value(value)
                .map_err(|_| redis.connection.fault("its stream is damaged"))
        })
        .collect()
}

fn position_of((id, fields): &Entry) -> Position {
    Position(id.clone(), fields.get(1).cloned().unwrap_or_default())
}

/// From names and values in turn. A name that is too short for a mark is `format` or `tag`.
fn revocations(redis: &Redis, fields: &[Vec<u8>]) -> Result<Vec<Revocation>, StoreError> {
    let marked = fields
        .as_chunks()
        .0
        .iter()
        .filter_map(|[name, value]| Some((Mark(name[..].try_into().ok()?), value)));
    let read = |(mark, value): (Mark, &Vec<u8>)| {
        let (issued_until, keep_until) = std::str::from_utf8(value).ok()?.split_once(' ')?;
        Some(Revocation {
            mark,
            issued_until: issued_until.parse().ok()?,
            keep_until: keep_until.parse().ok()?,
        })
    };
    marked
        .map(read)
        .collect::<Option<_>>()
        .ok_or_else(|| redis.connection.fault("a revocation is damaged"))
}
