//! The revocations in memory, which is all that a request reads.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

use tokio::sync::watch;

use super::{Lineage, Mark};
use crate::base::clock::{NEVER, UnixTime};
use crate::base::limits;
use crate::sync::locks;

/// Refuses the credentials with one mark that were issued up to some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revocation {
    pub mark: Mark,
    /// Credentials with the mark are refused if they were issued up to this second.
    pub issued_until: UnixTime,
    pub keep_until: UnixTime,
}

/// `issued_until` and `keep_until` by mark. A tree grows by small steps; a hash table would double,
/// pause its readers meanwhile, and leave half as much memory again behind.
type Shard = RwLock<BTreeMap<u128, (UnixTime, UnixTime)>>;

/// This replica's copy of the revocations in force, which requests are checked against.
pub struct Revocations {
    /// By a mark's first byte.
    shards: [Shard; 256],
    /// Counts changes, so that a caller found clear need not be looked up until the next one.
    epoch: AtomicU64,
    changed: watch::Sender<()>,
    /// Past this, too much may have been missed for the entries to be relied on.
    current_until: AtomicI64,
    /// The whole store is being read again.
    catching_up: AtomicBool,
}

impl Revocation {
    /// For a thing with an end of its own: a token or a grant.
    pub fn until_expiry(mark: Mark, expires_at: UnixTime) -> Self {
        Self {
            mark,
            issued_until: NEVER,
            keep_until: (expires_at + limits::CLOCK_SKEW_SECONDS).min(NEVER),
        }
    }

    /// Kept for good, unless something bounds the life of the credentials that it covers.
    pub fn of_all_issued_until(
        mark: Mark,
        issued_until: UnixTime,
        longest_life: Option<i64>,
    ) -> Self {
        Self {
            issued_until,
            ..Self::until_expiry(mark, longest_life.map_or(NEVER, |life| issued_until + life))
        }
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.issued_until >= other.issued_until && self.keep_until >= other.keep_until
    }
}

impl Revocations {
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    pub fn cover(&self, lineage: &Lineage) -> bool {
        lineage.marks().any(|(mark, issued_at)| {
            self.issued_until(mark).is_some_and(|until| issued_at <= until)
        })
    }

    /// The latest cut-off among the revocations of its marks, whether or not they cover it. That of a
    /// single token or grant has none.
    pub fn latest_for(&self, lineage: &Lineage) -> Option<UnixTime> {
        lineage
            .marks()
            .filter_map(|(mark, _)| self.issued_until(mark))
            .filter(|until| *until != NEVER)
            .max()
    }

    /// Revocations only ever widen, so they can be applied in any order and any number of times.
    pub fn apply(&self, revocations: impl IntoIterator<Item = Revocation>) {
        let mut changed = false;
        for Revocation { mark, issued_until, keep_until } in revocations {
            let (shard, key) = self.place_of(mark);
            match locks::write(shard).entry(key) {
                Entry::Occupied(mut entry) => {
                    let known = *entry.get();
                    changed |= issued_until > known.0;
                    entry.insert((known.0.max(issued_until), known.1.max(keep_until)));
                }
                Entry::Vacant(entry) => {
                    changed = true;
                    entry.insert((issued_until, keep_until));
                }
            }
        }
        if changed {
            self.epoch.fetch_add(1, Ordering::Release);
            self.changed.send_replace(());
        }
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn are_current(&self, now: UnixTime) -> bool {
        now <= self.current_until()
    }

    pub fn confirm_current_until(&self, until: UnixTime) {
        self.current_until.store(until, Ordering::Release);
    }

    pub fn current_until(&self) -> UnixTime {
        self.current_until.load(Ordering::Acquire)
    }

    pub fn are_catching_up(&self) -> bool {
        self.catching_up.load(Ordering::Acquire)
    }

    pub fn set_catching_up(&self, catching_up: bool) {
        self.catching_up.store(catching_up, Ordering::Release);
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.issued_until(mark).is_some()
    }

    /// Whether applying this one would change nothing.
    pub fn already_hold(&self, revocation: &Revocation) -> bool {
        let (shard, key) = self.place_of(revocation.mark);
        locks::read(shard).get(&key).is_some_and(|&(issued_until, keep_until)| {
            Revocation { issued_until, keep_until, ..*revocation }.includes(revocation)
        })
    }

    pub fn sweep(&self, now: UnixTime) {
        for shard in &self.shards {
            locks::write(shard).retain(|_, (_, keep_until)| *keep_until >= now);
        }
    }

    pub fn count(&self) -> usize {
        self.shards.iter().map(|shard| locks::read(shard).len()).sum()
    }

    pub fn all(&self) -> impl Iterator<Item = Revocation> {
        let entries = self.shards.iter().flat_map(|shard| locks::read(shard).clone());
        entries.map(|(key, (issued_until, keep_until))| Revocation {
            mark: Mark(key.to_be_bytes()),
            issued_until,
            keep_until,
        })
    }

    pub fn issued_until(&self, mark: Mark) -> Option<UnixTime> {
        let (shard, key) = self.place_of(mark);
        locks::read(shard).get(&key).map(|(issued_until, _)| *issued_until)
    }

    fn place_of(&self, Mark(bytes): Mark) -> (&Shard, u128) {
        (&self.shards[usize::from(bytes[0])], u128::from_be_bytes(bytes))
    }
}

impl Default for Revocations {
    fn default() -> Self {
        let (changed, current_until, catching_up) = Default::default();
        let shards = std::array::from_fn(|_| Shard::default());
        Self { shards, epoch: AtomicU64::new(1), changed, current_until, catching_up }
    }
}
