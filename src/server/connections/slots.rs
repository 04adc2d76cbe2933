//! The limits on connections and on requests. Each takes a slot, and gives it back when it is dropped.

use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use tokio::sync::oneshot;

use super::task::AbortableTask;
use super::tracker::{ConnectionTracker, TrackedConnection, TrackedRequest};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::config::Capacity;
use crate::gate::OpenRequest;
use crate::refusal::{Code, Refusal};

/// One connection's entry in the tracker. It is held until its last request, or its tunnel, is over.
pub struct ConnectionSlot {
    tracker: Arc<ConnectionTracker>,
    key: usize,
    /// It is past the limit, and only gets told so.
    pub is_over_limit: bool,
}

/// One request's entry in the tracker. Through it the request says how far it has come.
pub struct RequestSlot {
    connection: Arc<ConnectionSlot>,
    key: usize,
}

impl ConnectionSlot {
    /// At the limit, the connection that has been idle longest makes room: stalled clients then
    /// cannot keep others out. `None` if even the slots for saying no are taken. The receiver
    /// tells the connection when to shut down.
    pub fn take(
        tracker: &Arc<ConnectionTracker>,
        task: AbortableTask,
        is_admin: bool,
        capacity: Capacity,
    ) -> Option<(Self, oneshot::Receiver<()>)> {
        let mut table = tracker.table();
        let has_room =
            table.connections.len() < capacity.connections || table.cut_longest_idle_connection();
        if table.connections.len() >= capacity.connections + limits::SHED_CONNECTIONS {
            return None;
        }
        let (shutdown, asked) = oneshot::channel();
        table.arrivals += 1;
        let connection = TrackedConnection {
            task,
            shutdown: Some(shutdown),
            is_admin,
            requests: 0,
            idle_since: Some(clock::now()),
            arrival: table.arrivals,
        };
        let key = table.connections.insert(connection);
        Some((Self { tracker: tracker.clone(), key, is_over_limit: !has_room && !is_admin }, asked))
    }

    /// At the limit, a request that has long waited for its client makes room.
    pub fn start_request(
        self: &Arc<Self>,
        capacity: Capacity,
        now: UnixTime,
    ) -> Result<RequestSlot, Refusal> {
        let overloaded =
            || Code::Overloaded.because("the gateway has too much to do; try again shortly");
        if self.is_over_limit {
            return Err(overloaded());
        }
        let mut table = self.tracker.table();
        let is_full = table.requests.len() - table.streams >= capacity.requests
            || table.streams > capacity.connections;
        if is_full && !table.connections[self.key].is_admin && !table.cut_slowest_client(now) {
            return Err(overloaded());
        }
        table.connections[self.key].requests += 1;
        let key = table.requests.insert(TrackedRequest::new(AbortableTask::current()));
        Ok(RequestSlot { connection: self.clone(), key })
    }
}

impl RequestSlot {
    /// From now on a revocation of its caller, or a change that would refuse it, cuts the request off.
    pub fn set_admitted(&self, admitted: Arc<OpenRequest>) {
        self.change(|request| {
            (request.admitted, request.is_being_decided) = (Some(admitted), false)
        });
    }

    /// The backend's answer, or the refusal if the caller is revoked before it begins.
    pub async fn unless_revoked<T>(
        &self,
        mut answer: Pin<&mut impl Future<Output = Result<T, Refusal>>>,
    ) -> Result<T, Refusal> {
        std::future::poll_fn(|context| {
            let refusal = self.change(|request| request.waiting.take().and(request.refusal.take()));
            if let Some(refusal) = refusal {
                return Poll::Ready(Err(*refusal));
            }
            let polled = answer.as_mut().poll(context);
            if polled.is_pending() {
                self.change(|request| request.waiting = Some(context.waker().clone()));
            }
            polled
        })
        .await
    }

    pub fn set_task(&self, task: AbortableTask) {
        self.change(|request| request.task = task);
    }

    pub fn set_uploading(&self, is_uploading: bool) {
        self.change(|request| request.uploading_since = is_uploading.then(clock::now));
    }

    pub fn set_unread(&self, is_unread: bool) {
        self.change(|request| request.unread_since = is_unread.then(clock::now));
    }

    /// A stream counts against the limit on connections, not that on requests.
    pub fn become_stream(&self) {
        let mut table = self.connection.tracker.table();
        if !table.requests[self.key].is_stream {
            table.requests[self.key].is_stream = true;
            table.streams += 1;
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut TrackedRequest) -> T) -> T {
        change(&mut self.connection.tracker.table().requests[self.key])
    }
}

impl Drop for RequestSlot {
    fn drop(&mut self) {
        let mut table = self.connection.tracker.table();
        if table.requests.remove(self.key).is_stream {
            table.streams -= 1;
        }
        let connection = &mut table.connections[self.connection.key];
        connection.requests -= 1;
        connection.idle_since = Some(clock::now());
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.tracker.table().connections.remove(self.key);
    }
}
