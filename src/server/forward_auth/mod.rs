//! Answers a front proxy that asks whether to let a request through.

mod original;

use std::pin::pin;

use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};

use self::original::{OriginalRequest, check_headers, client_address};
use crate::base::clock;
use crate::config::{Config, FrontProxy};
use crate::gate::{self, Admission, Arrival, Denial, own_paths};
use crate::refusal::Code;
use crate::refusal::bearer::CLAIMGATE_TOKEN;
use crate::refusal::problem::RefusalReport;
use crate::refusal::trace::Trace;
use crate::server::answer::pages::PageText;
use crate::server::proxy::{self, identity_headers};
use crate::server::request::{ConnectionContext, Outcome, changes};
use crate::server::state::WorkerSettings;
use crate::server::{inbound, telemetry};

pub async fn handle(connection: &ConnectionContext, head: &Parts) -> Response {
    let settings = connection.worker.settings();
    let proxy = connection.worker.shared.front_proxy.unwrap_or(FrontProxy::Nginx);
    let mut outcome = Outcome::new(&settings.gate, connection, head);
    // A gRPC refusal has status 200, which a front proxy would take for a yes.
    outcome.is_grpc = false;
    let trace = outcome.log.trace.clone();
    let decided = telemetry::within(
        trace.as_deref(),
        pin!(decide(&settings, connection, proxy, head, &mut outcome)),
    )
    .await;
    let mut response = decided.unwrap_or_else(|denial| outcome.refuse(denial));
    if outcome.needs_page(&response) {
        response = outcome.restate_as_page(response).await;
    }
    let refused = response.extensions().get::<RefusalReport>().cloned();
    let mut response = outcome.finish(connection, response);
    if proxy == FrontProxy::Nginx
        && let Some(refused) = refused
    {
        restate_for_nginx(&mut response, &refused);
    }
    response
}

async fn decide<'g>(
    settings: &'g WorkerSettings,
    connection: &ConnectionContext,
    proxy: FrontProxy,
    head: &Parts,
    outcome: &mut Outcome<'g>,
) -> Result<Response, Denial<'g>> {
    let (gate, now, headers) = (&settings.gate, clock::now(), &head.headers);
    let _slot = connection.slot.start_request(settings.capacity, now)?;
    let OriginalRequest { method, target, host } = OriginalRequest::of(proxy, head)?;
    (outcome.log.method, outcome.log.target) = (method.clone(), target.clone().into());
    outcome.note_host(&host);
    outcome.log.client = client_address(headers, connection.peer.ip, &gate.config)?;
    inbound::check_method(&method)?;
    check_headers(headers, &gate.config)?;
    // The front proxy forwards the path as it came. Only the case of hex digits may differ from it.
    let path = gate.config.route_table.path_to_forward(&method, &host, target.path())?;
    if !path.eq_ignore_ascii_case(target.path()) {
        return Err(Code::PathAmbiguous.because("the path is not in its normal form; `verbatim_path` on the route lets all but dot segments through").into());
    }
    if own_paths::contain(&path) {
        return Err(Code::RouteUnknown
            .because("the front proxy must send the gateway's own paths to `listen`")
            .into());
    }
    let asked = gate::Request {
        method: &method,
        host: &host,
        path: &path,
        query: target.query(),
        ip: outcome.log.client,
        proxies: &[],
        headers,
        is_resent: false,
        arrival: Arrival {
            method: &method,
            path: target.path(),
            certificate: None,
            via_trusted_proxy: true,
            assumes_possession: false,
        },
    };
    let admitted = gate.admit(asked, now, &mut Trace::off()).await;
    let admission = outcome.note_decision(admitted, asked)?;
    changes::warn_once(&gate.config, &admission, target.path(), asked);
    let credential =
        admission.upstream_authorization(&connection.worker.shared.minter, now).await?;
    // A revocation may have come while the credential was being made.
    if let Some(caller) = &admission.caller {
        gate.check_not_revoked(caller, now)?;
    }
    Ok(allow(&admission, credential, headers, &gate.config).into_response())
}

/// Every header that the caller could have forged is named, empty if it has no value, so that the
/// front proxy overwrites the caller's own.
fn allow(
    admission: &Admission<'_>,
    credential: Option<HeaderValue>,
    asked: &HeaderMap,
    config: &Config,
) -> HeaderMap {
    const EMPTY: HeaderValue = HeaderValue::from_static("");
    let mut headers: HeaderMap = config
        .guarded_headers
        .iter()
        .filter_map(|name| Some((name.parse().ok()?, EMPTY)))
        .collect();
    for (name, value) in identity_headers::of(admission) {
        headers.insert(name, value.unwrap_or(EMPTY));
    }
    if admission.upstream.own_authorization {
        // The recipes always copy `Authorization`, so the caller's own is given back.
        headers.insert(AUTHORIZATION, asked.get(AUTHORIZATION).cloned().unwrap_or(EMPTY));
        headers.insert(CLAIMGATE_TOKEN, credential.as_ref().and_then(proxy::bare).unwrap_or(EMPTY));
    } else {
        headers.insert(AUTHORIZATION, credential.unwrap_or(EMPTY));
        headers.insert(CLAIMGATE_TOKEN, EMPTY);
    }
    headers.insert(COOKIE, proxy::cookies_for_backends(asked, config).unwrap_or(EMPTY));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers
}

/// nginx makes a 500 of all but 2xx, 401 and 403, and drops the body. The recipe in deploy/
/// restores both from these headers.
fn restate_for_nginx(response: &mut Response, refused: &RefusalReport) {
    let status = response.status();
    *response.status_mut() = if refused.refusal.blames_credential() {
        StatusCode::UNAUTHORIZED
    } else {
        StatusCode::FORBIDDEN
    };
    // It passes on one challenge header only, and one header may hold several challenges.
    let challenges: Vec<_> =
        response.headers().get_all(WWW_AUTHENTICATE).iter().map(HeaderValue::as_bytes).collect();
    if let (true, Ok(joined)) =
        (challenges.len() > 1, HeaderValue::from_bytes(&challenges.join(&b", "[..])))
    {
        response.headers_mut().insert(WWW_AUTHENTICATE, joined);
    }
    response.headers_mut().insert("x-claimgate-status", status.as_u16().into());
    if let Ok(document) = HeaderValue::try_from(refused.document().to_string()) {
        response.headers_mut().insert("x-claimgate-problem", document);
    }
    if let Some(PageText(page)) = response.extensions_mut().remove()
        && let Ok(page) = HeaderValue::try_from(page)
    {
        response.headers_mut().insert("x-claimgate-page", page);
    }
}
