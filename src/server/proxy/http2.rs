//! An HTTP/2 connection to a backend, which many callers' requests share.

use std::error::Error;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

use super::upload::Upload;
use crate::base::limits;
use crate::sync::locks::lock;

/// One connection, with the count of its streams.
pub struct Http2Connection {
    sender: http2::SendRequest<Upload>,
    /// How many streams the server allows at the moment. `None` once the connection has closed.
    allowed_streams: Box<dyn Fn() -> Option<usize> + Send + Sync>,
    open_streams: AtomicUsize,
    /// It finishes its streams, and gets no new one.
    is_retired: AtomicBool,
    opened_at: Instant,
    /// gRPC has connections of its own, which ping seldom.
    pub is_for_grpc: bool,
}

/// The right to one stream, from the request to the end of its answer.
pub struct Http2Stream {
    connection: Arc<Http2Connection>,
    unanswered_since: Option<Instant>,
}

impl Http2Connection {
    /// `None` if the server closes before it has sent its settings.
    pub async fn handshake(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        is_for_grpc: bool,
    ) -> hyper::Result<Option<Arc<Self>>> {
        let ping_interval =
            if is_for_grpc { limits::GRPC_PING_INTERVAL } else { limits::UPSTREAM_PING_INTERVAL };
        let (sender, connection) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(limits::UPSTREAM_STREAM_WINDOW)
            // Twice their sum, since room that was freed is announced only in large steps.
            .initial_connection_window_size(
                2 * limits::UPSTREAM_STREAM_WINDOW * limits::UPSTREAM_STREAMS as u32,
            )
            .initial_max_send_streams(0)
            .keep_alive_interval(ping_interval)
            .keep_alive_timeout(limits::UPSTREAM_PING_TIME)
            .handshake(TokioIo::new(stream))
            .await?;
        let connection = Arc::new(Mutex::new(connection));
        let observed = Arc::downgrade(&connection);
        tokio::spawn(std::future::poll_fn(move |context| {
            Pin::new(&mut *lock(&connection)).poll(context)
        }));
        let allowed_streams = move || Some(lock(&*observed.upgrade()?).current_max_send_streams());
        // A request past the server's limit would wait behind streams that may never end. hyper
        // gives no signal when the settings with that limit arrive.
        while allowed_streams() == Some(0) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        if allowed_streams().is_none() {
            return Ok(None);
        }
        Ok(Some(Arc::new(Self {
            sender,
            allowed_streams: Box::new(allowed_streams),
            open_streams: AtomicUsize::new(0),
            is_retired: AtomicBool::new(false),
            opened_at: Instant::now(),
            is_for_grpc,
        })))
    }

    pub fn is_usable(&self, max_age: Duration) -> bool {
        !self.is_retired.load(Ordering::Relaxed)
            && !self.sender.is_closed()
            && self.opened_at.elapsed() < max_age
    }

    pub fn has_room(&self) -> bool {
        let allowed = (self.allowed_streams)().unwrap_or(0).min(limits::UPSTREAM_STREAMS);
        self.open_streams.load(Ordering::Relaxed) < allowed
    }

    pub fn open_stream(self: &Arc<Self>) -> Http2Stream {
        self.open_streams.fetch_add(1, Ordering::Relaxed);
        Http2Stream { connection: self.clone(), unanswered_since: None }
    }
}

impl Http2Stream {
    pub async fn send(
        &mut self,
        request: Request<Upload>,
    ) -> Result<Response<Incoming>, TrySendError<Request<Upload>>> {
        self.unanswered_since = Some(Instant::now());
        let sent = self.connection.sender.clone().try_send_request(request).await;
        self.unanswered_since = None;
        // A client's broken body says nothing of the connection.
        let has_failed = sent.as_ref().is_err_and(|failure| !failure.error().is_user());
        self.connection.is_retired.fetch_or(has_failed, Ordering::Relaxed);
        sent
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        self.connection.open_streams.fetch_sub(1, Ordering::Relaxed);
        // The connection may be dead without a sign, and the next request must not wait on it too.
        let is_suspect = self
            .unanswered_since
            .is_some_and(|since| since.elapsed() >= limits::UPSTREAM_SUSPECT_TIME);
        self.connection.is_retired.fetch_or(is_suspect, Ordering::Relaxed);
    }
}

/// Whether the server has said that it did nothing with the request (RFC 9113, section 8.7). h2 gives
/// a server's GOAWAY only to the streams after the last that it took.
pub fn was_not_processed(error: &hyper::Error) -> bool {
    let Some(error) = error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()) else {
        return false;
    };
    error.is_remote() && (error.is_go_away() || error.reason() == Some(h2::Reason::REFUSED_STREAM))
}
