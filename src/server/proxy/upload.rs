//! A request's body on its way to a backend.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::BoxError;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use crate::config::Forwarding;
use crate::limits;
use crate::locks::lock;
use crate::refusal::{Code, Refusal};
use crate::server::task::Task;
use crate::server::watch::Ticket;

pub enum Upload {
    /// All of it is here, so it can be sent again.
    Held(Bytes),
    Flowing(Box<Flow>),
}

pub struct Flow {
    body: Incoming,
    bytes_left: u64,
    progress: Arc<Progress>,
    task: Task,
    /// Keeps the exchange open, since a backend may answer before the body is over.
    ticket: Option<Arc<Ticket>>,
}

/// When the body last moved, and what stopped it if that was the client's fault.
pub struct Progress(Mutex<(Instant, Option<Refusal>)>);

impl Upload {
    pub fn new(body: Incoming) -> Self {
        if body.is_end_stream() {
            return Self::Held(Bytes::new());
        }
        let progress = Arc::new(Progress(Mutex::new((Instant::now(), None))));
        Self::Flowing(Box::new(Flow {
            body,
            bytes_left: u64::MAX,
            progress,
            task: Task::current(),
            ticket: None,
        }))
    }

    /// Applies the route's limit. With `hold`, a small body is read now.
    pub async fn prepare(
        self,
        route: &Forwarding,
        hold: bool,
        ticket: &Arc<Ticket>,
    ) -> Result<Self, Refusal> {
        let Self::Flowing(mut flow) = self else { return Ok(self) };
        let length = flow.body.size_hint().exact();
        (flow.bytes_left, flow.ticket) = (route.max_body.unwrap_or(u64::MAX), Some(ticket.clone()));
        if length.is_some_and(|length| length > flow.bytes_left) {
            return Err(too_large());
        }
        ticket.set_uploading(true);
        if !hold || length.is_none_or(|length| length > limits::REPLAYABLE_BODY_BYTES) {
            return Ok(Self::Flowing(flow));
        }
        let read =
            Box::pin(tokio::time::timeout(route.timeout, Self::Flowing(flow).collect())).await;
        Ok(Self::Held(read.ok().and_then(Result::ok).ok_or_else(broke_off)?.to_bytes()))
    }

    pub fn copy(&self) -> Option<Self> {
        if let Self::Held(bytes) = self { Some(Self::Held(bytes.clone())) } else { None }
    }

    pub fn progress(&self) -> Option<Arc<Progress>> {
        if let Self::Flowing(flow) = self { Some(flow.progress.clone()) } else { None }
    }
}

impl Progress {
    pub fn silent_for(&self) -> Duration {
        lock(&self.0).0.elapsed()
    }

    pub fn fault(&self) -> Option<Refusal> {
        lock(&self.0).1.clone()
    }
}

impl Flow {
    fn take(&mut self, frame: hyper::Result<Frame<Bytes>>) -> Result<Frame<Bytes>, Refusal> {
        let frame = frame.map_err(|_| broke_off())?;
        let length = frame.data_ref().map_or(0, |data| data.len() as u64);
        self.bytes_left = self.bytes_left.checked_sub(length).ok_or_else(too_large)?;
        Ok(frame)
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.ticket.as_ref().inspect(|ticket| ticket.set_uploading(false));
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let flow = match self.get_mut() {
            Self::Held(bytes) => {
                return Poll::Ready(
                    (!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))),
                );
            }
            Self::Flowing(flow) => flow,
        };
        if flow.task.is_cut(context.waker()) {
            return Poll::Ready(Some(Err("the exchange was cut".into())));
        }
        let frame =
            ready!(Pin::new(&mut flow.body).poll_frame(context)).map(|frame| flow.take(frame));
        *lock(&flow.progress.0) =
            (Instant::now(), frame.as_ref().and_then(|frame| frame.as_ref().err().cloned()));
        // Trailers would reach the backend without the checks that headers get.
        let frame = frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame.map(|frame| frame.map_err(|refusal| refusal.detail.into())))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Held(bytes) => bytes.is_empty(),
            Self::Flowing(flow) => flow.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Held(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Flowing(flow) => flow.body.size_hint(),
        }
    }
}

fn too_large() -> Refusal {
    Code::BodyTooLarge.because("the request's body is larger than the route takes")
}

fn broke_off() -> Refusal {
    Code::RequestInvalid.because("the request's body broke off")
}
