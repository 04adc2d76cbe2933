//! Decides which requests are traced, and gives each of them its span.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    SpanBuilder, SpanContext, SpanKind, SpanRef, TraceContextExt, TraceFlags, TraceId, TraceState,
    TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{
    IdGenerator, RandomIdGenerator, Sampler, SdkTracer, SdkTracerProvider,
};

use super::exporter::{Exporter, SpanCounts};
use crate::base::spans::{self, TRACEPARENT};
use crate::config::TraceSettings;

const FLUSH_TIME: Duration = Duration::from_secs(2);

/// One gateway's tracing. It sets nothing global, so a program that embeds the gateway keeps its own.
pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    settings: TraceSettings,
    pub counts: Arc<SpanCounts>,
}

/// One request's place in a trace.
#[derive(Clone)]
pub enum RequestTrace {
    /// The backend is told so, and logs still get the trace's id.
    NotSampled(SpanContext),
    Sampled {
        context: Context,
        log_span: tracing::Span,
    },
}

impl Tracer {
    /// Requests are served without traces rather than not at all.
    pub async fn start(settings: Option<TraceSettings>) -> Option<Self> {
        let settings = settings?;
        let started = tokio::task::spawn_blocking(|| Self::new(settings)).await.ok()?;
        started
            .inspect_err(|error| {
                tracing::error!(error, "cannot export spans, so nothing is traced")
            })
            .ok()
    }

    fn new(settings: TraceSettings) -> Result<Self, String> {
        let counts = Arc::<SpanCounts>::default();
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(Exporter::new(&settings, counts.clone())?)
            // `begin` decides. The SDK would go by the trace's id, which a stranger can choose.
            .with_sampler(Sampler::AlwaysOn)
            .with_resource(resource())
            .build();
        Ok(Self { tracer: provider.tracer("claimgate"), provider, settings, counts })
    }

    pub fn begin(&self, request: &Parts) -> RequestTrace {
        let (parent, ids) = (parent_in(&request.headers), RandomIdGenerator::default());
        // It is also the random number that decides. A sampled span gets an id of its own.
        let span_id = ids.new_span_id();
        let is_sampled = match &parent {
            Some(parent) if self.settings.follow_parent => parent.is_sampled(),
            _ => {
                u64::from_be_bytes(span_id.to_bytes()) as f64
                    <= self.settings.sample * u64::MAX as f64
            }
        };
        if !is_sampled {
            let trace_id = parent.map_or_else(|| ids.new_trace_id(), |parent| parent.trace_id());
            return RequestTrace::NotSampled(SpanContext::new(
                trace_id,
                span_id,
                TraceFlags::NOT_SAMPLED,
                false,
                TraceState::NONE,
            ));
        }
        let context = parent
            .map_or_else(Context::new, |parent| Context::new().with_remote_span_context(parent));
        let span = SpanBuilder::from_name(spans::span_name(&request.method))
            .with_kind(SpanKind::Server)
            .with_attributes([KeyValue::new(
                "network.protocol.version",
                version_name(request.version),
            )])
            .start_with_context(&self.tracer, &context);
        let context = context.with_span(span).with_value(self.tracer.clone());
        let trace_id = context.span().span_context().trace_id();
        // At this level, lines of every level carry it.
        RequestTrace::Sampled {
            context,
            log_span: tracing::error_span!("request", trace_id = %trace_id),
        }
    }

    /// Sends what is still queued.
    pub async fn stop(&self) {
        let provider = self.provider.clone();
        let _ =
            tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(FLUSH_TIME)).await;
    }
}

impl RequestTrace {
    pub fn id(&self) -> TraceId {
        match self {
            Self::NotSampled(span) => span.trace_id(),
            Self::Sampled { context, .. } => context.span().span_context().trace_id(),
        }
    }

    pub fn span(&self) -> Option<SpanRef<'_>> {
        match self {
            Self::NotSampled(_) => None,
            Self::Sampled { context, .. } => Some(context.span()),
        }
    }

    /// A sampled request's backend gets that of the call's own span instead.
    pub fn traceparent_if_not_sampled(&self) -> Option<HeaderValue> {
        match self {
            Self::NotSampled(span) => spans::traceparent(span),
            Self::Sampled { .. } => None,
        }
    }
}

/// Runs `work` so that its calls and its log lines belong to the trace, if that is sampled.
pub fn within<F: Future>(
    trace: Option<&RequestTrace>,
    mut work: Pin<&mut F>,
) -> impl Future<Output = F::Output> {
    std::future::poll_fn(move |task| {
        let Some(RequestTrace::Sampled { context, log_span }) = trace else {
            return work.as_mut().poll(task);
        };
        let _entered = (context.clone().attach(), log_span.enter());
        work.as_mut().poll(task)
    })
}

/// `tracestate` is not read: it is a stranger's text, and goes on to the backend as it came.
fn parent_in(headers: &HeaderMap) -> Option<SpanContext> {
    let value = headers.get(TRACEPARENT)?.to_str().ok()?;
    let carrier = HashMap::from([(TRACEPARENT.to_string(), value.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
    Some(context.span().span_context().clone()).filter(SpanContext::is_valid)
}

/// `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` count first.
fn resource() -> Resource {
    let found = Resource::builder().build();
    let name = found.get(&"service.name".into());
    if name.is_some_and(|name| !name.as_str().starts_with("unknown_service")) {
        return found;
    }
    Resource::builder().with_service_name("claimgate").build()
}

fn version_name(version: Version) -> &'static str {
    match version {
        Version::HTTP_10 => "1.0",
        Version::HTTP_2 => "2",
        _ => "1.1",
    }
}
