//! A counter that workers raise without sharing a cache line.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

const SHARDS: usize = 32;

/// A count that many threads can add to without waiting for each other.
#[derive(Default)]
pub struct Counter([Shard; SHARDS]);

#[derive(Default)]
#[repr(align(128))]
struct Shard(AtomicU64);

impl Counter {
    pub fn increment(&self) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
        SHARD.with(|shard| self.0[*shard].0.fetch_add(1, Ordering::Relaxed));
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|shard| shard.0.load(Ordering::Relaxed)).sum()
    }
}
