//! What one worker thread has to itself, so that a request shares no lock with other workers.

use std::sync::{Arc, Mutex};

use axum::Router;

use super::shared::Shared;
use crate::config::Capacity;
use crate::gate::Gate;
use crate::server::connections::ConnectionTracker;
use crate::server::proxy::UpstreamPools;
use crate::server::telemetry::WorkerMetrics;
use crate::sync::locks::lock;

const SPARE_FILES: u64 = 512;

/// One worker thread's state, which all of its connections share.
pub struct Worker {
    pub shared: Arc<Shared>,
    pub tracker: Arc<ConnectionTracker>,
    pub metrics: Arc<WorkerMetrics>,
    pub public_endpoints: Router,
    pub admin_endpoints: Router,
    pub current: Mutex<Arc<WorkerSettings>>,
}

/// One version of the settings, with this worker's connections to backends for it. A request keeps
/// the version that it started with.
pub struct WorkerSettings {
    pub gate: Arc<Gate>,
    pub pools: UpstreamPools,
    /// This worker's share.
    pub capacity: Capacity,
}

impl Worker {
    pub fn settings(&self) -> Arc<WorkerSettings> {
        lock(&self.current).clone()
    }

    pub fn switch_to(&self, gate: Arc<Gate>) {
        *lock(&self.current) = WorkerSettings::new(gate, self.shared.workers.len());
    }
}

impl WorkerSettings {
    pub fn new(gate: Arc<Gate>, workers: usize) -> Arc<Self> {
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
        Arc::new(Self { pools: UpstreamPools::new(&gate.config.upstreams), gate, capacity })
    }
}
