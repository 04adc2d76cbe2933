//! What all listeners and workers of one gateway share.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use tokio::sync::watch;
use tokio_rustls::rustls::ServerConfig;

use super::restart_only::RestartOnlySettings;
use super::sign_ins::SignIns;
use crate::base::clock::{self, UnixTime};
use crate::base::encoding::random_id;
use crate::base::issuer::gateway_issuer;
use crate::config::{Config, FrontProxy};
use crate::gate::Gate;
use crate::grant::GrantRegistry;
use crate::grant::store::{Access, StoreError};
use crate::mint::{KeyringStore, Minter, SigningKeys};
use crate::server::telemetry::history::History;
use crate::server::telemetry::{
    RecentRefusals, RefusalLines, ReloadCounts, Scrape, Tracer, WorkerStats,
};

/// The state that all threads of a running gateway share.
pub struct Shared {
    /// Replaced at each reload.
    pub gates: watch::Sender<Arc<Gate>>,
    /// The settings at the start, for those that a reload cannot change.
    pub restart_only: RestartOnlySettings,
    pub registry: GrantRegistry,
    pub minter: Minter,
    pub tls: ArcSwapOption<ServerConfig>,
    pub front_proxy: Option<FrontProxy>,
    pub stopping: AtomicBool,
    pub reloads: Arc<ReloadCounts>,
    pub refusal_lines: RefusalLines,
    pub tracer: Option<Tracer>,
    /// The address that `listen` was bound to.
    pub address: SocketAddr,
    pub started_at: UnixTime,
    pub last_load: Mutex<LastLoad>,
    pub history: History,
    pub recent_refusals: RecentRefusals,
    pub sign_ins: SignIns,
    /// The one that accepts connections and runs `maintain`.
    pub runtime: tokio::runtime::Handle,
    pub workers: Vec<WorkerStats>,
}

/// How the settings in force were loaded, and what has failed since.
#[derive(Clone, Default)]
pub struct LastLoad {
    /// `None` if they are those of the start.
    pub reloaded_at: Option<UnixTime>,
    pub needs_restart: Vec<&'static str>,
    /// Since when the files on disk cannot be loaded, and why.
    pub fault: Option<(UnixTime, String)>,
}

impl Shared {
    pub async fn open(config: Config, bound: SocketAddr) -> Result<Self, StoreError> {
        let registry = GrantRegistry::open(&config.store, Access::Create).await?;
        let keys = SigningKeys::open(
            KeyringStore::of(&config.store, &registry.records),
            config.mint.clone(),
        )
        .await?;
        let public_url = config.server.public_url(bound);
        Ok(Self {
            restart_only: RestartOnlySettings::of(&config),
            minter: Minter { issuer: gateway_issuer(&public_url), keys: Arc::new(keys) },
            tls: config.server.tls.clone().into(),
            front_proxy: config.server.forward_auth.map(|forward_auth| forward_auth.proxy),
            stopping: AtomicBool::default(),
            runtime: tokio::runtime::Handle::current(),
            reloads: Arc::default(),
            refusal_lines: RefusalLines::default(),
            address: bound,
            started_at: clock::now(),
            last_load: Mutex::default(),
            history: History::default(),
            recent_refusals: RecentRefusals::default(),
            sign_ins: SignIns::default(),
            tracer: Tracer::start(config.tracing.clone()).await,
            workers: (0..config.server.workers).map(|_| WorkerStats::default()).collect(),
            gates: watch::Sender::new(Arc::new(Gate::new(config, registry.clone(), public_url))),
            registry,
        })
    }

    pub fn gate(&self) -> Arc<Gate> {
        self.gates.borrow().clone()
    }

    pub fn scrape(&self) -> Scrape {
        Scrape {
            gate: self.gate(),
            workers: self.workers.clone(),
            reloads: self.reloads.clone(),
            spans: self.tracer.as_ref().map(|tracer| tracer.counts.clone()).unwrap_or_default(),
            runtime: self.runtime.clone(),
        }
    }

    /// Keeps keys and revocations current. Never returns.
    pub async fn maintain(&self) {
        tokio::join!(
            self.follow_settings(),
            self.registry.follow(),
            self.registry.sweep(),
            self.refusal_lines.report_each_second(),
            self.history.record(&self.workers),
            self.minter.keys.maintain()
        );
    }

    /// The work that starts anew with each reload.
    async fn follow_settings(&self) {
        let shared_counts = self.registry.shared_counts();
        let (mut gates, name_in_leases) = (self.gates.subscribe(), random_id());
        loop {
            let gate = gates.borrow_and_update().clone();
            tokio::select! {
                () = gate.directory.keep_keys_fresh() => {}
                () = gate.poll_for_signals(&name_in_leases) => {}
                () = gate.rate_limits.share(shared_counts.as_ref()) => {}
                _ = gates.changed() => {}
            }
        }
    }
}
