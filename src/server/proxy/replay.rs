//! A streamed body that is recorded as it is sent, so that it can be sent again from its start.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use axum::BoxError;
use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use crate::base::limits;
use crate::sync::locks::lock;

/// What a chunk takes beside its bytes, so that tiny ones reach the limit too.
const CHUNK_OVERHEAD: usize = 96;

/// Gives the body again and again. Recording ends when this is dropped, or the body gets too long.
pub struct Recording<B>(Arc<Mutex<State<B>>>);

/// One sending of the body. A later one makes it fail.
pub struct Replay<B> {
    state: Arc<Mutex<State<B>>>,
    number: usize,
}

struct State<B> {
    /// `None` once it has ended.
    source: Option<B>,
    chunks: Vec<Bytes>,
    bytes: usize,
    is_recording: bool,
    /// The newest replay, and how many of the chunks it has sent.
    newest: usize,
    position: usize,
}

impl<B> Recording<B> {
    pub fn start(source: B) -> (Self, Replay<B>) {
        let state = Arc::new(Mutex::new(State {
            source: Some(source),
            chunks: Vec::new(),
            bytes: 0,
            is_recording: true,
            newest: 0,
            position: 0,
        }));
        (Self(state.clone()), Replay { state, number: 0 })
    }

    pub fn replay(&self) -> Option<Replay<B>> {
        let mut state = lock(&self.0);
        if !state.is_recording {
            return None;
        }
        (state.newest, state.position) = (state.newest + 1, 0);
        Some(Replay { state: self.0.clone(), number: state.newest })
    }
}

impl<B> Drop for Recording<B> {
    fn drop(&mut self) {
        lock(&self.0).stop();
    }
}

impl<B> State<B> {
    fn stop(&mut self) {
        self.is_recording = false;
        self.chunks.drain(..self.position);
        self.position = 0;
    }

    fn record(&mut self, chunk: &Bytes) {
        self.bytes += chunk.len() + CHUNK_OVERHEAD;
        if self.bytes > limits::RECORDED_BODY_BYTES {
            return self.stop();
        }
        // A copy, since the chunk may keep a far larger buffer alive.
        self.chunks.push(Bytes::copy_from_slice(chunk));
        self.position += 1;
    }
}

impl<B: Body<Data = Bytes, Error = BoxError> + Unpin> Body for Replay<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let state = &mut *lock(&self.state);
        if state.newest != self.number {
            return Poll::Ready(Some(Err("the request is being sent again".into())));
        }
        if let Some(chunk) = state.chunks.get(state.position) {
            state.position += 1;
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        let Some(source) = &mut state.source else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *source).poll_frame(context));
        if frame.as_ref().is_none_or(|frame| frame.is_ok() && source.is_end_stream()) {
            state.source = None;
        }
        match frame.as_ref().map(|frame| frame.as_ref().map(Frame::data_ref)) {
            Some(Ok(Some(chunk))) if state.is_recording => state.record(chunk),
            Some(_) => state.stop(),
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let state = lock(&self.state);
        state.newest == self.number
            && state.position == state.chunks.len()
            && state.source.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let state = lock(&self.state);
        let recorded: usize = state.chunks[state.position..].iter().map(Bytes::len).sum();
        match state.source.as_ref().map_or(Some(0), |source| source.size_hint().exact()) {
            Some(rest) => SizeHint::with_exact(rest + recorded as u64),
            None => SizeHint::new(),
        }
    }
}
