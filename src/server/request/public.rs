//! The first steps of every request on `listen`, up to where endpoints and proxy part.

use std::pin::pin;
use std::sync::Arc;

use axum::response::Response;
use http::Request;
use http::request::Parts;
use hyper::body::Incoming;

use super::context::ConnectionContext;
use super::outcome::Outcome;
use super::proxied::{ProxiedRequest, Try};
use crate::base::clock;
use crate::gate::{Denial, own_paths};
use crate::policy;
use crate::refusal::trace::Trace;
use crate::server::answer::cors;
use crate::server::connections::RequestBody;
use crate::server::endpoints::{self, RequestInfo};
use crate::server::inbound::{self, ClientInfo, Received};
use crate::server::proxy::Upload;
use crate::server::state::WorkerSettings;
use crate::server::telemetry;

pub async fn handle(connection: &ConnectionContext, head: &mut Parts, body: Incoming) -> Response {
    let settings = connection.worker.settings();
    let mut outcome = Outcome::new(&settings.gate, connection, head);
    let trace = outcome.log.trace.clone();
    let answered = telemetry::within(
        trace.as_deref(),
        pin!(answer(&settings, connection, head, body, &mut outcome)),
    )
    .await;
    let mut response = match answered {
        Ok(response) => response,
        Err(denial) => outcome.refuse(denial),
    };
    if outcome.needs_page(&response) {
        response = Box::pin(outcome.restate_as_page(response)).await;
    }
    outcome.finish(connection, response)
}

async fn answer<'g>(
    settings: &'g WorkerSettings,
    connection: &ConnectionContext,
    head: &mut Parts,
    body: Incoming,
    outcome: &mut Outcome<'g>,
) -> Result<Response, Denial<'g>> {
    let (server, worker, now) = (&settings.gate.config.server, &connection.worker, clock::now());
    let body = RequestBody::new(head, body);
    let slot = Arc::new(connection.slot.start_request(settings.capacity, now)?);

    inbound::check_shape(head)?;
    let client = ClientInfo::of(head, &connection.peer, server)?;
    outcome.log.client = client.ip;

    let host = client.host()?;
    outcome.note_host(&host);

    if let Some(cors) = &server.cors
        && let Some(answer) = cors::preflight(cors, head)
    {
        return Ok(answer?);
    }
    let path =
        settings.gate.config.route_table.path_to_forward(&head.method, &host, head.uri.path())?;
    let is_own = own_paths::contain(&path);
    // Only a route can ask for a path as it was sent.
    let path = if is_own { policy::normalise(head.uri.path())? } else { path };
    let received = Received {
        target: inbound::with_path(&head.uri, &path)?
            .map(|normal| std::mem::replace(&mut head.uri, normal)),
        certificate: connection.peer.certificate.get().copied(),
        via_trusted_proxy: client.via_trusted_proxy,
    };
    if is_own {
        if endpoints::is_rate_limited(&head.method, head.uri.path()) {
            settings.gate.rate_limits.count_address(&[], client.ip, &mut Trace::off())?;
        }
        head.extensions.insert(RequestInfo { host: host.into(), ip: client.ip, received, slot });
        let answer = endpoints::call(
            &worker.public_endpoints,
            Request::from_parts(inbound::take_head(head), body),
        );
        return Ok(answer.await);
    }

    let proxied = ProxiedRequest {
        settings,
        minter: &worker.shared.minter,
        client: &client,
        host: &host,
        received: &received,
        slot: &slot,
    };
    let (response, rejected) =
        proxied.send(head, Upload::new(body), Try::First, now, outcome).await?;
    match rejected {
        Some(rejected) => Box::pin(proxied.retry_with_new_token(rejected, response, outcome)).await,
        None => Ok(response),
    }
}
