//! One accepted connection: TLS if it is set, then HTTP/1 or HTTP/2.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;

use super::inbound::Peer;
use super::socket::Socket;
use super::task::{Executor, Task};
use super::watch::Seat;
use super::worker::Worker;
use super::{Response, endpoints, forward_auth, public};
use crate::limits;

/// Which listener a connection came in by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Public,
    ForwardAuth,
    Admin,
}

pub struct Connection {
    pub worker: Arc<Worker>,
    pub peer: Peer,
    pub seat: Arc<Seat>,
    door: Door,
}

/// No step here has a time-out of its own: the worker's watch cuts a connection that stays idle.
pub fn start(worker: &Arc<Worker>, stream: std::net::TcpStream, peer: IpAddr, door: Door) {
    let (view, task) = (worker.view(), Task::default());
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let Some((seat, wind_down)) =
        worker.watch.seat(task.clone(), door == Door::Admin, view.capacity)
    else {
        return;
    };
    let peer = Peer::new(peer, view.gate.public_url.scheme() == "https");
    let connection =
        Arc::new(Connection { worker: worker.clone(), peer, seat: Arc::new(seat), door });
    match worker.shared.tls.load_full().filter(|_| door == Door::Public) {
        Some(tls) => {
            task.run(async move { _ = connection.serve_tls(tls.into(), stream, wind_down).await })
        }
        None => task.run(async move { _ = connection.serve_plain(stream, wind_down).await }),
    }
}

impl Connection {
    async fn serve_plain(
        self: Arc<Self>,
        stream: TcpStream,
        mut wind_down: oneshot::Receiver<()>,
    ) -> Option<()> {
        let is_http2 = opening(opens_with_http2(&stream), &mut wind_down).await??;
        self.serve(Socket::new(stream), is_http2, wind_down).await
    }

    async fn serve_tls(
        self: Arc<Self>,
        acceptor: TlsAcceptor,
        stream: TcpStream,
        mut wind_down: oneshot::Receiver<()>,
    ) -> Option<()> {
        let stream =
            opening(Box::pin(acceptor.accept(Socket::new(stream))), &mut wind_down).await?.ok()?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        self.serve(Box::new(stream), is_http2, wind_down).await
    }

    async fn serve<Stream>(
        self: Arc<Self>,
        stream: Stream,
        is_http2: bool,
        wind_down: oneshot::Receiver<()>,
    ) -> Option<()>
    where
        Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let (stream, keep_alive) = (TokioIo::new(stream), !self.seat.is_surplus);
        // Boxed, so that hyper moves a pointer, and an idle connection keeps no room for a request.
        // `Box::pin` would build its kilobytes on the stack and copy them.
        let service = service_fn(move |request| {
            Box::into_pin(Box::write(Box::new_uninit(), self.clone().answer(request)))
        });
        if is_http2 {
            let mut builder = http2::Builder::new(Executor);
            builder
                .max_concurrent_streams(limits::HTTP2_STREAMS)
                .max_header_list_size(limits::REQUEST_HEAD_BYTES as u32);
            let mut connection = Box::pin(builder.serve_connection(stream, service));
            until_closed(connection.as_mut(), wind_down, http2::Connection::graceful_shutdown)
                .await
                .ok()
        } else {
            let mut builder = http1::Builder::new();
            builder
                .header_read_timeout(None)
                .keep_alive(keep_alive)
                .max_buf_size(limits::REQUEST_HEAD_BYTES);
            let connection = pin!(builder.serve_connection(stream, service).with_upgrades());
            until_closed(connection, wind_down, http1::UpgradeableConnection::graceful_shutdown)
                .await
                .ok()
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Result<Response, Infallible> {
        Ok(match self.door {
            Door::Public => public::handle(&self, request).await,
            Door::ForwardAuth => Box::pin(forward_auth::handle(&self, request)).await,
            Door::Admin => {
                let _busy = self.seat.ticket(self.worker.view().capacity, 0);
                endpoints::call(&self.worker.admin, request).await
            }
        })
    }
}

async fn until_closed<C: Future>(
    mut connection: Pin<&mut C>,
    wind_down: oneshot::Receiver<()>,
    finish: impl FnOnce(Pin<&mut C>),
) -> C::Output {
    // A request that is already on its way is read before the connection counts as idle.
    let asked = async {
        if !wind_down.is_terminated() {
            let _ = wind_down.await;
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
async fn opening<T>(
    step: impl Future<Output = T>,
    wind_down: &mut oneshot::Receiver<()>,
) -> Option<T> {
    let mut step = pin!(step);
    tokio::select! {
        biased;
        done = &mut step => Some(done),
        _ = wind_down => tokio::time::timeout(Duration::from_secs(1), step).await.ok(),
    }
}

/// HTTP/2 without TLS, by prior knowledge. `None` if the client has gone.
async fn opens_with_http2(stream: &TcpStream) -> Option<bool> {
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
