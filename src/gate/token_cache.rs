//! What is kept for each token, by its digest. Only verified tokens enter, so a flood of bad ones
//! pushes nothing out. A token must come again to stay, so those made for one call take little memory.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use crate::base::encoding::Digest;
use crate::base::limits;
use crate::sync::locks::lock;

/// Verified tokens by their digest, limited by the memory that they take.
pub struct TokenCache<T> {
    entries: Cache<Digest, Arc<T>, ByBytes>,
    /// The latest tokens that were seen for the first time, oldest first.
    seen_once: Mutex<VecDeque<Digest>>,
    /// Each holds 16 bits of the last four digests that fell on it. A mix-up here only decides how
    /// long an entry stays.
    seen: Box<[AtomicU64]>,
}

/// What the token cache needs to know of a value.
pub trait Entry {
    fn bytes(&self) -> u32;
    /// Whether it was ever taken from the cache.
    fn was_reused(&self) -> &AtomicBool;
}

#[derive(Clone)]
struct ByBytes;

const USUAL_ENTRY_BYTES: u64 = 2560;
/// An entry must fit into the hot part of one shard, even with a thousand groups.
const SMALLEST_SHARD_BYTES: u64 = 4 << 20;
const MOST_SHARDS: u64 = 256;

impl<T: Entry> TokenCache<T> {
    #[expect(
        clippy::expect_used,
        reason = "both capacities are set, and the shares are within 0 to 1"
    )]
    pub fn new(bytes: u64) -> Self {
        let entries = (bytes / USUAL_ENTRY_BYTES).clamp(1, 1 << 24) as usize;
        let options = OptionsBuilder::new()
            .weight_capacity(bytes)
            .estimated_items_capacity(entries)
            // Tokens expire, so those that were much used must soon give way to a whole new lot.
            .hot_allocation(0.1)
            .ghost_allocation(1.0)
            .shards((bytes / SMALLEST_SHARD_BYTES).clamp(1, MOST_SHARDS) as usize)
            .build()
            .expect("valid options");
        Self {
            entries: Cache::with_options(
                options,
                ByBytes,
                DefaultHashBuilder::default(),
                DefaultLifecycle::default(),
            ),
            seen_once: Mutex::default(),
            seen: (0..2 * entries).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub fn get(&self, digest: &Digest) -> Option<Arc<T>> {
        let entry = self.entries.get(digest)?;
        if !entry.was_reused().load(Ordering::Relaxed) {
            entry.was_reused().store(true, Ordering::Relaxed);
        }
        Some(entry)
    }

    pub fn insert(&self, digest: Digest, entry: Arc<T>) {
        self.entries.insert(digest, entry);
        if self.is_first_sight(&digest)
            && let Some(oldest) = self.queue(digest)
        {
            self.entries.remove_if(&oldest, |entry| !entry.was_reused().load(Ordering::Relaxed));
        }
    }

    pub fn remove(&self, digest: &Digest) {
        self.entries.remove(digest);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    fn is_first_sight(&self, &[a, b, c, d, e, f, ..]: &Digest) -> bool {
        let place = &self.seen[u32::from_le_bytes([a, b, c, d]) as usize % self.seen.len()];
        let (fingerprints, fingerprint) =
            (place.load(Ordering::Relaxed), u16::from_le_bytes([e, f]));
        let is_first = (0..4).all(|age| (fingerprints >> (16 * age)) as u16 != fingerprint);
        if is_first {
            place.store(fingerprints << 16 | u64::from(fingerprint), Ordering::Relaxed);
        }
        is_first
    }

    /// Gives the oldest digest if the queue was full.
    fn queue(&self, digest: Digest) -> Option<Digest> {
        let mut seen_once = lock(&self.seen_once);
        let is_full = seen_once.len() == limits::NEW_TOKENS_KEPT;
        let oldest = is_full.then(|| seen_once.pop_front()).flatten();
        seen_once.push_back(digest);
        oldest
    }
}

impl<T: Entry> Weighter<Digest, Arc<T>> for ByBytes {
    fn weight(&self, _: &Digest, entry: &Arc<T>) -> u64 {
        entry.bytes().into()
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::base::encoding::sha256;

    impl Entry for AtomicBool {
        fn bytes(&self) -> u32 {
            USUAL_ENTRY_BYTES as u32
        }

        fn was_reused(&self) -> &AtomicBool {
            self
        }
    }

    fn misses(cache: &TokenCache<AtomicBool>, tokens: Range<u32>) -> usize {
        let digests = tokens.map(|token| sha256(&token.to_le_bytes()));
        let missing = digests.filter(|digest| cache.get(digest).is_none());
        missing.map(|digest| cache.insert(digest, Arc::default())).count()
    }

    #[test]
    fn tokens_that_come_in_turn_are_all_kept_and_replace_those_that_stopped_coming() {
        // Room for 26,214.
        let cache = TokenCache::new(64 << 20);
        for tokens in [0..23_000, 100_000..123_000, 200_000..223_000] {
            let rounds = [(); 5].map(|()| misses(&cache, tokens.clone()));
            assert!(rounds[0] == 23_000 && rounds[4] < 230, "{rounds:?}");
        }
    }
}
