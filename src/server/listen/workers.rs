//! Worker threads. Each has its own runtime and its own connections to backends, so a request stays
//! on one thread and shares no lock with the others.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::connection::{self, Accepted};
use crate::base::clock;
use crate::server::connections::cut_off;
use crate::server::endpoints;
use crate::server::state::{Shared, Worker, WorkerSettings};
use crate::server::telemetry::WorkerStats;

const INBOX: usize = 64;
/// Above tokio's default, so that new arrivals seldom break up the requests that share a stage.
/// On a saturated worker, timers and new connections wait this many steps too.
const STEPS_BETWEEN_EVENTS: u32 = 256;
const CLOSE_IDLE_EVERY: Duration = Duration::from_millis(500);

/// The worker threads, which are given new connections in turn.
pub struct Workers {
    inboxes: Vec<mpsc::Sender<WorkerCommand>>,
    next: AtomicUsize,
}

enum WorkerCommand {
    Serve(Accepted),
    /// The sender is dropped when it is done.
    Drain(oneshot::Sender<()>),
}

impl Workers {
    pub fn start(shared: &Arc<Shared>) -> io::Result<Self> {
        let start_one = |number| {
            let (inbox, commands) = mpsc::channel(INBOX);
            let shared = shared.clone();
            let (report, started) = std::sync::mpsc::channel();
            // The runtime is made on its own thread: one may not be dropped inside another.
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let mut runtime = tokio::runtime::Builder::new_current_thread();
                match runtime.enable_all().event_interval(STEPS_BETWEEN_EVENTS).build() {
                    Ok(runtime) => {
                        drop(report);
                        runtime.block_on(run(shared, number, commands));
                    }
                    Err(error) => drop(report.send(error)),
                }
            })?;
            started.recv().map_or(Ok(inbox), Err)
        };
        Ok(Self {
            inboxes: (0..shared.workers.len()).map(start_one).collect::<io::Result<_>>()?,
            next: AtomicUsize::new(0),
        })
    }

    pub async fn hand_over(&self, accepted: Accepted) {
        let inbox = &self.inboxes[self.next.fetch_add(1, Ordering::Relaxed) % self.inboxes.len()];
        let _ = inbox.send(WorkerCommand::Serve(accepted)).await;
    }

    /// Returns when every connection has finished its request and closed.
    pub async fn drain(&self) {
        let drain_one = async |inbox: &mpsc::Sender<WorkerCommand>| {
            let (done, drained) = oneshot::channel();
            let _ = inbox.send(WorkerCommand::Drain(done)).await;
            let _ = drained.await;
        };
        futures_util::future::join_all(self.inboxes.iter().map(drain_one)).await;
    }
}

/// Ends, and drops all its connections, when `Workers` is dropped.
async fn run(shared: Arc<Shared>, number: usize, mut commands: mpsc::Receiver<WorkerCommand>) {
    let mut gates = shared.gates.subscribe();
    let WorkerStats { tracker, metrics } = shared.workers[number].clone();
    let _ = metrics.runtime.set(tokio::runtime::Handle::current());
    let worker = Arc::new(Worker {
        public_endpoints: endpoints::public(&shared),
        admin_endpoints: endpoints::admin(&shared),
        current: Mutex::new(WorkerSettings::new(
            gates.borrow_and_update().clone(),
            shared.workers.len(),
        )),
        tracker,
        metrics,
        shared,
    });
    let current_gate = {
        let worker = worker.clone();
        move || worker.settings().gate.clone()
    };
    tokio::spawn(cut_off::when_revoked(worker.tracker.clone(), current_gate.clone()));
    tokio::spawn(cut_off::when_no_longer_allowed(worker.tracker.clone(), current_gate));
    tokio::spawn(close_idle(worker.clone()));
    loop {
        tokio::select! {
            biased;
            _ = gates.changed() => worker.switch_to(gates.borrow_and_update().clone()),
            command = commands.recv() => match command {
                Some(WorkerCommand::Serve(accepted)) => connection::start(&worker, accepted),
                Some(WorkerCommand::Drain(done)) => drop(tokio::spawn(drain(worker.clone(), done))),
                None => return,
            },
        }
    }
}

async fn close_idle(worker: Arc<Worker>) {
    loop {
        tokio::time::sleep(CLOSE_IDLE_EVERY).await;
        let settings = worker.settings();
        settings.pools.close_idle();
        worker.tracker.cut_stalled(settings.capacity, clock::now());
    }
}

async fn drain(worker: Arc<Worker>, _done: oneshot::Sender<()>) {
    while !worker.tracker.drain() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
