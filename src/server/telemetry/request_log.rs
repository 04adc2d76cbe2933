//! One request's log line and its count.

use crate::refusal::Code;
use std::net::IpAddr;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use http::{Method, StatusCode, Uri};

use super::metrics::WorkerMetrics;
use crate::base::limits;
use crate::config::LogDecisions;
use crate::gate::Caller;
use crate::policy::Route;
use crate::refusal::problem::RefusalReport;

const LOGGED_CHARACTERS: usize = 512;

/// What is known of a request so far. It is filled in as the request goes through the pipeline.
pub struct RequestLog<'g> {
    started: Instant,
    pub method: Method,
    pub target: Uri,
    pub client: IpAddr,
    pub route: Option<&'g Route>,
    pub caller: Option<Arc<Caller>>,
}

impl RequestLog<'_> {
    pub fn new(method: Method, target: Uri, client: IpAddr) -> Self {
        Self { started: Instant::now(), method, target, client, route: None, caller: None }
    }

    pub fn count(&self, metrics: &WorkerMetrics, refused: Option<&RefusalReport>) {
        let route = self.route.map_or("", |route| &route.name);
        let tenant = self
            .caller
            .as_ref()
            .map_or("", |caller| &caller.identity.profile().tenant.settings.name);
        let code = refused.map_or("allowed", |refused| refused.refusal.code.name());
        metrics.count(route, tenant, code, self.started.elapsed());
    }

    /// The query is left out, since it may hold secrets; so may what follows a `;`.
    pub fn write(&self, wanted: LogDecisions, status: StatusCode, refused: Option<&RefusalReport>) {
        let is_wanted =
            wanted == LogDecisions::All || wanted == LogDecisions::Denied && refused.is_some();
        if !is_wanted {
            return;
        }
        let profile = self.caller.as_ref().map(|caller| caller.identity.profile());
        tracing::info!(
            method = self.method.as_str().chars().take(limits::METHOD_BYTES).collect::<String>(),
            path = self
                .target
                .path()
                .chars()
                .take_while(|c| *c != ';')
                .take(LOGGED_CHARACTERS)
                .collect::<String>(),
            client = self.client.to_string(),
            route = self.route.map(|route| route.name.as_str()),
            tenant = profile.map(|profile| profile.tenant.name.as_str()),
            subject = profile.map(|profile| profile.subject.as_str()),
            status = status.as_u16(),
            code = refused.map(|refused| refused.refusal.code.name()),
            detail = refused.map(|refused| &*refused.refusal.detail),
            request_id = refused.map(|refused| refused.request_id.as_str()),
            "{}",
            if refused.is_some() { "refused" } else { "allowed" },
        );
    }
}

/// For a request that is not HTTP as hyper reads it. Its error quotes nothing of the request.
pub fn log_unreadable(
    wanted: LogDecisions,
    metrics: &WorkerMetrics,
    client: IpAddr,
    error: &hyper::Error,
) {
    let code = Code::RequestInvalid.name();
    metrics.count("", "", code, Duration::ZERO);
    if wanted == LogDecisions::None {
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

/// Most such clients have simply gone, so once is enough.
pub fn log_first_half_close() {
    static FIRST: Once = Once::new();
    FIRST.call_once(|| {
        tracing::info!("a client closed its sending side early, and its request was dropped; if your clients do that and still read, set `half_close = true`");
    });
}
