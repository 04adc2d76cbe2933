//! A TCP connection as a worker uses it: cheap for small messages, and fair to them during large ones.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Up to this size, copying a head and a body together costs less than a vectored write.
const JOINED_BYTES: usize = 4096;
/// A peer that always has more to send would otherwise keep the worker from seeing other sockets.
const BYTES_PER_TURN: usize = 256 * 1024;

/// A TCP stream that gives way to the worker's other tasks after reading a lot.
pub struct Socket {
    stream: TcpStream,
    read_this_turn: usize,
    pause: Option<BoxFuture<'static, ()>>,
    reads_after_reset: bool,
}

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, read_this_turn: 0, pause: None, reads_after_reset: false }
    }

    /// A backend may answer and close during an upload. The failed write then counts as done, so that
    /// the answer is still read; if there is none, the read fails.
    pub fn to_backend(stream: TcpStream) -> Self {
        Self { reads_after_reset: true, ..Self::new(stream) }
    }

    fn written(&self, outcome: io::Result<usize>, length: usize) -> io::Result<usize> {
        match outcome {
            Err(error)
                if self.reads_after_reset
                    && matches!(
                        error.kind(),
                        io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset
                    ) =>
            {
                Ok(length)
            }
            outcome => outcome,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read_this_turn >= BYTES_PER_TURN {
            let pause = self.pause.get_or_insert_with(|| Box::pin(tokio::task::yield_now()));
            ready!(pause.as_mut().poll(context));
            (self.pause, self.read_this_turn) = (None, 0);
        }
        let before = buffer.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.read_this_turn += buffer.filled().len() - before;
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(Pin::new(&mut self.stream).poll_write(context, bytes));
        Poll::Ready(self.written(outcome, bytes.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        if let [only] = parts {
            return self.poll_write(context, only);
        }
        let length = parts.iter().map(|part| part.len()).sum();
        if length > JOINED_BYTES {
            let outcome = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, parts));
            return Poll::Ready(self.written(outcome, length));
        }
        JOINED.with_borrow_mut(|joined| {
            joined.clear();
            parts.iter().for_each(|part| joined.extend_from_slice(part));
            self.poll_write(context, joined)
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
