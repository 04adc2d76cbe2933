//! A client's request body. If it is answered before its end, the rest is drained: closing a socket
//! with unread data resets it, and many clients then never see the answer.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http::header::EXPECT;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::timeout;

use super::task::AbortableTask;
use crate::base::limits;

/// A request's body, which drains itself when it is dropped before its end.
pub struct RequestBody {
    /// `None` once it has ended.
    unread: Option<Unread>,
}

struct Unread {
    body: Incoming,
    task: AbortableTask,
    /// The client sends nothing before a `100 Continue`, which the first read causes.
    waits_for_continue: bool,
}

/// One of a worker's `limits::DRAINS`.
struct DrainSlot;

thread_local!(static DRAINS: Cell<usize> = const { Cell::new(0) });

impl RequestBody {
    pub fn new(head: &Parts, body: Incoming) -> Self {
        if body.is_end_stream() {
            return Self { unread: None };
        }
        let waits_for_continue =
            head.version == Version::HTTP_11 && head.headers.contains_key(EXPECT);
        Self { unread: Some(Unread { body, task: AbortableTask::current(), waits_for_continue }) }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(unread) = &mut self.unread else { return Poll::Ready(None) };
        unread.waits_for_continue = false;
        let frame = ready!(Pin::new(&mut unread.body).poll_frame(context));
        // After an error the body stays, so that it never looks complete.
        if frame.as_ref().is_none_or(|frame| frame.is_ok() && unread.body.is_end_stream()) {
            self.unread = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.unread.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.unread.as_ref().map_or(SizeHint::with_exact(0), |unread| unread.body.size_hint())
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(Unread { body, task, waits_for_continue }) = self.unread.take() else { return };
        if waits_for_continue || task.was_cut() {
            return;
        }
        let Ok(worker) = tokio::runtime::Handle::try_current() else { return };
        let Some(slot) = DrainSlot::take() else { return };
        worker.spawn(async move {
            let _ = timeout(limits::DRAIN_TIME, drain(body)).await;
            drop(slot);
        });
    }
}

async fn drain(mut body: Incoming) {
    let mut bytes = 0;
    while bytes <= limits::DRAIN_BYTES {
        let Ok(Some(Ok(frame))) = timeout(limits::DRAIN_SILENCE, body.frame()).await else {
            return;
        };
        bytes += frame.data_ref().map_or(0, Bytes::len);
    }
}

impl DrainSlot {
    fn take() -> Option<Self> {
        if DRAINS.get() >= limits::DRAINS {
            return None;
        }
        DRAINS.set(DRAINS.get() + 1);
        Some(Self)
    }
}

impl Drop for DrainSlot {
    fn drop(&mut self) {
        DRAINS.set(DRAINS.get().saturating_sub(1));
    }
}
