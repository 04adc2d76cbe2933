//! One worker's connections to one of an upstream's URLs.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::Either;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::headers::Protocol;
use super::http2::{Http2Connection, Http2Stream};
use super::upload::Upload;
use crate::base::limits;
use crate::config::Server;
use crate::server::connections::Socket;
use crate::sync::locks::lock;

/// The connections to one server. Only its own worker locks it.
pub struct ServerPool {
    pub server: Server,
    max_age: Duration,
    state: Mutex<ServerState>,
    /// Requests that need HTTP/2 wait for one connection instead of each making its own.
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct ServerState {
    /// Newest last, each with the time since when.
    idle: Vec<(Http1Connection, Instant)>,
    multiplexed: Vec<Arc<Http2Connection>>,
    failed_at: Option<Instant>,
}

/// An HTTP/1 connection, with its age.
pub struct Http1Connection {
    sender: http1::SendRequest<Upload>,
    opened_at: Instant,
}

/// What one request has of the pool. Dropped without `release`, an HTTP/1 connection closes.
pub enum PooledConnection {
    Http1(Http1Connection, Arc<ServerPool>),
    Http2(Http2Stream),
}

/// Why a backend gave no response.
#[derive(Debug, thiserror::Error)]
pub enum SendFailure {
    #[error("cannot connect")]
    Connect(#[from] std::io::Error),
    #[error("it does not speak HTTP/2")]
    NoHttp2,
    #[error(transparent)]
    Send(#[from] hyper::Error),
}

impl ServerPool {
    pub fn new(server: &Server, max_age: Duration) -> Arc<Self> {
        Arc::new(Self {
            server: server.clone(),
            max_age,
            state: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
        })
    }

    pub fn has_failed_lately(&self) -> bool {
        lock(&self.state).failed_at.is_some_and(|at| at.elapsed() < limits::UPSTREAM_REST_TIME)
    }

    pub fn close_idle(&self) {
        let mut state = lock(&self.state);
        state.idle.retain(|(_, since)| since.elapsed() < limits::UPSTREAM_IDLE_TIME);
        state.multiplexed.retain(|connection| connection.is_usable(self.max_age));
    }

    pub fn reuse(self: &Arc<Self>, protocol: Protocol) -> Option<PooledConnection> {
        let mut state = lock(&self.state);
        if protocol.is_http2() {
            state.multiplexed.retain(|connection| connection.is_usable(self.max_age));
            let connection = state.multiplexed.iter().find(|connection| {
                connection.is_for_grpc == (protocol == Protocol::Grpc) && connection.has_room()
            })?;
            return Some(PooledConnection::Http2(connection.open_stream()));
        }
        while let Some((connection, idle_since)) = state.idle.pop() {
            if connection.sender.is_ready() && idle_since - connection.opened_at < self.max_age {
                return Some(PooledConnection::Http1(connection, self.clone()));
            }
        }
        None
    }

    pub async fn connect(
        self: &Arc<Self>,
        protocol: Protocol,
    ) -> Result<PooledConnection, SendFailure> {
        let connecting = async {
            if !protocol.is_http2() {
                return self.dial(protocol).await;
            }
            let _turn = self.connecting.lock().await;
            match self.reuse(protocol) {
                Some(shared) => Ok(shared),
                None => self.dial(protocol).await,
            }
        };
        let connected = tokio::time::timeout(limits::UPSTREAM_CONNECT_TIME, connecting).await;
        let connected =
            connected.unwrap_or_else(|elapsed| Err(SendFailure::Connect(elapsed.into())));
        // Any caller can ask for gRPC, which says nothing of a server's health.
        let has_failed = matches!(connected, Err(SendFailure::Connect(_)));
        lock(&self.state).failed_at = has_failed.then(Instant::now);
        connected
    }

    async fn dial(self: &Arc<Self>, protocol: Protocol) -> Result<PooledConnection, SendFailure> {
        let stream = TcpStream::connect(&self.server.address).await?;
        stream.set_nodelay(true)?;
        let stream = Socket::to_backend(stream);
        let Some(tls) = &self.server.tls else { return self.handshake(stream, protocol).await };
        let settings = if protocol.is_http2() { &tls.http2 } else { &tls.http1 };
        let stream = TlsConnector::from(settings.clone()).connect(tls.name.clone(), stream).await?;
        self.handshake(Box::new(stream), protocol).await
    }

    async fn handshake(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        protocol: Protocol,
    ) -> Result<PooledConnection, SendFailure> {
        if protocol.is_http2() {
            let connection = Http2Connection::handshake(stream, protocol == Protocol::Grpc).await?;
            let connection = connection.ok_or(SendFailure::NoHttp2)?;
            lock(&self.state).multiplexed.push(connection.clone());
            return Ok(PooledConnection::Http2(connection.open_stream()));
        }
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(PooledConnection::Http1(
            Http1Connection { sender, opened_at: Instant::now() },
            self.clone(),
        ))
    }

    fn put_back(&self, connection: Http1Connection) {
        let idle = &mut lock(&self.state).idle;
        if idle.len() < limits::IDLE_UPSTREAM_CONNECTIONS {
            idle.push((connection, Instant::now()));
        }
    }
}

impl PooledConnection {
    /// It is no `async fn`, which would keep a second copy of the request.
    pub fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> {
        match self {
            Self::Http1(connection, _) => Either::Left(connection.sender.try_send_request(request)),
            Self::Http2(stream) => Either::Right(Box::pin(stream.send(request))),
        }
    }

    /// For when the answer has been read to its end.
    pub fn release(self) {
        let Self::Http1(mut connection, pool) = self else { return };
        if connection.sender.is_ready() {
            return pool.put_back(connection);
        }
        // The backend may have answered before the upload was over.
        if !connection.sender.is_closed() {
            tokio::spawn(async move {
                let ready = connection.sender.ready();
                if let Ok(Ok(())) = tokio::time::timeout(limits::UPSTREAM_IDLE_TIME, ready).await {
                    pool.put_back(connection);
                }
            });
        }
    }
}
