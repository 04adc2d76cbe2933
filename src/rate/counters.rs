//! How much of one quota each key has used, by the generic cell rate algorithm: all that is kept of a
//! key is the time at which its quota is whole again.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::{LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;

use crate::base::encoding::sha256_of_parts;
use crate::base::limits;
use crate::sync::locks::lock;

const SHARDS: usize = 16;
const SHARD_KEYS: usize = limits::RATE_KEYS / SHARDS;
const FEWEST_KEYS_TO_SWEEP: usize = 56;
/// Uses that had to wait longer, for a Redis that stalled, would be taken for a burst.
const LONGEST_UNSENT: Nanos = 2_000_000_000;

/// Nanoseconds, as a span or since the process began to count.
pub type Nanos = u64;

/// Whose requests are counted together. It is the same on every replica.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

/// So many requests at once, refilled evenly over a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Quota {
    pub requests: u64,
    pub every: Duration,
}

/// The counts of one quota, which all workers share.
pub struct Counters {
    pub quota: Quota,
    /// Whether other replicas are to be told of each use.
    is_shared: bool,
    shards: [Mutex<Shard>; SHARDS],
    shard_picker: RandomState,
}

/// Uses of one key that other replicas have not been told of.
pub struct Unsent {
    pub since: Nanos,
    pub cost: Nanos,
}

/// A request that a quota has no room for.
#[derive(Debug, PartialEq)]
pub struct NoRoom {
    pub wait: Nanos,
}

#[derive(Default)]
struct Shard {
    whole_at: HashMap<Key, Nanos>,
    /// Stands for every key that is not in the map. It is at least what any dropped key had.
    others_whole_at: Nanos,
    sweep_at_count: usize,
    unsent: HashMap<Key, Unsent>,
}

pub fn now() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as Nanos
}

pub fn whole_seconds(time: Nanos) -> u64 {
    time.div_ceil(1_000_000_000)
}

impl Key {
    pub fn of(parts: &[&[u8]]) -> Self {
        let digest = sha256_of_parts(parts.iter().copied());
        Self(u64::from_be_bytes(digest.first_chunk().copied().unwrap_or_default()))
    }

    /// One IPv6 subscriber has a whole /64.
    pub fn of_address(address: IpAddr, purpose: &str) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::of(&[purpose.as_bytes(), &address.octets()]),
            IpAddr::V6(address) => Self::of(&[purpose.as_bytes(), &address.octets()[..8]]),
        }
    }
}

impl Quota {
    /// The time in which one request is refilled.
    pub fn interval(self) -> Nanos {
        (self.every.as_nanos() as Nanos / self.requests).max(1)
    }

    /// What a key owes after one more request, if that fits.
    fn with_one_more(self, owed: Nanos) -> Result<Nanos, NoRoom> {
        let owed = owed + self.interval();
        if owed > self.window() { Err(NoRoom { wait: owed - self.window() }) } else { Ok(owed) }
    }

    /// The most that a key may owe.
    pub fn window(self) -> Nanos {
        self.interval() * self.requests
    }
}

impl Counters {
    pub fn new(quota: Quota, is_shared: bool) -> Self {
        Self { quota, is_shared, shards: Default::default(), shard_picker: RandomState::default() }
    }

    /// For a quota that has changed. Each key has used as many requests as before, and at most all.
    pub fn with_quota(&self, quota: Quota, now: Nanos) -> Self {
        let convert = |whole_at: Nanos| {
            let owed = u128::from(whole_at.saturating_sub(now)) * u128::from(quota.interval())
                / u128::from(self.quota.interval());
            now + owed.min(quota.window().into()) as Nanos
        };
        let shards = self.shards.each_ref().map(|shard| {
            let shard = lock(shard);
            Mutex::new(Shard {
                whole_at: shard.whole_at.iter().map(|(key, at)| (*key, convert(*at))).collect(),
                others_whole_at: convert(shard.others_whole_at),
                ..Shard::default()
            })
        });
        Self { quota, is_shared: self.is_shared, shards, shard_picker: self.shard_picker.clone() }
    }

    /// Counts one request if there is room, and gives the time until the quota is whole.
    pub fn take(&self, key: Key, now: Nanos) -> Result<Nanos, NoRoom> {
        let (mut shard, cost) = (self.shard(key), self.quota.interval());
        let owed = self.quota.with_one_more(shard.owed(key, now))?;
        shard.set(key, now + owed, now);
        if self.is_shared && shard.unsent.len() < SHARD_KEYS {
            shard.unsent.entry(key).or_insert(Unsent { since: now, cost: 0 }).cost += cost;
        }
        Ok(owed)
    }

    /// For a request that another limit then refused.
    pub fn give_back(&self, key: Key) {
        let (mut shard, cost) = (self.shard(key), self.quota.interval());
        shard.whole_at.entry(key).and_modify(|at| *at = at.saturating_sub(cost));
        shard.unsent.entry(key).and_modify(|unsent| unsent.cost = unsent.cost.saturating_sub(cost));
    }

    /// Whether `take` would succeed. It takes nothing.
    pub fn check(&self, key: Key, now: Nanos) -> Result<(), NoRoom> {
        self.quota.with_one_more(self.shard(key).owed(key, now)).map(drop)
    }

    pub fn take_unsent(&self, now: Nanos) -> impl Iterator<Item = (Key, Unsent)> {
        let all = self.shards.iter().flat_map(|shard| std::mem::take(&mut lock(shard).unsent));
        all.filter(move |(_, unsent)| unsent.is_recent(now))
    }

    /// `owed` is what the key owes by all that the replicas have sent.
    pub fn merge(&self, key: Key, owed: Nanos, now: Nanos) {
        let mut shard = self.shard(key);
        let owed = owed
            + shard
                .unsent
                .get(&key)
                .filter(|unsent| unsent.is_recent(now))
                .map_or(0, |unsent| unsent.cost);
        if owed > shard.owed(key, now) {
            shard.set(key, now + owed, now);
        }
    }

    pub fn key_count(&self) -> usize {
        self.shards.iter().map(|shard| lock(shard).whole_at.len()).sum()
    }

    fn shard(&self, key: Key) -> MutexGuard<'_, Shard> {
        lock(&self.shards[self.shard_picker.hash_one(key) as usize % SHARDS])
    }
}

impl Unsent {
    fn is_recent(&self, now: Nanos) -> bool {
        now <= self.since + LONGEST_UNSENT
    }
}

impl Shard {
    fn owed(&self, key: Key, now: Nanos) -> Nanos {
        self.whole_at.get(&key).unwrap_or(&self.others_whole_at).saturating_sub(now)
    }

    fn set(&mut self, key: Key, whole_at: Nanos, now: Nanos) {
        self.whole_at.insert(key, whole_at);
        if self.whole_at.len() >= self.sweep_at_count {
            self.sweep(now);
        }
    }

    /// Drops the keys that owe nothing and, if too many are left, the quarter that owes the least.
    fn sweep(&mut self, now: Nanos) {
        let mut times: Vec<_> = self.whole_at.values().copied().filter(|at| *at > now).collect();
        // With a quarter free, the next sweep is far off.
        if times.len() > SHARD_KEYS * 3 / 4 && self.whole_at.len() >= SHARD_KEYS {
            let quarter = times.len() / 4;
            self.others_whole_at = self.others_whole_at.max(*times.select_nth_unstable(quarter).1);
        }
        // A new map, since one with many removed entries would grow.
        let latest_dropped = self.others_whole_at.max(now);
        self.whole_at = self.whole_at.drain().filter(|(_, at)| *at > latest_dropped).collect();
        self.sweep_at_count = (2 * self.whole_at.len()).clamp(FEWEST_KEYS_TO_SWEEP, SHARD_KEYS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Nanos = 1_000_000_000;

    fn counters(requests: u64, seconds: u64) -> Counters {
        Counters::new(Quota { requests, every: Duration::from_secs(seconds) }, false)
    }

    fn taken(counters: &Counters, key: u64, now: Nanos) -> usize {
        (0..1000).filter(|_| counters.take(Key(key), now).is_ok()).count()
    }

    #[test]
    fn all_of_a_quota_may_be_used_at_once_and_it_refills_evenly() {
        let counters = counters(7, 70);
        assert_eq!(taken(&counters, 1, 0), 7);
        assert_eq!(counters.take(Key(1), SECOND), Err(NoRoom { wait: 9 * SECOND }));
        assert_eq!([25, 30, 999].map(|seconds| taken(&counters, 1, seconds * SECOND)), [2, 1, 7]);
    }

    #[test]
    fn a_changed_quota_keeps_what_was_used() {
        let used = counters(10, 3600);
        assert_eq!(taken(&used, 1, 0), 10);
        let with = |requests| used.with_quota(Quota { requests, ..used.quota }, 0);
        assert_eq!([100, 5].map(|requests| taken(&with(requests), 1, 0)), [90, 0]);
        assert_eq!(taken(&with(5), 1, 720 * SECOND), 1);
    }

    #[test]
    fn a_million_keys_take_bounded_memory_and_free_nobody() {
        let counters = counters(10, 3600);
        assert_eq!(taken(&counters, 0, 0), 10);
        (1..=1_200_000).for_each(|key| _ = counters.take(Key(key), key).unwrap());
        let room: usize = counters.shards.iter().map(|shard| lock(shard).whole_at.capacity()).sum();
        assert!(room <= limits::RATE_KEYS, "{room}");
        assert_eq!(taken(&counters, 0, SECOND), 0);
        for key in (1..=1_200_000).step_by(9973) {
            assert!((8..=9).contains(&taken(&counters, key, SECOND)));
        }
    }

    #[test]
    fn uses_that_waited_out_a_stall_are_not_taken_for_a_burst() {
        let counters = Counters::new(counters(10, 1).quota, true);
        (0..30).for_each(|tenth| _ = counters.take(Key(1), tenth * SECOND / 10).unwrap());
        counters.merge(Key(1), SECOND / 2, 3 * SECOND);
        assert_eq!(taken(&counters, 1, 3 * SECOND), 5);
        assert_eq!(counters.take_unsent(3 * SECOND).count(), 0);
    }

    #[test]
    fn addresses_count_by_subscriber() {
        let key = |address: &str| Key::of_address(address.parse().unwrap(), "").0;
        assert_eq!(key("2001:db8:0:1::1"), key("2001:db8:0:1:ffff::2"));
        assert_ne!(key("2001:db8:0:1::1"), key("2001:db8:0:2::1"));
        assert_eq!(key("::ffff:192.0.2.1"), key("192.0.2.1"));
        assert_ne!(key("::ffff:192.0.2.1"), key("::ffff:192.0.2.2"));
    }
}
