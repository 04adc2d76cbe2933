//! The table of one worker's open connections and requests. Only that worker changes it.

use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use slab::Slab;
use tokio::sync::oneshot;

use super::task::AbortableTask;
use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::config::Capacity;
use crate::gate::OpenRequest;
use crate::refusal::Refusal;
use crate::sync::locks::lock;

/// Knows every connection and request that is open on one worker, so that any of them can be cut.
#[derive(Default)]
pub struct ConnectionTracker(Mutex<Table>);

/// The tracker's contents. A slot holds its key in one of the two slabs.
#[derive(Default)]
pub(super) struct Table {
    pub connections: Slab<TrackedConnection>,
    pub requests: Slab<TrackedRequest>,
    /// How many of the requests are streams.
    pub streams: usize,
    pub arrivals: u64,
}

/// What the tracker knows of one connection.
pub(super) struct TrackedConnection {
    pub task: AbortableTask,
    /// Asks it to close after its current request. `None` once asked.
    pub shutdown: Option<oneshot::Sender<()>>,
    pub is_admin: bool,
    pub requests: usize,
    /// `None` once it has been cut.
    pub idle_since: Option<UnixTime>,
    /// Orders those that fell idle in one second, or a flood would push out the newest.
    pub arrival: u64,
}

/// What the tracker knows of one request, from its headers to the end of its answer or tunnel.
pub(super) struct TrackedRequest {
    pub task: AbortableTask,
    /// `None` until it has been let in, and once deciding again has refused it.
    pub admitted: Option<Arc<OpenRequest>>,
    pub is_being_decided: bool,
    /// Since when it could not be decided again, for a failure that is not the caller's.
    pub undecided_since: Option<UnixTime>,
    pub is_stream: bool,
    /// Since when its body has been on its way in.
    pub uploading_since: Option<UnixTime>,
    /// Since when a part of the answer has waited for the client to read it.
    pub unread_since: Option<UnixTime>,
    /// While the backend has not begun to answer, the client can still be told why it gets nothing.
    pub waiting: Option<Waker>,
    pub refusal: Option<Box<Refusal>>,
}

/// How much is open on one worker.
pub struct OpenCounts {
    pub connections: usize,
    /// Streams aside.
    pub requests: usize,
    pub streams: usize,
}

impl ConnectionTracker {
    /// Cuts idle connections, and answers that the client does not read.
    pub fn cut_stalled(&self, capacity: Capacity, now: UnixTime) {
        let is_too_long = |since: Option<UnixTime>| {
            since.is_some_and(|since| now - since > capacity.idle_seconds)
        };
        let mut table = self.table();
        for (_, connection) in &mut table.connections {
            if connection.requests == 0 && is_too_long(connection.idle_since) {
                connection.cut();
            }
        }
        for (_, request) in &table.requests {
            if is_too_long(request.unread_since) {
                request.task.cut();
            }
        }
    }

    /// Asks connections to close, and cuts streams, which have no end to wait for. True once all
    /// but the admin listener's are gone.
    pub fn drain(&self) -> bool {
        let mut table = self.table();
        for (_, stream) in table.requests.iter().filter(|(_, request)| request.is_stream) {
            stream.task.cut();
        }
        let mut is_drained = true;
        for (_, connection) in
            table.connections.iter_mut().filter(|(_, connection)| !connection.is_admin)
        {
            if let Some(shutdown) = connection.shutdown.take() {
                let _ = shutdown.send(());
            }
            is_drained = false;
        }
        is_drained
    }

    pub fn counts(&self) -> OpenCounts {
        let table = self.table();
        OpenCounts {
            connections: table.connections.len(),
            requests: table.requests.len() - table.streams,
            streams: table.streams,
        }
    }

    pub(super) fn table(&self) -> MutexGuard<'_, Table> {
        lock(&self.0)
    }
}

impl Table {
    /// False if no connection is idle.
    pub fn cut_longest_idle_connection(&mut self) -> bool {
        let connections = self.connections.iter_mut().map(|(_, connection)| connection);
        let idle = connections
            .filter(|connection| connection.requests == 0 && connection.idle_since.is_some());
        let Some(longest) =
            idle.min_by_key(|connection| (connection.idle_since, connection.arrival))
        else {
            return false;
        };
        longest.cut();
        true
    }

    /// False if no request has waited long for its client.
    pub fn cut_slowest_client(&mut self, now: UnixTime) -> bool {
        let is_slow = |request: &TrackedRequest| {
            !request.is_stream
                && request
                    .waits_for_client_since()
                    .is_some_and(|since| now - since > limits::SLOW_CLIENT_SECONDS)
        };
        let slow =
            self.requests.iter_mut().map(|(_, request)| request).filter(|request| is_slow(request));
        let Some(slowest) = slow.min_by_key(|request| request.waits_for_client_since()) else {
            return false;
        };
        (slowest.uploading_since, slowest.unread_since) = (None, None);
        slowest.task.cut();
        true
    }
}

impl TrackedConnection {
    fn cut(&mut self) {
        self.task.cut();
        self.idle_since = None;
    }
}

impl TrackedRequest {
    pub fn new(task: AbortableTask) -> Self {
        Self {
            task,
            admitted: None,
            is_being_decided: false,
            undecided_since: None,
            is_stream: false,
            uploading_since: None,
            unread_since: None,
            waiting: None,
            refusal: None,
        }
    }

    /// Whether all of it has been sent, and the backend has not begun to answer.
    pub fn only_waits_for_backend(&self) -> bool {
        self.waiting.is_some() && self.uploading_since.is_none()
    }

    fn waits_for_client_since(&self) -> Option<UnixTime> {
        self.uploading_since.into_iter().chain(self.unread_since).min()
    }
}
