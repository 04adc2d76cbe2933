//! One worker's open connections and exchanges. It keeps them within the limits, and cuts those
//! whose caller is revoked or whose client has stalled. Only its own worker locks it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use slab::Slab;
use tokio::sync::oneshot;

use super::task::Task;
use crate::clock::{self, UnixTime};
use crate::config::Capacity;
use crate::gate::{Gate, OpenRequest, Phase};
use crate::limits;
use crate::locks::lock;
use crate::refusal::{Code, Refusal};

#[derive(Default)]
pub struct Watch {
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    connections: Slab<Connection>,
    exchanges: Slab<Exchange>,
    /// How many of the exchanges are streams.
    streams: usize,
    arrivals: u64,
}

struct Connection {
    task: Task,
    /// Asks it to close after its current request. `None` once asked.
    wind_down: Option<oneshot::Sender<()>>,
    is_admin: bool,
    exchanges: usize,
    /// `None` once it has been cut.
    idle_since: Option<UnixTime>,
    /// Orders those that fell idle in one second, or a flood would push out the newest.
    arrival: u64,
}

struct Exchange {
    task: Task,
    /// `None` until it has been let in, and once it has been cut.
    request: Option<Arc<OpenRequest>>,
    is_being_decided: bool,
    /// Since when it could not be decided again, for a failure that is not the caller's.
    in_doubt_since: Option<UnixTime>,
    is_stream: bool,
    /// Since when its body has been on its way in.
    uploading_since: Option<UnixTime>,
    /// Since when a part of the answer has waited for the client to read it.
    unread_since: Option<UnixTime>,
    /// While the backend has not begun to answer, the client can still be told why it gets nothing.
    waiting: Option<Waker>,
    refusal: Option<Box<Refusal>>,
}

/// A connection's place. It is held until its last exchange, or its tunnel, is over.
pub struct Seat {
    watch: Arc<Watch>,
    key: usize,
    /// It is past the limit, and only gets told so.
    pub is_surplus: bool,
}

/// An exchange that is to be decided again.
pub struct Due {
    pub request: Arc<OpenRequest>,
    pub phase: Phase,
    key: usize,
}

/// An exchange's place.
pub struct Ticket {
    seat: Arc<Seat>,
    key: usize,
}

impl Watch {
    /// At the limit, the connection that has been idle longest makes room: stalled clients then
    /// cannot keep others out. `None` if even the places for saying no are taken.
    pub fn seat(
        self: &Arc<Self>,
        task: Task,
        is_admin: bool,
        capacity: Capacity,
    ) -> Option<(Seat, oneshot::Receiver<()>)> {
        let mut open = lock(&self.open);
        let mut is_surplus = false;
        if open.connections.len() >= capacity.connections {
            let idle = open
                .connections
                .iter_mut()
                .map(|(_, other)| other)
                .filter(|other| other.exchanges == 0 && other.idle_since.is_some());
            match idle.min_by_key(|other| (other.idle_since, other.arrival)) {
                Some(longest) => longest.cut(),
                None => is_surplus = !is_admin,
            }
        }
        if open.connections.len() >= capacity.connections + limits::SHED_CONNECTIONS {
            return None;
        }
        let (wind_down, asked) = oneshot::channel();
        open.arrivals += 1;
        let connection = Connection {
            task,
            wind_down: Some(wind_down),
            is_admin,
            exchanges: 0,
            idle_since: Some(clock::now()),
            arrival: open.arrivals,
        };
        Some((
            Seat { watch: self.clone(), key: open.connections.insert(connection), is_surplus },
            asked,
        ))
    }

    /// Ends every exchange whose caller would now be refused.
    pub fn cut_revoked(&self, gate: &Gate, now: UnixTime) {
        for (_, exchange) in &mut lock(&self.open).exchanges {
            let Some(caller) = exchange.request.as_ref().and_then(|request| request.caller())
            else {
                continue;
            };
            let Err(refusal) = gate.check_standing(&caller, now) else { continue };
            match &exchange.waiting {
                Some(waiting) if exchange.uploading_since.is_none() => {
                    exchange.refusal = Some(Box::new(refusal));
                    waiting.wake_by_ref();
                }
                _ => exchange.task.cut(),
            }
        }
    }

    /// The exchanges whose yes may no longer hold. One that only waits for its backend is left to get
    /// its answer, so that a reload loses no request.
    pub fn take_due(&self, gate: &Gate, now: UnixTime) -> Vec<Due> {
        let mut due = Vec::new();
        for (key, exchange) in &mut lock(&self.open).exchanges {
            let only_waits = exchange.waiting.is_some() && exchange.uploading_since.is_none();
            let Some(request) = &exchange.request else { continue };
            let phase = if exchange.is_stream { Phase::Stream } else { Phase::Transfer };
            if !only_waits && !exchange.is_being_decided && request.is_due(gate, phase, now) {
                exchange.is_being_decided = true;
                due.push(Due { request: request.clone(), phase, key });
            }
        }
        due
    }

    /// Gives the refusal if the exchange was cut for it.
    pub fn settle(
        &self,
        due: &Due,
        outcome: Result<(), Refusal>,
        now: UnixTime,
    ) -> Option<Refusal> {
        let mut open = lock(&self.open);
        let exchange = open.exchanges.get_mut(due.key)?;
        // The exchange may be over, and its place another's.
        if !Arc::ptr_eq(exchange.request.as_ref()?, &due.request) {
            return None;
        }
        exchange.is_being_decided = false;
        let Err(refusal) = outcome else {
            exchange.in_doubt_since = None;
            return None;
        };
        if refusal.is_failure()
            && now - *exchange.in_doubt_since.get_or_insert(now) < limits::STREAM_DOUBT_SECONDS
        {
            return None;
        }
        exchange.request = None;
        exchange.task.cut();
        Some(refusal)
    }

    pub fn cut_stalled(&self, capacity: Capacity, now: UnixTime) {
        let is_too_long = |since: Option<UnixTime>| {
            since.is_some_and(|since| now - since > capacity.idle_seconds)
        };
        let mut open = lock(&self.open);
        let idle = open.connections.iter_mut().filter(|(_, connection)| {
            connection.exchanges == 0 && is_too_long(connection.idle_since)
        });
        idle.for_each(|(_, connection)| connection.cut());
        open.exchanges
            .iter()
            .filter(|(_, exchange)| is_too_long(exchange.unread_since))
            .for_each(|(_, exchange)| exchange.task.cut());
    }

    /// Asks connections to close, and cuts streams, which have no end to wait for. True once all
    /// but the admin listener's are gone.
    pub fn drain(&self) -> bool {
        let mut open = lock(&self.open);
        open.exchanges
            .iter()
            .filter(|(_, exchange)| exchange.is_stream)
            .for_each(|(_, exchange)| exchange.task.cut());
        let mut is_drained = true;
        for (_, connection) in
            open.connections.iter_mut().filter(|(_, connection)| !connection.is_admin)
        {
            let _ = connection.wind_down.take().map(|wind_down| wind_down.send(()));
            is_drained = false;
        }
        is_drained
    }

    /// Connections, requests in flight, and streams.
    pub fn counts(&self) -> [usize; 3] {
        let open = lock(&self.open);
        [open.connections.len(), open.exchanges.len() - open.streams, open.streams]
    }
}

impl Connection {
    fn cut(&mut self) {
        self.task.cut();
        self.idle_since = None;
    }
}

impl Seat {
    pub fn ticket(self: &Arc<Self>, capacity: Capacity, now: UnixTime) -> Result<Ticket, Refusal> {
        let mut open = lock(&self.watch.open);
        let is_full = open.exchanges.len() - open.streams >= capacity.requests
            || open.streams > capacity.connections;
        if self.is_surplus
            || is_full && !open.connections[self.key].is_admin && !open.evict_slow_client(now)
        {
            return Err(
                Code::Overloaded.because("the gateway has too much to do; try again shortly")
            );
        }
        open.connections[self.key].exchanges += 1;
        let exchange = Exchange {
            task: Task::current(),
            request: None,
            is_being_decided: false,
            in_doubt_since: None,
            is_stream: false,
            uploading_since: None,
            unread_since: None,
            waiting: None,
            refusal: None,
        };
        Ok(Ticket { seat: self.clone(), key: open.exchanges.insert(exchange) })
    }
}

impl Open {
    fn evict_slow_client(&mut self, now: UnixTime) -> bool {
        let waiting_since = |exchange: &Exchange| {
            exchange.uploading_since.into_iter().chain(exchange.unread_since).min()
        };
        let requests = self
            .exchanges
            .iter_mut()
            .map(|(_, exchange)| exchange)
            .filter(|exchange| !exchange.is_stream);
        let slow = requests.filter(|exchange| {
            waiting_since(exchange).is_some_and(|since| now - since > limits::SLOW_CLIENT_SECONDS)
        });
        let Some(slowest) = slow.min_by_key(|exchange| waiting_since(exchange)) else {
            return false;
        };
        (slowest.uploading_since, slowest.unread_since) = (None, None);
        slowest.task.cut();
        true
    }
}

impl Ticket {
    /// From now on a revocation of its caller, or a change that would refuse it, cuts the exchange.
    pub fn set_request(&self, request: Arc<OpenRequest>) {
        self.change(|exchange| {
            (exchange.request, exchange.is_being_decided) = (Some(request), false)
        });
    }

    /// The backend's answer, or the refusal if the caller is revoked before it begins.
    pub async fn unless_revoked<T>(
        &self,
        mut answer: Pin<&mut impl Future<Output = Result<T, Refusal>>>,
    ) -> Result<T, Refusal> {
        std::future::poll_fn(|context| {
            let refusal =
                self.change(|exchange| exchange.waiting.take().and(exchange.refusal.take()));
            if let Some(refusal) = refusal {
                return Poll::Ready(Err(*refusal));
            }
            let polled = answer.as_mut().poll(context);
            if polled.is_pending() {
                self.change(|exchange| exchange.waiting = Some(context.waker().clone()));
            }
            polled
        })
        .await
    }

    pub fn set_task(&self, task: Task) {
        self.change(|exchange| exchange.task = task);
    }

    pub fn set_uploading(&self, is_uploading: bool) {
        self.change(|exchange| exchange.uploading_since = is_uploading.then(clock::now));
    }

    pub fn set_unread(&self, is_unread: bool) {
        self.change(|exchange| exchange.unread_since = is_unread.then(clock::now));
    }

    pub fn become_stream(&self) {
        let mut open = lock(&self.seat.watch.open);
        open.streams +=
            usize::from(!std::mem::replace(&mut open.exchanges[self.key].is_stream, true));
    }

    fn change<T>(&self, change: impl FnOnce(&mut Exchange) -> T) -> T {
        change(&mut lock(&self.seat.watch.open).exchanges[self.key])
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut open = lock(&self.seat.watch.open);
        open.streams -= usize::from(open.exchanges.remove(self.key).is_stream);
        let connection = &mut open.connections[self.seat.key];
        connection.exchanges -= 1;
        connection.idle_since = Some(clock::now());
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.watch.open).connections.remove(self.key);
    }
}
