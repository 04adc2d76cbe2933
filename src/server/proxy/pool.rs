//! One worker's connections to backends: balanced, reused, and tried again where that is safe.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::Incoming;

use super::headers::Protocol;
use super::http2::was_not_processed;
use super::replay::Recording;
use super::server_pool::{PooledConnection, SendFailure, ServerPool};
use super::upload::Upload;
use crate::base::limits;
use crate::base::spans::{CallSpan, Destination, TRACEPARENT};
use crate::config::{Server, Upstream};
use crate::server::inbound::take_head;

/// One worker's connections to all upstreams.
pub struct UpstreamPools(Vec<UpstreamPool>);

/// One worker's connections to the servers of one upstream.
pub struct UpstreamPool {
    servers: Vec<Arc<ServerPool>>,
    turn: AtomicUsize,
}

/// A request that is ready to be sent to any server of an upstream.
pub struct BackendRequest<'a> {
    pub head: &'a mut Parts,
    pub upload: Upload,
    pub protocol: Protocol,
    pub is_idempotent: bool,
    /// In place of the server's own.
    pub host: Option<&'a HeaderValue>,
}

/// What it takes to send a request's body again.
enum Spare {
    None,
    Buffered(Upload),
    Recorded(Recording<Upload>),
}

impl UpstreamPools {
    pub fn new(upstreams: &[Upstream]) -> Self {
        let pool = |upstream: &Upstream| {
            let server = |server| ServerPool::new(server, upstream.max_connection_age);
            UpstreamPool {
                servers: upstream.servers.iter().map(server).collect(),
                turn: AtomicUsize::new(0),
            }
        };
        Self(upstreams.iter().map(pool).collect())
    }

    pub fn of(&self, upstream: &Upstream) -> &UpstreamPool {
        &self.0[upstream.index]
    }

    pub fn close_idle(&self) {
        self.0.iter().flat_map(|pool| &pool.servers).for_each(|server| server.close_idle());
    }
}

impl UpstreamPool {
    /// A request that was never written is tried on each server, and one that an HTTP/2 server did not
    /// process is sent again. One that may have been processed is sent once more, on a new connection,
    /// and only if it is idempotent. Either needs its body at hand.
    pub async fn send(
        &self,
        request: BackendRequest<'_>,
    ) -> Result<(Response<Incoming>, PooledConnection), SendFailure> {
        let BackendRequest { head, upload, protocol, is_idempotent, host } = request;
        let (mut upload, spare) = Spare::keep(upload, protocol, is_idempotent);
        let mut servers_left = self.servers.len();
        let mut unprocessed_left =
            if protocol.is_http2() { limits::UNPROCESSED_RETRIES } else { 0 };
        let mut is_repeated = false;
        loop {
            let pool = self.next_server();
            let reused = if is_repeated { None } else { pool.reuse(protocol) };
            servers_left = servers_left.saturating_sub(usize::from(reused.is_none()));
            let may_try_another = reused.is_some() || servers_left > 0;
            let span = start_span(head, &pool.server);
            let connection = match reused {
                Some(connection) => Ok(connection),
                None => Box::pin(pool.connect(protocol)).await,
            };
            let mut connection = match connection {
                Ok(connection) => connection,
                Err(failure) => {
                    span.fail("unreachable");
                    if may_try_another {
                        continue;
                    }
                    return Err(failure);
                }
            };
            address(head, &pool.server, host, protocol.is_http2());
            let sending = connection.send(Request::from_parts(spare.head_to_send(head), upload));
            let mut failure = match sending.await {
                Ok(response) => {
                    span.end_with_status(response.status());
                    return Ok((response, connection));
                }
                Err(failure) => failure,
            };
            span.fail("connection_lost");

            let unsent = failure.take_message().map(|unsent| {
                let (unsent_head, unsent_upload) = unsent.into_parts();
                *head = unsent_head;
                unsent_upload
            });
            let unsent = match unsent {
                Some(unsent) if may_try_another => {
                    upload = unsent;
                    continue;
                }
                unsent => unsent,
            };
            let error = failure.into_error();
            if unprocessed_left > 0 && (unsent.is_some() || was_not_processed(&error)) {
                unprocessed_left -= 1;
            } else if is_idempotent && !is_repeated && matches!(spare, Spare::Buffered(..)) {
                is_repeated = true;
            } else {
                return Err(error.into());
            }
            servers_left = self.servers.len();
            upload = unsent.or_else(|| spare.upload()).ok_or(error)?;
        }
    }

    /// In turn, passing over those that failed a moment ago unless all did.
    fn next_server(&self) -> &Arc<ServerPool> {
        let next = || &self.servers[self.turn.fetch_add(1, Ordering::Relaxed) % self.servers.len()];
        let mut round = std::iter::repeat_with(next).take(self.servers.len());
        round.find(|server| !server.has_failed_lately()).unwrap_or_else(next)
    }
}

impl Spare {
    fn keep(upload: Upload, protocol: Protocol, is_idempotent: bool) -> (Upload, Self) {
        if !is_idempotent && !protocol.is_http2() {
            return (upload, Self::None);
        }
        if let Some(copy) = upload.copy() {
            return (upload, Self::Buffered(copy));
        }
        if !protocol.is_http2() {
            return (upload, Self::None);
        }
        let (recording, replay) = Recording::start(upload);
        (Upload::Recorded(replay), Self::Recorded(recording))
    }

    /// A copy stays behind only if the body can be sent again too.
    fn head_to_send(&self, head: &mut Parts) -> Parts {
        match self {
            Self::None => take_head(head),
            _ => std::mem::replace(head, head.clone()),
        }
    }

    fn upload(&self) -> Option<Upload> {
        match self {
            Self::None => None,
            Self::Buffered(upload) => upload.copy(),
            Self::Recorded(recording) => recording.replay().map(Upload::Recorded),
        }
    }
}

fn address(head: &mut Parts, server: &Server, asked_host: Option<&HeaderValue>, http2: bool) {
    head.version = if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
    if !http2 {
        head.headers.insert(HOST, asked_host.unwrap_or(&server.host_header).clone());
        return;
    }
    head.headers.remove(HOST);
    let mut target = head.uri.clone().into_parts();
    target.scheme = Some(if server.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
    target.authority = asked_host
        .and_then(|host| Authority::try_from(host.as_bytes()).ok())
        .or_else(|| Some(server.authority.clone()));
    head.uri = Uri::from_parts(target).unwrap_or_default();
}

/// Each attempt has its own.
fn start_span(head: &mut Parts, server: &Server) -> CallSpan {
    let (scheme, usual_port) = if server.tls.is_some() { ("https", 443) } else { ("http", 80) };
    let span = CallSpan::http(&head.method, || Destination {
        scheme,
        host: server.authority.host(),
        port: server.authority.port_u16().unwrap_or(usual_port),
        path: head.uri.path(),
    });
    if let Some(traceparent) = span.traceparent() {
        head.headers.insert(TRACEPARENT, traceparent);
    }
    span
}
