//! One request's log line, its count and its span.

use std::net::IpAddr;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant, SystemTime};

use compact_str::CompactString;
use http::{Method, StatusCode, Uri};
use opentelemetry::KeyValue;
use opentelemetry::trace::Status;

use super::metrics::WorkerMetrics;
use super::recent_refusals::{KeptRefusal, clipped};
use super::refusal_lines::RefusalLines;
use super::tracer::RequestTrace;
use crate::base::{limits, spans};
use crate::config::{LogDecisions, ServerSettings};
use crate::gate::Caller;
use crate::policy::Route;
use crate::refusal::Code;
use crate::refusal::problem::RefusalReport;

/// What is known of a request so far. It is filled in as the request goes through the pipeline.
pub struct RequestLog<'g> {
    started: Instant,
    pub method: Method,
    pub target: Uri,
    /// Empty until it is known, and unless a page or the console needs it.
    pub host: CompactString,
    pub client: IpAddr,
    pub route: Option<&'g Route>,
    pub caller: Option<Arc<Caller>>,
    pub trace: Option<Arc<RequestTrace>>,
}

impl RequestLog<'_> {
    pub fn new(method: Method, target: Uri, client: IpAddr) -> Self {
        Self {
            started: Instant::now(),
            method,
            target,
            host: CompactString::default(),
            client,
            route: None,
            caller: None,
            trace: None,
        }
    }

    pub fn count(&self, metrics: &WorkerMetrics, refused: Option<&RefusalReport>) {
        let route = self.route.map_or("", |route| &route.name);
        let tenant = self
            .caller
            .as_ref()
            .map_or("", |caller| &caller.identity.profile().tenant.settings.name);
        let code = refused.map(|refused| refused.refusal.code);
        metrics.count(route, tenant, code, self.started.elapsed());
    }

    pub fn to_keep(
        &self,
        status: StatusCode,
        RefusalReport { refusal, request_id }: &RefusalReport,
    ) -> KeptRefusal {
        let (tenant, subject) = match (&self.caller, &refusal.notes) {
            (Some(caller), _) => {
                let profile = caller.identity.profile();
                (Some(&*profile.tenant.name), Some(&*profile.subject))
            }
            (None, Some(notes)) => (notes.tenant.as_deref(), notes.subject.as_deref()),
            (None, None) => (None, None),
        };
        KeptRefusal {
            at: SystemTime::now(),
            request_id: request_id.clone(),
            code: refusal.code,
            status,
            detail: clipped(&refusal.detail),
            evidence: refusal
                .notes
                .as_ref()
                .and_then(|notes| notes.evidence.as_deref())
                .map(clipped),
            method: self.method.as_str().chars().take(limits::METHOD_BYTES).collect(),
            host: clipped(&self.host),
            path: clipped(&spans::shown_path(self.target.path())),
            client: self.client,
            route: self.route.map(|route| clipped(&route.name)),
            tenant: tenant.map(clipped),
            subject: subject.map(clipped),
            caller: self.caller.as_ref().map(|caller| clipped(&caller.describe())),
        }
    }

    /// It names neither the user nor the query.
    pub fn end_span(&self, scheme: &str, status: StatusCode, refused: Option<&RefusalReport>) {
        let Some(span) = self.trace.as_ref().and_then(|trace| trace.span()) else { return };
        let decision = refused.map_or("allowed", |refused| refused.refusal.code.name());
        span.set_attributes([
            spans::method_attribute(&self.method),
            spans::status_attribute(status),
            KeyValue::new("url.path", spans::shown_path(self.target.path())),
            KeyValue::new("url.scheme", scheme.to_owned()),
            KeyValue::new("client.address", self.client.to_string()),
            KeyValue::new("claimgate.decision", decision),
        ]);
        if let Some(route) = self.route {
            let pattern = route.pattern.written.to_string();
            span.update_name(format!("{} {pattern}", spans::span_name(&self.method)));
            span.set_attributes([
                KeyValue::new("http.route", pattern),
                KeyValue::new("claimgate.route", route.name.clone()),
            ]);
        }
        if let Some(caller) = &self.caller {
            span.set_attribute(KeyValue::new(
                "claimgate.tenant",
                caller.identity.profile().tenant.name.clone(),
            ));
        }
        if let Some(refused) = refused {
            span.set_attribute(KeyValue::new("claimgate.request_id", refused.request_id.clone()));
        }
        if status.is_server_error() {
            span.set_attribute(KeyValue::new("error.type", status.as_str().to_owned()));
            span.set_status(Status::error(""));
        }
        span.end();
    }

    /// The query is left out, since it may hold secrets.
    pub fn write(
        &self,
        server: &ServerSettings,
        lines: &RefusalLines,
        status: StatusCode,
        refused: Option<&RefusalReport>,
    ) {
        let is_wanted = match refused {
            Some(refused) => gets_line(refused.refusal.code, server, lines),
            None => server.log_decisions == LogDecisions::All,
        };
        if !is_wanted {
            return;
        }
        let profile = self.caller.as_ref().map(|caller| caller.identity.profile());
        tracing::info!(
            method = self.method.as_str().chars().take(limits::METHOD_BYTES).collect::<String>(),
            path = spans::shown_path(self.target.path()),
            client = self.client.to_string(),
            route = self.route.map(|route| route.name.as_str()),
            tenant = profile.map(|profile| profile.tenant.name.as_str()),
            subject = profile.map(|profile| profile.subject.as_str()),
            status = status.as_u16(),
            code = refused.map(|refused| refused.refusal.code.name()),
            detail = refused.map(|refused| &*refused.refusal.detail),
            request_id = refused.map(|refused| refused.request_id.as_str()),
            trace_id = self.trace.as_ref().map(|trace| trace.id().to_string()),
            "{}",
            if refused.is_some() { "refused" } else { "allowed" },
        );
    }
}

/// For a request that is not HTTP as hyper reads it. Its error quotes nothing of the request.
pub fn log_unreadable(
    server: &ServerSettings,
    lines: &RefusalLines,
    metrics: &WorkerMetrics,
    client: IpAddr,
    error: &hyper::Error,
) {
    let code = Code::RequestInvalid.name();
    metrics.count("", "", Some(Code::RequestInvalid), Duration::ZERO);
    if !gets_line(Code::RequestInvalid, server, lines) {
        return;
    }
    let detail = if error.is_parse_too_large() {
        format!("the request cannot be read: {error}")
    } else {
        format!(
            "the request cannot be read: {error}; a space, `\"`, `<` or `>` in a query must be percent-encoded"
        )
    };
    tracing::info!(client = client.to_string(), code, detail, "refused");
}

fn gets_line(code: Code, server: &ServerSettings, lines: &RefusalLines) -> bool {
    server.log_decisions != LogDecisions::None && lines.admit(code, server.refusal_lines_per_second)
}

/// Most such clients have simply gone, so once is enough.
pub fn log_first_half_close() {
    static FIRST: Once = Once::new();
    FIRST.call_once(|| {
        tracing::info!("a client closed its sending side early, and its request was dropped; if your clients do that and still read, set `half_close = true`");
    });
}
