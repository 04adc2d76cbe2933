//! The counts behind the metrics. Each worker counts for itself, and a scrape adds the counts up.
//! Labels come from the settings only, so no caller can add a series.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use tokio::runtime::Handle;

use crate::base::limits;
use crate::sync::locks::lock;

/// In seconds.
pub(super) const BUCKETS: [f64; 13] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, f64::MAX];

/// One worker's counts of its requests.
#[derive(Default)]
pub struct WorkerMetrics {
    counts: Mutex<Counts>,
    /// The worker's own, whose tasks are counted.
    pub runtime: OnceLock<Handle>,
}

/// How the reloads of the settings have gone.
#[derive(Default)]
pub struct ReloadCounts {
    pub succeeded: AtomicU64,
    pub failed: AtomicU64,
    pub settings_are_broken: AtomicBool,
}

/// A worker's requests, by route.
#[derive(Default)]
pub(super) struct Counts {
    pub by_route: HashMap<String, RouteCounts>,
    series: usize,
}

/// One route's requests, by tenant and then by code.
#[derive(Default)]
pub(super) struct RouteCounts {
    pub by_tenant: HashMap<String, Vec<(&'static str, u64)>>,
    pub latency: Latency,
}

/// A histogram of the time until an answer's headers.
#[derive(Clone, Copy, Default)]
pub(super) struct Latency {
    pub seconds: f64,
    pub buckets: [u64; BUCKETS.len()],
}

impl WorkerMetrics {
    pub fn count(&self, route: &str, tenant: &str, code: &'static str, took: Duration) {
        let Counts { by_route, series } = &mut *self.counts();
        let counts = match by_route.get_mut(route) {
            Some(counts) => counts,
            None => by_route.entry(route.to_owned()).or_default(),
        };
        let seconds = took.as_secs_f64();
        counts.latency.seconds += seconds;
        counts.latency.buckets[BUCKETS.partition_point(|bound| *bound < seconds)] += 1;
        let codes = match counts.by_tenant.get_mut(tenant) {
            Some(codes) => codes,
            None => {
                *series += 1;
                counts
                    .by_tenant
                    .entry(if *series > limits::METRIC_SERIES { "*" } else { tenant }.to_owned())
                    .or_default()
            }
        };
        match codes.iter_mut().find(|(known, _)| *known == code) {
            Some((_, count)) => *count += 1,
            None => codes.push((code, 1)),
        }
    }

    pub(super) fn counts(&self) -> MutexGuard<'_, Counts> {
        lock(&self.counts)
    }
}
