//! Tasks that can be cut from outside. Cutting the task that writes an answer is the only way to
//! end it while its client is not reading.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use futures_util::task::AtomicWaker;
use tokio::task::AbortHandle;

/// An HTTP/1 connection, an HTTP/2 stream or a tunnel.
#[derive(Clone, Default)]
pub struct AbortableTask(Arc<State>);

#[derive(Default)]
struct State {
    handle: OnceLock<AbortHandle>,
    is_cut: AtomicBool,
    /// A request's body is read by the backend connection's task, which must stop too.
    upload: AtomicWaker,
}

/// Gives each HTTP/2 stream a task of its own.
#[derive(Clone, Copy)]
pub struct Executor;

tokio::task_local! {
    static CURRENT: AbortableTask;
}

impl AbortableTask {
    /// A worker has one thread, so the handle is set before the task first runs.
    pub fn run(&self, work: impl Future<Output = ()> + Send + 'static) {
        let _ = self.0.handle.set(tokio::spawn(CURRENT.scope(self.clone(), work)).abort_handle());
    }

    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    pub fn cut(&self) {
        self.0.is_cut.store(true, Ordering::Release);
        self.0.upload.wake();
        if let Some(handle) = self.0.handle.get() {
            handle.abort();
        }
    }

    pub fn was_cut(&self) -> bool {
        self.0.is_cut.load(Ordering::Acquire)
    }

    /// If it is not, `waker` is woken when it is.
    pub fn is_cut(&self, waker: &Waker) -> bool {
        self.0.upload.register(waker);
        self.was_cut()
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, work: F) {
        AbortableTask::default().run(work);
    }
}
