//! One worker's connections to backends: balanced, reused, and tried again where that is safe.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::upload::Upload;
use crate::base::limits;
use crate::config::{Server, Upstream};
use crate::server::connections::Socket;
use crate::sync::locks::lock;

/// One worker's connections to all upstreams.
pub struct UpstreamPools(Vec<UpstreamPool>);

/// One worker's connections to the servers of one upstream.
pub struct UpstreamPool {
    hosts: Vec<Arc<ServerPool>>,
    turn: AtomicUsize,
}

/// One of an upstream's URLs. Only its own worker locks it.
struct ServerPool {
    server: Server,
    state: Mutex<ServerState>,
    /// Requests that need HTTP/2 wait for one connection instead of each making its own.
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct ServerState {
    /// Newest last.
    idle: Vec<(http1::SendRequest<Upload>, Instant)>,
    multiplexed: Option<http2::SendRequest<Upload>>,
    failed_at: Option<Instant>,
}

enum Sender {
    Http1(http1::SendRequest<Upload>),
    Http2(http2::SendRequest<Upload>),
}

/// A request that is ready to be sent to any server of an upstream.
pub struct BackendRequest<'a> {
    pub head: Parts,
    pub upload: Upload,
    pub http2: bool,
    /// In place of the server's own.
    pub host: Option<&'a HeaderValue>,
}

/// An HTTP/1 connection in use. Dropped without `release`, it closes.
pub struct PooledConnection {
    sender: http1::SendRequest<Upload>,
    host: Arc<ServerPool>,
}

/// Why a backend gave no response.
#[derive(Debug, thiserror::Error)]
pub enum SendFailure {
    #[error("cannot connect")]
    Connect(#[from] std::io::Error),
    #[error(transparent)]
    Send(#[from] hyper::Error),
}

impl UpstreamPools {
    pub fn new(upstreams: &[Upstream]) -> Self {
        let host = |server: &Server| {
            Arc::new(ServerPool {
                server: server.clone(),
                state: Mutex::default(),
                connecting: tokio::sync::Mutex::default(),
            })
        };
        Self(
            upstreams
                .iter()
                .map(|upstream| UpstreamPool {
                    hosts: upstream.servers.iter().map(host).collect(),
                    turn: AtomicUsize::new(0),
                })
                .collect(),
        )
    }

    pub fn of(&self, upstream: &Upstream) -> &UpstreamPool {
        &self.0[upstream.index]
    }

    pub fn close_idle(&self) {
        for host in self.0.iter().flat_map(|pool| &pool.hosts) {
            lock(&host.state)
                .idle
                .retain(|(_, since)| since.elapsed() < limits::UPSTREAM_IDLE_TIME);
        }
    }
}

impl UpstreamPool {
    /// A request that was never written is tried on each server. One that may have arrived is sent
    /// once more, on a new connection, and only if its method is idempotent and its body is at hand.
    pub async fn send(
        &self,
        BackendRequest { head, upload, http2, host: asked_host }: BackendRequest<'_>,
    ) -> Result<(Response<Incoming>, Option<PooledConnection>), SendFailure> {
        let copy = if head.method.is_idempotent() { upload.copy() } else { None };
        let mut spare = copy.map(|upload| Request::from_parts(head.clone(), upload));
        let (mut request, mut tries_left, mut may_reuse) =
            (Request::from_parts(head, upload), self.hosts.len(), true);
        loop {
            let host = self.next_host();
            let reused = if may_reuse { host.reuse(http2) } else { None };
            let is_new = reused.is_none();
            tries_left = tries_left.saturating_sub(usize::from(is_new));
            let mut sender = match reused {
                Some(sender) => sender,
                None => match Box::pin(host.connect(http2)).await {
                    Ok(sender) => sender,
                    Err(failure) if tries_left == 0 => return Err(failure),
                    Err(_) => continue,
                },
            };
            address(&mut request, &host.server, asked_host, http2);
            let sent = match &mut sender {
                Sender::Http1(sender) => sender.try_send_request(request).await,
                Sender::Http2(sender) => sender.try_send_request(request).await,
            };
            let mut error = match (sent, sender) {
                (Ok(response), Sender::Http1(sender)) => {
                    return Ok((response, Some(PooledConnection { sender, host: host.clone() })));
                }
                (Ok(response), Sender::Http2(_)) => return Ok((response, None)),
                (Err(error), _) => error,
            };
            if http2 {
                lock(&host.state).multiplexed = None;
            }
            request = match error.take_message() {
                Some(unsent) if !is_new || tries_left > 0 => unsent,
                _ => {
                    (may_reuse, tries_left) = (false, self.hosts.len());
                    spare.take().ok_or_else(|| error.into_error())?
                }
            };
        }
    }

    /// In turn, passing over those that failed a moment ago unless all did.
    fn next_host(&self) -> &Arc<ServerPool> {
        let next = || &self.hosts[self.turn.fetch_add(1, Ordering::Relaxed) % self.hosts.len()];
        let is_available = |host: &&Arc<ServerPool>| {
            lock(&host.state).failed_at.is_none_or(|at| at.elapsed() >= limits::UPSTREAM_REST_TIME)
        };
        std::iter::repeat_with(next).take(self.hosts.len()).find(is_available).unwrap_or_else(next)
    }
}

fn address(
    request: &mut Request<Upload>,
    server: &Server,
    asked_host: Option<&HeaderValue>,
    http2: bool,
) {
    *request.version_mut() = if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
    if !http2 {
        request.headers_mut().insert(HOST, asked_host.unwrap_or(&server.host_header).clone());
        return;
    }
    request.headers_mut().remove(HOST);
    let mut target = request.uri().clone().into_parts();
    target.scheme = Some(if server.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP });
    target.authority = asked_host
        .and_then(|host| Authority::try_from(host.as_bytes()).ok())
        .or_else(|| Some(server.authority.clone()));
    *request.uri_mut() = Uri::from_parts(target).unwrap_or_default();
}

impl ServerPool {
    fn reuse(&self, http2: bool) -> Option<Sender> {
        let mut state = lock(&self.state);
        if http2 {
            return state
                .multiplexed
                .clone()
                .filter(|sender| !sender.is_closed())
                .map(Sender::Http2);
        }
        std::iter::from_fn(|| state.idle.pop())
            .map(|(sender, _)| sender)
            .find(http1::SendRequest::is_ready)
            .map(Sender::Http1)
    }

    async fn connect(&self, http2: bool) -> Result<Sender, SendFailure> {
        let _turn = if http2 { Some(self.connecting.lock().await) } else { None };
        if let Some(sender) = http2.then(|| self.reuse(true)).flatten() {
            return Ok(sender);
        }
        let sender = tokio::time::timeout(limits::UPSTREAM_CONNECT_TIME, self.dial(http2)).await;
        let sender = sender.unwrap_or_else(|elapsed| Err(SendFailure::Connect(elapsed.into())));
        let mut state = lock(&self.state);
        state.failed_at = sender.is_err().then(Instant::now);
        if let Ok(Sender::Http2(sender)) = &sender {
            state.multiplexed = Some(sender.clone());
        }
        sender
    }

    async fn dial(&self, http2: bool) -> Result<Sender, SendFailure> {
        let stream = TcpStream::connect(&self.server.address).await?;
        stream.set_nodelay(true)?;
        let stream = Socket::new(stream);
        match &self.server.tls {
            Some(tls) => {
                let connector =
                    TlsConnector::from(if http2 { &tls.http2 } else { &tls.http1 }.clone());
                handshake(Box::new(connector.connect(tls.name.clone(), stream).await?), http2).await
            }
            None => handshake(stream, http2).await,
        }
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    http2: bool,
) -> Result<Sender, SendFailure> {
    if http2 {
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        return Ok(Sender::Http2(sender));
    }
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(Sender::Http1(sender))
}

impl PooledConnection {
    /// For when the answer has been read to its end.
    pub fn release(mut self) {
        if self.sender.is_ready() {
            return self.put_back();
        }
        // The backend may have answered before the upload was over.
        if !self.sender.is_closed() {
            tokio::spawn(async move {
                if let Ok(Ok(())) =
                    tokio::time::timeout(limits::UPSTREAM_IDLE_TIME, self.sender.ready()).await
                {
                    self.put_back();
                }
            });
        }
    }

    fn put_back(self) {
        let idle = &mut lock(&self.host.state).idle;
        if idle.len() < limits::IDLE_UPSTREAM_CONNECTIONS {
            idle.push((self.sender, Instant::now()));
        }
    }
}
