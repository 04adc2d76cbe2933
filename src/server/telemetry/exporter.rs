//! Sends spans to the collector. It works on a thread of its own, so a dead collector slows nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SpanData, SpanExporter};
use reqwest::blocking::Client;
use reqwest::{Certificate, redirect};

use crate::base::errors::with_causes;
use crate::base::provider_client::is_loopback;
use crate::config::TraceSettings;

const DEFAULT_TIMEOUT_MILLISECONDS: u64 = 10_000;

/// The OTLP exporter, with counts and a log line for each change between working and failing.
#[derive(Debug)]
pub struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    counts: Arc<SpanCounts>,
    /// Its scheme, host and port. The rest of its URL may hold a key.
    collector: String,
    is_failing: AtomicBool,
}

/// What has become of the spans that were sent.
#[derive(Debug, Default)]
pub struct SpanCounts {
    pub exported: AtomicU64,
    pub failed: AtomicU64,
}

impl Exporter {
    /// It blocks, and must not be called on a runtime's own thread.
    pub fn new(settings: &TraceSettings, counts: Arc<SpanCounts>) -> Result<Self, String> {
        let otlp = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_http_client(client(settings).map_err(|error| with_causes(&error))?)
            .with_protocol(Protocol::HttpBinary)
            .with_endpoint(settings.url.as_str())
            .build()
            .map_err(|error| error.to_string())?;
        let collector = settings.url.origin().ascii_serialization();
        tracing::info!(
            collector,
            sample = settings.sample,
            follow_parent = settings.follow_parent,
            "requests are traced"
        );
        Ok(Self { otlp, counts, collector, is_failing: AtomicBool::new(false) })
    }
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len() as u64;
        let outcome = self.otlp.export(batch).await;
        let was_failing = self.is_failing.swap(outcome.is_err(), Ordering::Relaxed);
        match &outcome {
            Ok(()) if was_failing => tracing::info!("the collector takes spans again"),
            Err(error) if !was_failing => {
                tracing::warn!(
                    collector = self.collector,
                    error = error.to_string(),
                    "cannot send spans, so they are dropped; the collector must take OTLP over HTTP, usually on port 4318"
                );
            }
            _ => {}
        }
        let count = if outcome.is_ok() { &self.counts.exported } else { &self.counts.failed };
        count.fetch_add(spans, Ordering::Relaxed);
        // The SDK would log each failure once more.
        Ok(())
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

fn client(settings: &TraceSettings) -> reqwest::Result<Client> {
    let timeout = ["OTEL_EXPORTER_OTLP_TRACES_TIMEOUT", "OTEL_EXPORTER_OTLP_TIMEOUT"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok()?.parse().ok());
    let mut builder = Client::builder()
        .timeout(Duration::from_millis(timeout.unwrap_or(DEFAULT_TIMEOUT_MILLISECONDS)))
        .redirect(redirect::Policy::none());
    if is_loopback(&settings.url) {
        builder = builder.no_proxy();
    }
    if settings.authorities.is_some() || settings.url.scheme() == "http" {
        let authorities = settings.authorities.iter().flatten();
        builder =
            builder.tls_certs_only(authorities.filter_map(|der| Certificate::from_der(der).ok()));
    }
    builder.build()
}
