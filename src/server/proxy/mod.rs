//! The streaming reverse proxy.

mod download;
mod headers;
mod pool;
mod tunnel;
mod upload;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, StatusCode, Version};

pub use headers::{cookies_for_backends, is_not_for_backends};
pub use pool::Pools;
pub use upload::Upload;

use self::download::Download;
use self::pool::Outgoing;
use self::upload::Progress;
use super::inbound::Origin;

use super::watch::Ticket;
use super::worker::View;
use super::{Response, public};
use crate::config::Credential;
use crate::diagnostic::with_causes;
use crate::gate::Admission;
use crate::refusal::{Code, Refusal};

/// An allowed request's way to its backend.
pub struct Outbound<'a> {
    pub view: &'a View,
    pub admission: &'a Admission<'a>,
    pub origin: &'a Origin,
    pub credential: Option<HeaderValue>,
    pub is_grpc: bool,
}

impl Outbound<'_> {
    pub async fn forward(
        mut self,
        mut head: Parts,
        upload: Upload,
        ticket: &Arc<Ticket>,
    ) -> Result<Response, Refusal> {
        let upstream = self.admission.upstream;
        if upstream.servers.is_empty() {
            return Err(
                Code::RouteUnknown.because("this route is served through forward-auth only")
            );
        }
        let forwarding = self.view.gate.config.forwarding(self.admission.permit.route());
        let socket = tunnel::requested(&mut head, &upload);
        let http2 = socket.is_none() && (upstream.http2 || self.is_grpc);
        headers::prepare_request(&mut head.headers, &upload, &mut self, (http2, socket.is_some()));
        strip_prefix(&mut head, forwarding.stripped_segments)?;

        let (progress, host) =
            (upload.progress(), self.origin.authority.as_ref().filter(|_| upstream.preserve_host));
        let exchange =
            pin!(self.view.pools.of(upstream).send(Outgoing { head, upload, http2, host }));
        let (mut response, lease) = match within(forwarding.timeout, progress.as_deref(), exchange)
            .await
        {
            Some(Ok(answered)) => answered,
            Some(Err(failure)) => {
                return Err(progress
                    .and_then(|progress| progress.fault())
                    .unwrap_or_else(|| self.failed(&with_causes(&failure))));
            }
            None => return Err(Code::UpstreamTimeout.because("the backend did not answer in time")),
        };
        if let (StatusCode::UNAUTHORIZED, Credential::ClientCredentials(token)) =
            (response.status(), &upstream.credential)
        {
            token.forget();
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let socket = socket
                .filter(|_| tunnel::is_websocket(response.headers()))
                .ok_or_else(|| self.failed("it switched protocols unasked"))?;
            tunnel::open(socket, hyper::upgrade::on(&mut response), ticket);
            let mut head = response.into_parts().0;
            headers::prepare_response(&mut head.headers, true);
            return Ok(Response::from_parts(head, Body::empty()));
        }

        let (mut head, body) = response.into_parts();
        headers::prepare_response(&mut head.headers, false);
        head.version = Version::HTTP_11;
        let is_event_stream = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.as_bytes().get(..17))
            .is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        // A backend that declined an upgrade may not be reading HTTP any more.
        let download = Download::new(body, lease.filter(|_| socket.is_none()), ticket.clone());
        if is_event_stream || self.is_grpc {
            ticket.become_stream();
            return Ok(Response::from_parts(head, Body::new(download)));
        }
        let download = download.within(forwarding.timeout);
        Ok(Response::from_parts(head, Body::new(download)))
    }

    fn failed(&self, error: &str) -> Refusal {
        tracing::warn!(
            route = self.admission.permit.route().name,
            upstream = self.admission.upstream.name,
            error,
            "the backend failed"
        );
        Code::UpstreamUnreachable.because("the backend cannot be reached, or broke off")
    }
}

fn strip_prefix(head: &mut Parts, segments: usize) -> Result<(), Refusal> {
    if segments == 0 {
        return Ok(());
    }
    let path = head.uri.path();
    let (prefix, rest) =
        path.split_at(path.match_indices('/').nth(segments).map_or(path.len(), |(at, _)| at));
    if let Ok(prefix) = HeaderValue::from_str(prefix) {
        head.headers.insert("x-forwarded-prefix", prefix);
    }
    head.uri = public::target(if rest.is_empty() { "/" } else { rest }, head.uri.query())?;
    Ok(())
}

/// Gives up after `timeout` without progress, so that a long upload is not cut short.
async fn within<T>(
    timeout: Duration,
    progress: Option<&Progress>,
    mut exchange: Pin<&mut impl Future<Output = T>>,
) -> Option<T> {
    let mut left = timeout;
    loop {
        if let Ok(outcome) = tokio::time::timeout(left, exchange.as_mut()).await {
            return Some(outcome);
        }
        left = timeout.checked_sub(progress?.silent_for())?;
    }
}
