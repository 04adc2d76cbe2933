//! Worker threads. Each has its own runtime and its own connections to backends, so a request stays
//! on one thread and shares no lock with the others.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use tokio::sync::{mpsc, oneshot};

use super::connection::{self, Door};
use super::metrics::Tally;
use super::proxy::Pools;
use super::shared::Shared;
use super::watch::Watch;
use super::{endpoints, streams};
use crate::clock;
use crate::config::Capacity;
use crate::gate::Gate;
use crate::locks::lock;

const INBOX: usize = 64;
/// Above tokio's default, so that new arrivals seldom break up the requests that share a stage.
/// On a saturated worker, timers and new connections wait this many steps too.
const STEPS_BETWEEN_EVENTS: u32 = 256;
/// A burst of revocations costs one look at the open exchanges in this time, not one each.
const REVOCATION_PAUSE: Duration = Duration::from_millis(10);
const TIDY_EVERY: Duration = Duration::from_millis(500);

pub struct Workers {
    inboxes: Vec<mpsc::Sender<Order>>,
    next: AtomicUsize,
}

enum Order {
    Serve(TcpStream, IpAddr, Door),
    /// The sender is dropped when it is done.
    Drain(oneshot::Sender<()>),
}

pub struct Worker {
    pub shared: Arc<Shared>,
    pub watch: Arc<Watch>,
    pub tally: Arc<Tally>,
    pub endpoints: Router,
    pub admin: Router,
    view: Mutex<Arc<View>>,
}

/// One version of the settings, with this worker's connections for it. A request keeps the view
/// that it started with.
pub struct View {
    pub gate: Arc<Gate>,
    pub pools: Pools,
    /// This worker's share.
    pub capacity: Capacity,
}

impl Workers {
    pub fn start(shared: &Arc<Shared>) -> io::Result<Self> {
        let start_one = |number| {
            let (inbox, orders) = mpsc::channel(INBOX);
            let shared = shared.clone();
            let (report, started) = std::sync::mpsc::channel();
            // The runtime is made on its own thread: one may not be dropped inside another.
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let mut runtime = tokio::runtime::Builder::new_current_thread();
                match runtime.enable_all().event_interval(STEPS_BETWEEN_EVENTS).build() {
                    Ok(runtime) => {
                        drop(report);
                        runtime.block_on(Worker::run(shared, number, orders));
                    }
                    Err(error) => drop(report.send(error)),
                }
            })?;
            started.recv().map_or(Ok(inbox), Err)
        };
        Ok(Self {
            inboxes: (0..shared.stations.len()).map(start_one).collect::<io::Result<_>>()?,
            next: AtomicUsize::new(0),
        })
    }

    pub async fn hand_over(&self, stream: TcpStream, peer: IpAddr, door: Door) {
        let inbox = &self.inboxes[self.next.fetch_add(1, Ordering::Relaxed) % self.inboxes.len()];
        let _ = inbox.send(Order::Serve(stream, peer, door)).await;
    }

    /// Returns when every connection has finished its request and closed.
    pub async fn drain(&self) {
        let drain_one = async |inbox: &mpsc::Sender<Order>| {
            let (done, drained) = oneshot::channel();
            let _ = inbox.send(Order::Drain(done)).await;
            let _ = drained.await;
        };
        futures_util::future::join_all(self.inboxes.iter().map(drain_one)).await;
    }
}

impl Worker {
    pub fn view(&self) -> Arc<View> {
        lock(&self.view).clone()
    }

    /// Ends, and drops all its connections, when `Workers` is dropped.
    async fn run(shared: Arc<Shared>, number: usize, mut orders: mpsc::Receiver<Order>) {
        let mut gates = shared.gates.subscribe();
        let (watch, tally) = shared.stations[number].clone();
        tally.attach();
        let view = Mutex::new(View::new(gates.borrow_and_update().clone(), shared.stations.len()));
        let worker = Arc::new(Self {
            endpoints: endpoints::public(&shared),
            admin: endpoints::admin(&shared),
            watch,
            tally,
            view,
            shared,
        });
        tokio::spawn(worker.clone().cut_revoked());
        tokio::spawn(worker.clone().tidy());
        let viewer = worker.clone();
        tokio::spawn(streams::follow_changes(worker.watch.clone(), move || {
            viewer.view().gate.clone()
        }));
        loop {
            tokio::select! {
                biased;
                _ = gates.changed() => *lock(&worker.view) = View::new(gates.borrow_and_update().clone(), worker.shared.stations.len()),
                order = orders.recv() => match order {
                    Some(Order::Serve(stream, peer, door)) => connection::start(&worker, stream, peer, door),
                    Some(Order::Drain(done)) => drop(tokio::spawn(worker.clone().drain(done))),
                    None => return,
                },
            }
        }
    }

    async fn cut_revoked(self: Arc<Self>) {
        let mut revocations = self.shared.ledger.revocations.subscribe();
        while revocations.changed().await.is_ok() {
            self.watch.cut_revoked(&self.view().gate, clock::now());
            tokio::time::sleep(REVOCATION_PAUSE).await;
        }
    }

    async fn tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIDY_EVERY).await;
            let (view, now) = (self.view(), clock::now());
            view.pools.close_idle();
            self.watch.cut_stalled(view.capacity, now);
            // A revocation could no longer reach what is open.
            if !self.shared.ledger.revocations.are_current(now) {
                self.watch.cut_revoked(&view.gate, now);
            }
        }
    }

    async fn drain(self: Arc<Self>, _done: oneshot::Sender<()>) {
        while !self.watch.drain() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

impl View {
    fn new(gate: Arc<Gate>, workers: usize) -> Arc<Self> {
        const SPARE_FILES: u64 = 512;
        let limits = gate.config.server.limits;
        // Each connection may need a second file descriptor for its backend.
        let files = rlimit::Resource::NOFILE
            .get_soft()
            .unwrap_or(u64::MAX)
            .saturating_sub(SPARE_FILES)
            .max(64);
        let connections = limits.connections.min(usize::try_from(files / 2).unwrap_or(usize::MAX));
        let capacity = Capacity {
            connections: connections.div_ceil(workers),
            requests: limits.requests.div_ceil(workers),
            ..limits
        };
        Arc::new(Self { pools: Pools::new(&gate.config.upstreams), gate, capacity })
    }
}
