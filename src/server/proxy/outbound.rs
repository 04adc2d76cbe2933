//! An allowed request's way to its backend, and the answer's way back.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONTENT_TYPE, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::download::Download;
use super::headers::{self, Protocol};
use super::pool::{BackendRequest, UpstreamPools};
use super::server_pool::{PooledConnection, SendFailure};
use super::upload::{Upload, UploadProgress};
use super::{early_answer, tokens, tunnel};
use crate::base::errors::with_causes;
use crate::base::spans::TRACEPARENT;
use crate::config::{Config, UpstreamCredential};
use crate::gate::{Admission, token_from};
use crate::policy::split_after;
use crate::refusal::{Code, Refusal};
use crate::server::connections::RequestSlot;
use crate::server::inbound::{self, ClientInfo};

/// A request that the gate has let in, with all that is needed to send it on.
pub struct Outbound<'a> {
    pub config: &'a Config,
    pub pools: &'a UpstreamPools,
    pub admission: &'a Admission<'a>,
    pub client: &'a ClientInfo,
    pub credential: Option<HeaderValue>,
    pub is_grpc: bool,
    /// In place of the caller's.
    pub traceparent: Option<HeaderValue>,
}

impl Outbound<'_> {
    pub async fn forward(
        &mut self,
        head: &mut Parts,
        upload: Upload,
        slot: &Arc<RequestSlot>,
    ) -> Result<Response, Refusal> {
        let upstream = self.admission.upstream;
        if upstream.servers.is_empty() {
            return Err(
                Code::RouteUnknown.because("this route is served through forward-auth only")
            );
        }
        let forwarding = self.config.forwarding(self.admission.permit.route());
        let websocket = tunnel::requested(head, &upload);
        let protocol = self.protocol(websocket.is_some());

        let from = forwarding.tokens.from;
        if self.config.takes_tokens_in_queries {
            let host = self.client.host()?;
            tokens::remove_from_query(head, |path| {
                from.query || self.config.takes_query_token_at(&host, path)
            })?;
        }
        let offers_bearer =
            from.subprotocol && token_from::remove_from_subprotocols(&mut head.headers);
        headers::clean_request(&mut head.headers, &upload, protocol, self.client, self.config);
        headers::add_identity(&mut head.headers, self.credential.take(), self.admission);
        if let Some(traceparent) = self.traceparent.take() {
            head.headers.insert(TRACEPARENT, traceparent);
        }
        strip_prefix(head, forwarding.stripped_segments)?;

        let is_streamed = upload.progress().is_some();
        let (response, connection) =
            self.send(head, upload, protocol, forwarding.timeout, slot).await?;

        self.forget_rejected_service_token(response.status());
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return self.open_tunnel(websocket, offers_bearer, response, slot);
        }
        if headers::has_foreign_coding(response.headers()) {
            return Err(Code::UpstreamUnreachable.because("the backend used a transfer coding other than `chunked`; it should use `Content-Encoding`"));
        }
        // A backend that declined an upgrade may not be reading HTTP any more.
        let reusable = (protocol != Protocol::WebSocket).then_some(connection);
        let response = self.pass_on(response, reusable, forwarding.timeout, slot);
        if is_streamed && early_answer::stops_upload(response.status()) {
            return Ok(Box::pin(early_answer::with_body_at_hand(response)).await);
        }
        Ok(response)
    }

    /// Waits until the answer begins.
    async fn send(
        &self,
        head: &mut Parts,
        upload: Upload,
        protocol: Protocol,
        timeout: Duration,
        slot: &RequestSlot,
    ) -> Result<(http::Response<Incoming>, PooledConnection), Refusal> {
        let upstream = self.admission.upstream;
        let progress = upload.progress();
        let deadline = if self.is_grpc { grpc_deadline(&head.headers) } else { None };
        let host = if upstream.preserve_host { self.client.authority.as_ref() } else { None };
        let is_idempotent = self.admission.open.is_idempotent();
        let request = BackendRequest { head, upload, protocol, is_idempotent, host };
        let mut sending = pin!(self.pools.of(upstream).send(request));
        let mut sent = with_idle_timeout(timeout, progress.as_deref(), sending.as_mut()).await;
        if let (None, Some(deadline)) = (&sent, deadline) {
            // The caller has chosen this wait, so it must not keep a request's place.
            slot.become_stream();
            sent = Box::pin(tokio::time::timeout_at(deadline, sending)).await.ok();
        }
        let sent = sent.ok_or(
            Code::UpstreamTimeout
                .because("the backend did not answer within the route's `timeout`"),
        )?;
        sent.map_err(|failure| self.refusal_for(&failure, progress.as_deref()))
    }

    fn protocol(&self, is_websocket: bool) -> Protocol {
        if is_websocket {
            Protocol::WebSocket
        } else if self.is_grpc {
            Protocol::Grpc
        } else if self.admission.upstream.http2 {
            Protocol::Http2
        } else {
            Protocol::Http1
        }
    }

    fn forget_rejected_service_token(&self, status: StatusCode) {
        if status == StatusCode::UNAUTHORIZED
            && let UpstreamCredential::ClientCredentials(token) =
                &self.admission.upstream.credential
        {
            token.forget();
        }
    }

    fn open_tunnel(
        &self,
        client: Option<OnUpgrade>,
        offers_bearer: bool,
        mut response: http::Response<Incoming>,
        slot: &Arc<RequestSlot>,
    ) -> Result<Response, Refusal> {
        let (Some(client), true) = (client, tunnel::is_websocket(response.headers())) else {
            return Err(self.backend_failed("it switched protocols unasked"));
        };
        tunnel::open(client, hyper::upgrade::on(&mut response), slot);
        let (mut head, _) = response.into_parts();
        headers::clean_response(&mut head.headers);
        headers::ask_for_websocket(&mut head.headers);
        // A browser closes the socket unless one of the subprotocols that it offered is chosen.
        if offers_bearer {
            let bearer = HeaderValue::from_static(token_from::BEARER_SUBPROTOCOL);
            head.headers.entry(SEC_WEBSOCKET_PROTOCOL).or_insert(bearer);
        }
        Ok(Response::from_parts(head, Body::empty()))
    }

    fn pass_on(
        &self,
        response: http::Response<Incoming>,
        connection: Option<PooledConnection>,
        timeout: Duration,
        slot: &Arc<RequestSlot>,
    ) -> Response {
        let (mut head, body) = response.into_parts();
        headers::clean_response(&mut head.headers);
        head.version = Version::HTTP_11;
        let mut download = Download::new(body, connection, slot.clone());
        if self.is_grpc || is_event_stream(&head.headers) {
            slot.become_stream();
        } else {
            download = download.within(timeout);
        }
        Response::from_parts(head, Body::new(download))
    }

    /// The sending also fails when the client's body does, and that is not the backend's fault.
    fn refusal_for(&self, failure: &SendFailure, progress: Option<&UploadProgress>) -> Refusal {
        let clients_fault = progress.and_then(UploadProgress::fault);
        clients_fault.unwrap_or_else(|| self.backend_failed(&with_causes(failure)))
    }

    fn backend_failed(&self, error: &str) -> Refusal {
        tracing::warn!(
            route = self.admission.permit.route().name,
            upstream = self.admission.upstream.name,
            error,
            "the backend failed"
        );
        Code::UpstreamUnreachable
            .because("the backend cannot be reached, or broke off")
            .with_evidence(error)
    }
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    const MEDIA_TYPE: &[u8] = b"text/event-stream";
    let start =
        headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().get(..MEDIA_TYPE.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(MEDIA_TYPE))
}

/// `grpc-timeout` is up to eight digits and a unit.
fn grpc_deadline(headers: &HeaderMap) -> Option<Instant> {
    let value = headers.get("grpc-timeout")?.to_str().ok()?;
    let (digits, unit) = value.split_at_checked(value.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Instant::now().checked_add(unit.checked_mul(digits.parse().ok()?)?)
}

fn strip_prefix(head: &mut Parts, segments: usize) -> Result<(), Refusal> {
    if segments == 0 {
        return Ok(());
    }
    let (prefix, rest) = split_after(head.uri.path(), segments);
    if let Ok(prefix) = HeaderValue::from_str(prefix) {
        head.headers.insert("x-forwarded-prefix", prefix);
    }
    head.uri = inbound::build_target(if rest.is_empty() { "/" } else { rest }, head.uri.query())?;
    Ok(())
}

/// Gives up after `timeout` without progress, so that a long upload is not cut short.
async fn with_idle_timeout<T>(
    timeout: Duration,
    progress: Option<&UploadProgress>,
    mut sending: Pin<&mut impl Future<Output = T>>,
) -> Option<T> {
    let mut left = timeout;
    loop {
        if let Ok(outcome) = tokio::time::timeout(left, sending.as_mut()).await {
            return Some(outcome);
        }
        left = timeout.checked_sub(progress?.silent_for())?;
    }
}
