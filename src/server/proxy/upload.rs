//! A request's body on its way to a backend.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::BoxError;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};

use super::replay::Replay;
use crate::base::limits;
use crate::config::Forwarding;
use crate::refusal::{Code, Refusal};
use crate::server::connections::{AbortableTask, RequestBody, RequestSlot};
use crate::sync::locks::lock;

/// A client's request body on its way to the backend.
pub enum Upload {
    /// All of it is here, so it can be sent again.
    Buffered(Bytes),
    Streamed(Box<StreamedBody>),
    Recorded(Replay<Upload>),
}

/// A request body that is passed on as it arrives, within the size limit.
pub struct StreamedBody {
    body: RequestBody,
    bytes_left: u64,
    progress: Arc<UploadProgress>,
    task: AbortableTask,
    /// Keeps the request open, since a backend may answer before the body is over.
    slot: Option<Arc<RequestSlot>>,
}

/// When the body last moved, and what stopped it if that was the client's fault.
pub struct UploadProgress(Mutex<(Instant, Option<Refusal>)>);

impl Upload {
    pub fn new(body: RequestBody) -> Self {
        if body.is_end_stream() {
            return Self::Buffered(Bytes::new());
        }
        let progress = Arc::new(UploadProgress(Mutex::new((Instant::now(), None))));
        Self::Streamed(Box::new(StreamedBody {
            body,
            bytes_left: u64::MAX,
            progress,
            task: AbortableTask::current(),
            slot: None,
        }))
    }

    /// Applies the route's limit. With `hold`, a small body is read now.
    pub async fn prepare(
        self,
        route: &Forwarding,
        hold: bool,
        slot: &Arc<RequestSlot>,
    ) -> Result<Self, Refusal> {
        let Self::Streamed(mut streamed) = self else { return Ok(self) };
        let length = streamed.body.size_hint().exact();
        (streamed.bytes_left, streamed.slot) =
            (route.max_body.unwrap_or(u64::MAX), Some(slot.clone()));
        if length.is_some_and(|length| length > streamed.bytes_left) {
            return Err(too_large());
        }
        slot.set_uploading(true);
        if !hold || length.is_none_or(|length| length > limits::REPLAYABLE_BODY_BYTES) {
            return Ok(Self::Streamed(streamed));
        }
        let read =
            Box::pin(tokio::time::timeout(route.timeout, Self::Streamed(streamed).collect())).await;
        Ok(Self::Buffered(read.ok().and_then(Result::ok).ok_or_else(broke_off)?.to_bytes()))
    }

    pub fn copy(&self) -> Option<Self> {
        if let Self::Buffered(bytes) = self { Some(Self::Buffered(bytes.clone())) } else { None }
    }

    pub fn progress(&self) -> Option<Arc<UploadProgress>> {
        if let Self::Streamed(streamed) = self { Some(streamed.progress.clone()) } else { None }
    }
}

impl UploadProgress {
    pub fn silent_for(&self) -> Duration {
        lock(&self.0).0.elapsed()
    }

    pub fn fault(&self) -> Option<Refusal> {
        lock(&self.0).1.clone()
    }
}

impl StreamedBody {
    fn take(&mut self, frame: hyper::Result<Frame<Bytes>>) -> Result<Frame<Bytes>, Refusal> {
        let frame = frame.map_err(|_| broke_off())?;
        let length = frame.data_ref().map_or(0, |data| data.len() as u64);
        self.bytes_left = self.bytes_left.checked_sub(length).ok_or_else(too_large)?;
        Ok(frame)
    }
}

impl Drop for StreamedBody {
    fn drop(&mut self) {
        if let Some(slot) = &self.slot {
            slot.set_uploading(false);
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let streamed = match self.get_mut() {
            Self::Buffered(bytes) => {
                return Poll::Ready(
                    (!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))),
                );
            }
            Self::Streamed(streamed) => streamed,
            Self::Recorded(replay) => return Pin::new(replay).poll_frame(context),
        };
        if streamed.task.is_cut(context.waker()) {
            return Poll::Ready(Some(Err("the request was cut".into())));
        }
        let frame = ready!(Pin::new(&mut streamed.body).poll_frame(context))
            .map(|frame| streamed.take(frame));
        *lock(&streamed.progress.0) =
            (Instant::now(), frame.as_ref().and_then(|frame| frame.as_ref().err().cloned()));
        // Trailers would reach the backend without the checks that headers get.
        let frame = frame.filter(|frame| !frame.as_ref().is_ok_and(Frame::is_trailers));
        Poll::Ready(frame.map(|frame| frame.map_err(|refusal| refusal.detail.into())))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Buffered(bytes) => bytes.is_empty(),
            Self::Streamed(streamed) => streamed.body.is_end_stream(),
            Self::Recorded(replay) => replay.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Buffered(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(streamed) => streamed.body.size_hint(),
            Self::Recorded(replay) => replay.size_hint(),
        }
    }
}

fn too_large() -> Refusal {
    Code::BodyTooLarge.because("the request's body is larger than the route's `max_body`")
}

fn broke_off() -> Refusal {
    Code::RequestInvalid.because("the request's body broke off")
}
