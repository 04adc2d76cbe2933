//! `/metrics`. Each worker counts for itself, and a scrape adds the counts up. Labels come from the
//! settings only, so no caller can add a series.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use foldhash::HashMap;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use super::shared::Shared;
use crate::clock;
use crate::limits;
use crate::locks::lock;

/// In seconds.
const BUCKETS: [f64; 13] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, f64::MAX];

#[derive(Default)]
pub struct Tally(Mutex<Counts>, OnceLock<Handle>);

#[derive(Default)]
struct Counts {
    by_route: HashMap<String, RouteCounts>,
    series: usize,
}

#[derive(Default)]
struct RouteCounts {
    by_tenant: HashMap<String, Vec<(&'static str, u64)>>,
    latency: Latency,
}

#[derive(Clone, Copy, Default)]
struct Latency {
    seconds: f64,
    buckets: [u64; BUCKETS.len()],
}

struct Scrape(Arc<Shared>);

type Labels = Vec<(&'static str, String)>;

impl Tally {
    /// Has the current runtime's tasks counted.
    pub fn attach(&self) {
        let _ = self.1.set(Handle::current());
    }

    pub fn count(&self, route: &str, tenant: &str, code: &'static str, took: Duration) {
        let Counts { by_route, series } = &mut *lock(&self.0);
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
}

/// In the OpenMetrics text format.
pub fn render(shared: Arc<Shared>) -> Result<String, fmt::Error> {
    let (mut registry, mut text) = (Registry::default(), String::new());
    registry.register_collector(Box::new(Scrape(shared)));
    prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let (shared, gate, now) = (&self.0, self.0.gate(), clock::now());
        self.requests(&mut out)?;

        let by_result = |results: &[&str], counts: &[u64]| {
            results
                .iter()
                .zip(counts)
                .map(|(result, count)| (vec![("result", (*result).to_owned())], *count))
                .collect::<Vec<_>>()
        };
        let loaded = |counters: &[AtomicU64]| {
            counters.iter().map(|counter| counter.load(Ordering::Relaxed)).collect::<Vec<_>>()
        };
        let fetches = gate
            .directory
            .key_sets()
            .map(|keys| keys.state().fetches)
            .fold([0, 0], |sum, (ok, failed)| [sum[0] + ok, sum[1] + failed]);
        for (name, help, series) in [
            (
                "claimgate_token_cache",
                "Look-ups of verified tokens.",
                by_result(
                    &["hit", "miss"],
                    &gate.cache_counts.each_ref().map(|count| count.total()),
                ),
            ),
            (
                "claimgate_key_refreshes",
                "Fetches of providers' keys.",
                by_result(&["ok", "failed"], &fetches),
            ),
            (
                "claimgate_login_refreshes",
                "Refreshes of browser logins.",
                by_result(&["ok", "failed", "ended"], &loaded(&*gate.logins.sessions.refreshes)),
            ),
            (
                "claimgate_reloads",
                "Reloads of the settings.",
                by_result(&["ok", "failed"], &loaded(&shared.reloads)),
            ),
        ] {
            counters(&mut out, name, help, series)?;
        }

        let runtimes =
            shared.stations.iter().filter_map(|(_, tally)| tally.1.get()).chain([&shared.runtime]);
        let open = |index: usize| {
            shared.stations.iter().map(|(watch, _)| watch.counts()[index] as i64).sum::<i64>()
        };
        for (name, help, value) in [
            ("claimgate_connections", "Open connections from clients.", open(0)),
            ("claimgate_requests_in_flight", "Requests that are being answered.", open(1)),
            ("claimgate_streams", "Open WebSockets, event streams and gRPC calls.", open(2)),
            (
                "claimgate_tasks",
                "Asynchronous tasks that are alive.",
                runtimes.map(|runtime| runtime.metrics().num_alive_tasks() as i64).sum(),
            ),
            (
                "claimgate_cached_tokens",
                "Verified tokens in the cache.",
                gate.cached_tokens() as i64,
            ),
            (
                "claimgate_revocations",
                "Revocations in memory.",
                shared.ledger.revocations.count() as i64,
            ),
            (
                "claimgate_revocation_lag_seconds",
                "Time since the revocations were last known to be complete.",
                shared.ledger.lag(now),
            ),
            (
                "claimgate_settings_broken",
                "1 while the settings on disk cannot be loaded.",
                shared.settings_are_broken.load(Ordering::Relaxed).into(),
            ),
        ] {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }

        let mut oldest: BTreeMap<&str, i64> = BTreeMap::new();
        for (table, keys) in gate.directory.key_sets_by_table() {
            if let Some(fetched_at) = keys.state().fetched_at {
                oldest
                    .entry(table)
                    .and_modify(|age| *age = (*age).max(now - fetched_at))
                    .or_insert(now - fetched_at);
            }
        }
        let mut family = out.encode_descriptor(
            "claimgate_key_age_seconds",
            "Time since a tenant's keys were fetched.",
            None,
            MetricType::Gauge,
        )?;
        oldest.iter().try_for_each(|(tenant, age)| {
            family.encode_family(&[("tenant", *tenant)])?.encode_gauge(age)
        })
    }
}

impl Scrape {
    fn requests(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let (mut requests, mut latencies) =
            (BTreeMap::<Labels, u64>::new(), BTreeMap::<String, Latency>::new());
        for (_, tally) in &self.0.stations {
            for (route, counts) in &lock(&tally.0).by_route {
                for (tenant, (code, count)) in counts
                    .by_tenant
                    .iter()
                    .flat_map(|(tenant, codes)| codes.iter().map(move |code| (tenant, code)))
                {
                    *requests
                        .entry(vec![
                            ("route", route.clone()),
                            ("tenant", tenant.clone()),
                            ("code", (*code).to_owned()),
                        ])
                        .or_default() += count;
                }
                let sum = latencies.entry(route.clone()).or_default();
                sum.seconds += counts.latency.seconds;
                sum.buckets
                    .iter_mut()
                    .zip(counts.latency.buckets)
                    .for_each(|(sum, count)| *sum += count);
            }
        }
        counters(out, "claimgate_requests", "Requests, by what was decided.", requests)?;
        let mut family = out.encode_descriptor(
            "claimgate_request_duration_seconds",
            "Time until the answer's headers.",
            None,
            MetricType::Histogram,
        )?;
        latencies.iter().try_for_each(|(route, Latency { seconds, buckets })| {
            let bounded: Vec<_> = BUCKETS.into_iter().zip(*buckets).collect();
            family.encode_family(&[("route", route)])?.encode_histogram::<NoLabelSet>(
                *seconds,
                buckets.iter().sum(),
                &bounded,
                None,
            )
        })
    }
}

fn counters(
    out: &mut DescriptorEncoder<'_>,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, u64)>,
) -> fmt::Result {
    let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
    series.into_iter().try_for_each(|(labels, count)| {
        family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count, None)
    })
}

impl fmt::Debug for Scrape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Scrape")
    }
}
