//! One accepted connection: TLS if it is set, then HTTP/1 or HTTP/2.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::Request;
use http::request::Parts;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;

use crate::base::encoding::sha256;
use crate::base::limits;
use crate::server::connections::{AbortableTask, ConnectionSlot, Executor, RequestBody, Socket};
use crate::server::inbound::{Peer, take_head};
use crate::server::request::{self, ConnectionContext};
use crate::server::state::Worker;
use crate::server::{console, endpoints, forward_auth, telemetry};

/// Which listener a connection came in by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    Public,
    ForwardAuth,
    Admin,
}

/// A connection on its way from a listener to a worker.
pub struct Accepted {
    pub stream: std::net::TcpStream,
    pub peer: IpAddr,
    pub kind: ListenerKind,
}

struct Connection {
    context: ConnectionContext,
    kind: ListenerKind,
}

/// No step here has a time-out of its own: the worker's tracker cuts a connection that stays idle.
pub fn start(worker: &Arc<Worker>, Accepted { stream, peer, kind }: Accepted) {
    let (settings, task) = (worker.settings(), AbortableTask::default());
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let is_admin = kind == ListenerKind::Admin;
    let Some((slot, shutdown)) =
        ConnectionSlot::take(&worker.tracker, task.clone(), is_admin, settings.capacity)
    else {
        return;
    };
    let peer = Peer::new(peer, settings.gate.public_url.scheme() == "https");
    let context = ConnectionContext { worker: worker.clone(), peer, slot: Arc::new(slot) };
    let connection = Arc::new(Connection { context, kind });
    let tls = if kind == ListenerKind::Public { worker.shared.tls.load_full() } else { None };
    match tls {
        Some(tls) => {
            task.run(async move { _ = connection.serve_tls(tls.into(), stream, shutdown).await })
        }
        None => task.run(async move { _ = connection.serve_plain(stream, shutdown).await }),
    }
}

impl Connection {
    async fn serve_plain(
        self: Arc<Self>,
        stream: TcpStream,
        mut shutdown: oneshot::Receiver<()>,
    ) -> Option<()> {
        let is_http2 =
            unless_shut_down(starts_with_http2_preface(&stream), &mut shutdown).await??;
        self.serve(Socket::new(stream), is_http2, shutdown).await
    }

    async fn serve_tls(
        self: Arc<Self>,
        acceptor: TlsAcceptor,
        stream: TcpStream,
        mut shutdown: oneshot::Receiver<()>,
    ) -> Option<()> {
        let stream =
            unless_shut_down(Box::pin(acceptor.accept(Socket::new(stream))), &mut shutdown)
                .await?
                .ok()?;
        let (_, session) = stream.get_ref();
        if let Some([certificate, ..]) = session.peer_certificates() {
            let _ = self.context.peer.certificate.set(sha256(certificate));
        }
        let is_http2 = session.alpn_protocol() == Some(b"h2");
        self.serve(Box::new(stream), is_http2, shutdown).await
    }

    async fn serve<Stream>(
        self: Arc<Self>,
        stream: Stream,
        is_http2: bool,
        shutdown: oneshot::Receiver<()>,
    ) -> Option<()>
    where
        Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (stream, keep_alive) = (TokioIo::new(stream), !self.context.slot.is_over_limit);
        let connection = self.clone();
        // Boxed, so that hyper moves a pointer, and an idle connection keeps no room for a request.
        // `Box::pin` would build its kilobytes on the stack and copy them.
        let service = service_fn(move |request| {
            Box::into_pin(Box::write(Box::new_uninit(), connection.clone().answer(request)))
        });
        if is_http2 {
            let mut builder = http2::Builder::new(Executor);
            builder
                .max_concurrent_streams(limits::HTTP2_STREAMS)
                .max_header_list_size(limits::REQUEST_HEAD_BYTES as u32);
            let mut connection = Box::pin(builder.serve_connection(stream, service));
            until_closed(connection.as_mut(), shutdown, http2::Connection::graceful_shutdown)
                .await
                .ok()
        } else {
            let mut builder = http1::Builder::new();
            builder
                .header_read_timeout(None)
                .keep_alive(keep_alive)
                .half_close(self.context.worker.settings().gate.config.server.half_close)
                .max_buf_size(limits::REQUEST_HEAD_BYTES);
            let connection = pin!(builder.serve_connection(stream, service).with_upgrades());
            let closed =
                until_closed(connection, shutdown, http1::UpgradeableConnection::graceful_shutdown)
                    .await;
            closed.inspect_err(|error| self.report(error)).ok()
        }
    }

    /// hyper ends these requests by itself, so the log is the only place to give the cause.
    fn report(&self, error: &hyper::Error) {
        let ConnectionContext { worker, peer, .. } = &self.context;
        if error.is_parse() {
            let (settings, lines) = (worker.settings(), &worker.shared.refusal_lines);
            telemetry::log_unreadable(
                &settings.gate.config.server,
                lines,
                &worker.metrics,
                peer.ip,
                error,
            );
        } else if error.is_incomplete_message() {
            telemetry::log_first_half_close();
        }
    }

    /// The head stays here, and is lent to each step. Passed by value, each would keep its own copies.
    fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response, Infallible>> {
        let (mut head, body) = request.into_parts();
        async move {
            let (context, head) = (&self.context, &mut head);
            Ok(match self.kind {
                ListenerKind::Public => request::handle(context, head, body).await,
                ListenerKind::ForwardAuth => Box::pin(forward_auth::handle(context, head)).await,
                ListenerKind::Admin => Box::pin(answer_admin(context, head, body)).await,
            })
        }
    }
}

async fn answer_admin(context: &ConnectionContext, head: &mut Parts, body: Incoming) -> Response {
    let (worker, settings) = (&context.worker, context.worker.settings());
    let _slot = context.slot.start_request(settings.capacity, 0);
    head.extensions.insert(context.peer.ip);
    let body = RequestBody::new(head, body);
    let request = Request::from_parts(take_head(head), body);
    if settings.gate.config.server.has_console() && console::owns(request.uri().path()) {
        return console::handle(&worker.shared, settings.gate.clone(), context.peer.ip, request)
            .await;
    }
    endpoints::call(&worker.admin_endpoints, request).await
}

async fn until_closed<C: Future>(
    mut connection: Pin<&mut C>,
    shutdown: oneshot::Receiver<()>,
    finish: impl FnOnce(Pin<&mut C>),
) -> C::Output {
    // A request that is already on its way is read before the connection counts as idle.
    let asked = async {
        if !shutdown.is_terminated() {
            let _ = shutdown.await;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    };
    tokio::select! {
        biased;
        closed = connection.as_mut() => return closed,
        () = asked => finish(connection.as_mut()),
    }
    connection.await
}

/// At a shutdown, a client that has only just connected gets a moment to begin.
async fn unless_shut_down<T>(
    step: impl Future<Output = T>,
    shutdown: &mut oneshot::Receiver<()>,
) -> Option<T> {
    let mut step = pin!(step);
    tokio::select! {
        biased;
        done = &mut step => Some(done),
        _ = shutdown => tokio::time::timeout(Duration::from_secs(1), step).await.ok(),
    }
}

/// HTTP/2 without TLS, by prior knowledge. `None` if the client has gone.
async fn starts_with_http2_preface(stream: &TcpStream) -> Option<bool> {
    const PREFACE: &[u8] = b"PRI ";
    let mut start = [0; PREFACE.len()];
    loop {
        let read = stream.peek(&mut start).await.ok().filter(|read| *read > 0)?;
        if read == PREFACE.len() || !PREFACE.starts_with(&start[..read]) {
            return Some(start == PREFACE);
        }
        // Peeking again at once would return the same bytes.
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
