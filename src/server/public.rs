//! One request on `listen`: to the gateway's own endpoints, or through the gate to a backend.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Request, StatusCode, Uri};
use hyper::body::Incoming;

use super::connection::Connection;
use super::inbound::{self, Origin};
use super::outcome::Seen;
use super::proxy::{Outbound, Upload};

use super::worker::View;
use super::{Response, cors, endpoints};
use crate::clock;
use crate::config::Credential;
use crate::gate::{self, Denial};
use crate::policy;
use crate::refusal::{Code, Refusal};
use crate::trace::Trace;

pub async fn handle(connection: &Connection, request: Request<Incoming>) -> Response {
    let view = connection.worker.view();
    let mut seen = Seen::new(&view.gate, connection, &request);
    let response = answer(&view, connection, request, &mut seen)
        .await
        .unwrap_or_else(|denial| seen.refuse(denial));
    seen.finish(connection, response)
}

async fn answer<'g>(
    view: &'g View,
    connection: &Connection,
    request: Request<Incoming>,
    seen: &mut Seen<'g>,
) -> Result<Response, Denial<'g>> {
    let (gate, worker, mut now) = (&view.gate, &connection.worker, clock::now());
    let ticket = Arc::new(connection.seat.ticket(view.capacity, now)?);
    let (mut head, body) = request.into_parts();
    inbound::check_shape(&head)?;
    let origin = Origin::of(&head, &connection.peer, &gate.config.server)?;
    seen.client = origin.client;
    normalise_target(&mut head)?;
    let host = origin.host()?;
    if let Some(answer) =
        gate.config.server.cors.as_ref().and_then(|cors| cors::preflight(cors, &head))
    {
        return Ok(answer?);
    }
    if endpoints::owns(head.uri.path()) {
        head.extensions.insert(endpoints::Visit { host: host.into(), ip: origin.client, ticket });
        return Ok(endpoints::call(&worker.endpoints, Request::from_parts(head, body)).await);
    }

    let (mut upload, mut may_retry) = (Upload::new(body), true);
    loop {
        let asked = gate::Request {
            method: &head.method,
            host: &host,
            path: head.uri.path(),
            ip: origin.client,
            proxies: &origin.proxies,
            headers: &head.headers,
        };
        let admitted = gate.admit(asked, now, &mut Trace::off()).await;
        let admission =
            admitted.map_err(|denial| seen.offer_ways_in(denial, asked, head.uri.query()))?;
        (seen.route, seen.caller) = (Some(admission.permit.route()), admission.caller.clone());
        // Nothing is awaited between the gate's look at the revocations and this.
        ticket.set_request(admission.open.clone());

        let forwarding = gate.config.forwarding(admission.permit.route());
        let login = admission
            .login
            .as_ref()
            .filter(|_| may_retry && matches!(admission.upstream.credential, Credential::Original));
        upload = upload
            .prepare(forwarding, login.is_some() || head.method.is_idempotent(), &ticket)
            .await?;
        let second_try =
            login.map(|login| (login, upload.copy().map(|upload| (head.clone(), upload))));
        let credential =
            ticket.unless_revoked(pin!(admission.credential(&worker.shared.minter, now))).await?;
        let sent = second_try.as_ref().and(credential.clone());
        let outbound = Outbound {
            view,
            admission: &admission,
            origin: &origin,
            credential,
            is_grpc: seen.is_grpc,
        };
        let response = ticket.unless_revoked(pin!(outbound.forward(head, upload, &ticket))).await?;

        // A backend may learn before the gateway that the provider's token is no longer good.
        let Some(((login, copy), sent)) =
            second_try.zip(sent).filter(|_| response.status() == StatusCode::UNAUTHORIZED)
        else {
            return Ok(response);
        };
        let is_replaced = Box::pin(login.replace_token(&sent)).await;
        let Some(copy) = copy.filter(|_| is_replaced) else { return Ok(response) };
        ((head, upload), may_retry, now) = (copy, false, clock::now());
    }
}

/// Leaves a target of the normalised path and the untouched query.
fn normalise_target(head: &mut Parts) -> Result<(), Refusal> {
    let path = policy::normalise(head.uri.path())?;
    if matches!(path, Cow::Owned(_)) || head.uri.authority().is_some() {
        head.uri = target(&path, head.uri.query())?;
    }
    Ok(())
}

pub fn target(path: &str, query: Option<&str>) -> Result<Uri, Refusal> {
    let target = query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
    PathAndQuery::try_from(target)
        .map(Uri::from)
        .map_err(|_| Code::RequestInvalid.because("the request's target is not a path"))
}
