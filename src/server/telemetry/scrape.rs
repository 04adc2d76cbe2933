//! `/metrics`, in the OpenMetrics text format.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use super::exporter::SpanCounts;
use super::metrics::{BUCKETS, Latency, ReloadCounts, WorkerMetrics};
use crate::base::clock;
use crate::gate::Gate;
use crate::server::connections::{ConnectionTracker, OpenCounts};

/// All that one scrape reads.
pub struct Scrape {
    pub gate: Arc<Gate>,
    pub workers: Vec<WorkerStats>,
    pub reloads: Arc<ReloadCounts>,
    pub spans: Arc<SpanCounts>,
    /// The one that accepts connections, fetches keys and follows the store.
    pub runtime: Handle,
}

/// The parts of a worker that other threads may read.
#[derive(Clone, Default)]
pub struct WorkerStats {
    pub tracker: Arc<ConnectionTracker>,
    pub metrics: Arc<WorkerMetrics>,
}

type Labels = Vec<(&'static str, String)>;

impl Scrape {
    pub fn render(self) -> Result<String, fmt::Error> {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
    }

    fn requests(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut requests = BTreeMap::<Labels, u64>::new();
        for worker in &self.workers {
            for (route, counts) in &worker.metrics.counts().by_route {
                for (tenant, codes) in &counts.by_tenant {
                    for (code, count) in codes {
                        let labels = vec![
                            ("route", route.clone()),
                            ("tenant", tenant.clone()),
                            ("code", (*code).to_owned()),
                        ];
                        *requests.entry(labels).or_default() += count;
                    }
                }
            }
        }
        counters(out, "claimgate_requests", "Requests, by what was decided.", requests)
    }

    fn latencies(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut latencies = BTreeMap::<String, Latency>::new();
        for worker in &self.workers {
            for (route, counts) in &worker.metrics.counts().by_route {
                let sum = latencies.entry(route.clone()).or_default();
                sum.seconds += counts.latency.seconds;
                for (sum, count) in sum.buckets.iter_mut().zip(counts.latency.buckets) {
                    *sum += count;
                }
            }
        }
        let help = "Time until the answer's headers.";
        let mut family = out.encode_descriptor(
            "claimgate_request_duration_seconds",
            help,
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

    fn results(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut by_result = |name, help, counts: &[(&str, u64)]| {
            let series = counts
                .iter()
                .map(|(result, count)| (vec![("result", (*result).to_owned())], *count));
            counters(out, name, help, series)
        };
        let load = |counter: &AtomicU64| counter.load(Ordering::Relaxed);

        let cache = &self.gate.cache_counts;
        let counts = [
            ("hit", cache.hits.total()),
            ("miss", cache.misses.total()),
            ("refused", cache.refused.total()),
        ];
        by_result("claimgate_token_cache", "Look-ups of verified tokens.", &counts)?;

        let key_sets = || self.gate.directory.key_sets().map(|keys| keys.state());
        let counts = [
            ("ok", key_sets().map(|keys| keys.successful_fetches).sum()),
            ("failed", key_sets().map(|keys| keys.failed_fetches).sum()),
        ];
        by_result("claimgate_key_refreshes", "Fetches of providers' keys.", &counts)?;

        let refreshes = &self.gate.logins.service.refreshes;
        let counts = [
            ("ok", load(&refreshes.succeeded)),
            ("failed", load(&refreshes.failed)),
            ("ended", load(&refreshes.ended)),
        ];
        by_result("claimgate_login_refreshes", "Refreshes of browser logins.", &counts)?;

        let signals = &self.gate.signal_counts;
        let counts = [
            ("revoked", load(&signals.revoked)),
            ("acknowledged", load(&signals.acknowledged)),
            ("refused", load(&signals.refused)),
            ("failed", load(&signals.failed)),
        ];
        by_result("claimgate_signals", "Shared Signals and Global Token Revocations.", &counts)?;
        let counts = [("ok", load(&signals.polls)), ("failed", load(&signals.failed_polls))];
        by_result("claimgate_signal_polls", "Polls of transmitters.", &counts)?;

        let counts = [("ok", load(&self.spans.exported)), ("failed", load(&self.spans.failed))];
        by_result("claimgate_spans", "Spans that were sent to the collector.", &counts)?;

        let counts =
            [("ok", load(&self.reloads.succeeded)), ("failed", load(&self.reloads.failed))];
        by_result("claimgate_reloads", "Reloads of the settings.", &counts)?;

        let by_limit = self
            .gate
            .rate_limits
            .refusals()
            .map(|(name, count)| (vec![("limit", name.to_owned())], count));
        counters(out, "claimgate_rate_limited", "Requests that a rate limit refused.", by_limit)
    }

    fn gauges(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let open = |count: fn(OpenCounts) -> usize| {
            self.workers.iter().map(|worker| count(worker.tracker.counts()) as i64).sum::<i64>()
        };
        let runtimes = self
            .workers
            .iter()
            .filter_map(|worker| worker.metrics.runtime.get())
            .chain([&self.runtime]);
        let tasks = runtimes.map(|runtime| runtime.metrics().num_alive_tasks() as i64).sum();
        let (gate, is_broken) =
            (&self.gate, self.reloads.settings_are_broken.load(Ordering::Relaxed));
        for (name, help, value) in [
            (
                "claimgate_connections",
                "Open connections from clients.",
                open(|counts| counts.connections),
            ),
            (
                "claimgate_requests_in_flight",
                "Requests that are being answered.",
                open(|counts| counts.requests),
            ),
            (
                "claimgate_streams",
                "Open WebSockets, event streams and gRPC calls.",
                open(|counts| counts.streams),
            ),
            ("claimgate_tasks", "Asynchronous tasks that are alive.", tasks),
            (
                "claimgate_cached_tokens",
                "Verified tokens in the cache.",
                gate.cached_tokens() as i64,
            ),
            (
                "claimgate_remembered_proofs",
                "DPoP proofs that are remembered against replay.",
                gate.seen_proofs.count() as i64,
            ),
            (
                "claimgate_rate_limit_keys",
                "Users, clients, tenants and addresses that are being counted.",
                gate.rate_limits.key_count() as i64,
            ),
            (
                "claimgate_revocations",
                "Revocations in memory.",
                gate.registry.revocations.count() as i64,
            ),
            (
                "claimgate_revocation_lag_seconds",
                "Time since the revocations were last known to be complete.",
                gate.registry.lag(clock::now()),
            ),
            (
                "claimgate_settings_broken",
                "1 while the settings on disk cannot be loaded.",
                is_broken.into(),
            ),
        ] {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        Ok(())
    }

    fn key_ages(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let (mut oldest, now) = (BTreeMap::<&str, i64>::new(), clock::now());
        for (table, keys) in self.gate.directory.key_sets_by_table() {
            let Some(fetched_at) = keys.state().fetched_at else { continue };
            let age = oldest.entry(table).or_insert(now - fetched_at);
            *age = (*age).max(now - fetched_at);
        }
        let help = "Time since a tenant's keys were fetched.";
        let mut family =
            out.encode_descriptor("claimgate_key_age_seconds", help, None, MetricType::Gauge)?;
        oldest.iter().try_for_each(|(tenant, age)| {
            family.encode_family(&[("tenant", *tenant)])?.encode_gauge(age)
        })
    }
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        self.requests(&mut out)?;
        self.latencies(&mut out)?;
        self.results(&mut out)?;
        self.gauges(&mut out)?;
        self.key_ages(&mut out)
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
