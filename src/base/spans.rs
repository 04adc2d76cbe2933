//! Spans for the calls that a traced request causes. Outside such a request they cost next to nothing.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, Method, StatusCode};
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{Span as _, SpanBuilder, SpanContext, SpanKind, Status};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::trace::{SdkTracer, Span};
use tokio::task::JoinHandle;
use tracing::Instrument;

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const PATH_CHARACTERS: usize = 512;

/// One call to a backend, a provider or the store. Dropped before it is ended, it counts as cancelled.
pub struct CallSpan(Option<Box<Span>>);

/// Where an HTTP call goes.
pub struct Destination<'a> {
    pub scheme: &'a str,
    pub host: &'a str,
    pub port: u16,
    pub path: &'a str,
}

impl CallSpan {
    pub fn http<'a>(method: &Method, destination: impl FnOnce() -> Destination<'a>) -> Self {
        Self::start(|| {
            let Destination { scheme, host, port, path } = destination();
            SpanBuilder::from_name(span_name(method)).with_attributes([
                method_attribute(method),
                KeyValue::new("server.address", host.trim_matches(['[', ']']).to_owned()),
                KeyValue::new("server.port", i64::from(port)),
                KeyValue::new("url.full", format!("{scheme}://{host}:{port}{}", shown_path(path))),
            ])
        })
    }

    pub fn store(system: &'static str, operation: &'static str, collection: &'static str) -> Self {
        Self::start(|| {
            SpanBuilder::from_name(format!("{operation} {collection}")).with_attributes([
                KeyValue::new("db.system.name", system),
                KeyValue::new("db.operation.name", operation),
                KeyValue::new("db.collection.name", collection),
            ])
        })
    }

    pub fn traceparent(&self) -> Option<HeaderValue> {
        traceparent(self.0.as_ref()?.span_context())
    }

    pub fn end_with_status(mut self, status: StatusCode) {
        let Some(span) = &mut self.0 else { return };
        span.set_attribute(status_attribute(status));
        if status.as_u16() >= 400 { self.fail(status.as_str().to_owned()) } else { self.succeed() }
    }

    pub fn succeed(mut self) {
        self.0 = None;
    }

    /// The error's own text is left out, since it may quote a URL or an answer.
    pub fn fail(mut self, kind: impl Into<Cow<'static, str>>) {
        self.end_as_error(kind.into());
    }

    fn start(describe: impl FnOnce() -> SpanBuilder) -> Self {
        Self(Context::map_current(|context| {
            let tracer = context.get::<SdkTracer>()?;
            Some(Box::new(
                describe().with_kind(SpanKind::Client).start_with_context(tracer, context),
            ))
        }))
    }

    fn end_as_error(&mut self, kind: Cow<'static, str>) {
        if let Some(mut span) = self.0.take() {
            span.set_attribute(KeyValue::new("error.type", kind));
            span.set_status(Status::error(""));
        }
    }
}

impl Drop for CallSpan {
    fn drop(&mut self) {
        self.end_as_error("cancelled".into());
    }
}

/// A task that stays in the trace of the request that starts it.
pub fn spawn<F>(work: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    tokio::spawn(work.with_current_context().in_current_span())
}

pub fn traceparent(span: &SpanContext) -> Option<HeaderValue> {
    let [trace, parent] =
        [&span.trace_id().to_bytes()[..], &span.span_id().to_bytes()].map(hex::encode);
    let flags = if span.is_sampled() { "01" } else { "00" };
    ["00", &trace, &parent, flags].join("-").try_into().ok()
}

/// What follows a `;` may hold a secret, as a query may.
pub fn shown_path(path: &str) -> String {
    path.chars().take_while(|c| *c != ';').take(PATH_CHARACTERS).collect()
}

pub fn span_name(method: &Method) -> &'static str {
    known_name(method).unwrap_or("HTTP")
}

pub fn method_attribute(method: &Method) -> KeyValue {
    KeyValue::new("http.request.method", known_name(method).unwrap_or("_OTHER"))
}

pub fn status_attribute(status: StatusCode) -> KeyValue {
    KeyValue::new("http.response.status_code", i64::from(status.as_u16()))
}

fn known_name(method: &Method) -> Option<&'static str> {
    const KNOWN: [&str; 10] =
        ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"];
    KNOWN.into_iter().find(|known| *known == method.as_str())
}
