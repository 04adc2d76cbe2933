//! The counts behind the metrics. Each worker counts for itself, and a scrape adds the counts up.
//! Labels come from the settings only, so no caller can add a series.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use tokio::runtime::Handle;

use crate::base::limits;
use crate::refusal::Code;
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
    pub totals: Totals,
    series: usize,
}

/// The requests of all routes together.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    by_class: [u64; OutcomeClass::ALL.len()],
    by_latency: [u64; BUCKETS.len()],
}

/// What was decided, in the few kinds that a chart can tell apart.
#[derive(Clone, Copy)]
pub enum OutcomeClass {
    Allowed,
    Unauthenticated,
    Forbidden,
    RateLimited,
    BadRequest,
    Failed,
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
    pub fn count(&self, route: &str, tenant: &str, refused: Option<Code>, took: Duration) {
        let code = refused.map_or("allowed", Code::name);
        let Counts { by_route, totals, series } = &mut *self.counts();
        let counts = match by_route.get_mut(route) {
            Some(counts) => counts,
            None => by_route.entry(route.to_owned()).or_default(),
        };
        let seconds = took.as_secs_f64();
        counts.latency.seconds += seconds;
        let bucket = BUCKETS.partition_point(|bound| *bound < seconds);
        counts.latency.buckets[bucket] += 1;
        totals.by_latency[bucket] += 1;
        totals.by_class[OutcomeClass::of(refused) as usize] += 1;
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

impl Totals {
    pub fn requests(&self) -> u64 {
        self.by_class.iter().sum()
    }

    pub fn of_class(&self, class: OutcomeClass) -> u64 {
        self.by_class[class as usize]
    }

    /// The time within which this share of the answers began, estimated within its bucket.
    pub fn seconds_within(&self, share: f64) -> Option<f64> {
        let (mut rank, mut lower) = (share * self.requests() as f64, 0.0);
        for (upper, count) in BUCKETS.into_iter().zip(self.by_latency.map(|count| count as f64)) {
            if count > 0.0 && rank <= count {
                let width = if upper == f64::MAX { 0.0 } else { upper - lower };
                return Some(lower + width * rank / count);
            }
            (rank, lower) = (rank - count, upper);
        }
        None
    }

    pub(super) fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(&self, other: &Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            by_class: std::array::from_fn(|at| operation(self.by_class[at], other.by_class[at])),
            by_latency: std::array::from_fn(|at| {
                operation(self.by_latency[at], other.by_latency[at])
            }),
        }
    }
}

impl std::iter::Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, more| sum.combine(&more, u64::saturating_add))
    }
}

impl OutcomeClass {
    pub const ALL: [Self; 6] = [
        Self::Allowed,
        Self::Unauthenticated,
        Self::Forbidden,
        Self::RateLimited,
        Self::BadRequest,
        Self::Failed,
    ];

    pub fn of(refused: Option<Code>) -> Self {
        match refused.map(|code| code.status().as_u16()) {
            None => Self::Allowed,
            Some(401) => Self::Unauthenticated,
            Some(403) => Self::Forbidden,
            Some(429) => Self::RateLimited,
            Some(..500) => Self::BadRequest,
            Some(_) => Self::Failed,
        }
    }
}
