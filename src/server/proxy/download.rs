//! An answer's body on its way to the client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Sleep;

use super::server_pool::PooledConnection;
use crate::server::connections::RequestSlot;

/// A backend's response body on its way to the client.
pub struct Download {
    body: Incoming,
    /// Handed back once the body has been read to its end.
    connection: Option<PooledConnection>,
    slot: Arc<RequestSlot>,
    /// How long the backend may be silent.  A stream may be so for any time.
    timeout: Option<Duration>,

    /// Set while waiting, so a body that is already there needs no timer.
    silence: Option<Pin<Box<Sleep>>>,
}

impl Download {
    pub fn new(
        body: Incoming,
        connection: Option<PooledConnection>,
        slot: Arc<RequestSlot>,
    ) -> Self {
        let mut download = Self { body, connection, slot, timeout: None, silence: None };
        if download.body.is_end_stream() {
            download.finish();
        } else {
            download.slot.set_unread(true);
        }
        download
    }

    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    fn finish(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.release();
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        // The next poll comes only when the client has made room for more.
        self.slot.set_unread(polled.is_ready());
        let Poll::Ready(frame) = polled else {
            let Some(timeout) = self.timeout else { return Poll::Pending };
            ready!(
                self.silence
                    .get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)))
                    .as_mut()
                    .poll(context)
            );
            return Poll::Ready(Some(Err("the backend fell silent".into())));
        };
        self.silence = None;
        if frame.as_ref().is_none_or(|frame| frame.is_ok() && self.body.is_end_stream()) {
            self.finish();
        }
        Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
