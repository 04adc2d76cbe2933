//! Says when a request is passed on with a change that an application may trip over.

use http::header::AUTHORIZATION;

use crate::config::Config;
use crate::gate::{Admission, Request};
use crate::refusal::bearer::without_scheme;

/// Each warning comes once for a route, until the settings are loaded again.
pub fn warn_once(
    config: &Config,
    admission: &Admission<'_>,
    sent_path: &str,
    request: Request<'_>,
) {
    let route = admission.permit.route();
    let forwarding = config.forwarding(route);
    if sent_path.len() != request.path.len() && sent_path.contains("//") {
        forwarding.merged_slashes.call_once(|| {
            tracing::warn!(
                route = route.name,
                "doubled slashes in a path were merged; `verbatim_path` on the route keeps them"
            );
        });
    }
    let from = forwarding.tokens.from;
    let authorization = request.headers.get(AUTHORIZATION);
    let has_other_scheme =
        authorization.is_some_and(|value| without_scheme(value.as_bytes()).is_none());
    if has_other_scheme && !admission.used_dpop && from.bearer && !from.basic {
        forwarding.dropped_authorization.call_once(|| {
            tracing::warn!(route = route.name, "an `Authorization` without a bearer token was dropped; `own_authorization` on the upstream keeps it");
        });
    }
}
