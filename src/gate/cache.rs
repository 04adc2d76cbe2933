//! Callers by their token's digest. Only verified tokens enter, so a flood of bad ones pushes
//! nothing out. A token must come again to stay, so those that are made for one call take little
//! memory.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::Caller;
use crate::encoding::Digest;
use crate::limits;

pub struct Callers {
    entries: Cache<Digest, Arc<Caller>, ByBytes>,
    /// The tokens that were last seen for the first time, oldest first.
    newcomers: Mutex<VecDeque<Digest>>,
    /// A piece of each digest that was seen. A mix-up here only decides how long an entry stays.
    seen: Box<[AtomicU32]>,
}

/// Whether a caller was ever taken from the cache.
#[derive(Default)]
pub struct Returned(AtomicBool);

#[derive(Clone)]
struct ByBytes;

const USUAL_CALLER_BYTES: u64 = 2560;
/// A caller must fit into one shard, even with a token full of groups.
const SMALLEST_SHARD_BYTES: u64 = 4 << 20;
const MOST_SHARDS: u64 = 256;
const SEEN_PER_CALLER: usize = 4;

impl Callers {
    #[expect(clippy::expect_used, reason = "both capacities are set, and the rest are defaults")]
    pub fn new(bytes: u64) -> Self {
        let callers = (bytes / USUAL_CALLER_BYTES).clamp(1, 1 << 24) as usize;
        let options = OptionsBuilder::new()
            .weight_capacity(bytes)
            .estimated_items_capacity(callers)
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
            newcomers: Mutex::default(),
            seen: (0..SEEN_PER_CALLER * callers).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    pub fn get(&self, digest: &Digest) -> Option<Arc<Caller>> {
        let caller = self.entries.get(digest)?;
        if !caller.returned.0.load(Ordering::Relaxed) {
            caller.returned.0.store(true, Ordering::Relaxed);
        }
        Some(caller)
    }

    pub fn insert(&self, digest: Digest, caller: Arc<Caller>) {
        self.entries.insert(digest, caller);
        if self.was_seen(&digest) {
            return;
        }
        let oldest = {
            let mut newcomers = self.newcomers.lock().unwrap_or_else(PoisonError::into_inner);
            newcomers.push_back(digest);
            if newcomers.len() > limits::NEW_TOKENS_KEPT { newcomers.pop_front() } else { None }
        };
        if let Some(oldest) = oldest {
            self.entries.remove_if(&oldest, |caller| !caller.returned.0.load(Ordering::Relaxed));
        }
    }

    pub fn remove(&self, digest: &Digest) {
        self.entries.remove(digest);
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// And notes that it has been now.
    fn was_seen(&self, &[a, b, c, d, e, f, g, h, ..]: &Digest) -> bool {
        let (place, piece) = (u32::from_le_bytes([a, b, c, d]), u32::from_le_bytes([e, f, g, h]));
        self.seen[place as usize % self.seen.len()].swap(piece, Ordering::Relaxed) == piece
    }
}

impl Weighter<Digest, Arc<Caller>> for ByBytes {
    fn weight(&self, _: &Digest, caller: &Arc<Caller>) -> u64 {
        caller.weight.into()
    }
}
