//! Takes the requests that are ready through a costly stage together. One after the other, each
//! would push the next one's code and tables out of the processor's caches.

use std::task::Poll;

/// Lets the worker's other ready requests get this far. Alone, a request goes straight on:
/// tokio's `yield_now` would ask the kernel for events first.
pub async fn yield_to_ready_requests() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
