//! What all listeners and workers of one gateway share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwapOption;
use tokio::sync::watch;
use tokio_rustls::rustls::ServerConfig;

use super::metrics::Tally;
use super::watch::Watch;
use crate::config::{Config, FrontProxy};
use crate::gate::Gate;
use crate::grant::Ledger;
use crate::grant::store::{Access, StoreError};
use crate::mint::{Minter, SigningKeys, Vault};

pub struct Shared {
    /// Replaced at each reload.
    pub gates: watch::Sender<Arc<Gate>>,
    /// The settings at the start, for those that a reload cannot change.
    pub fixed: super::reload::Fixed,
    pub ledger: Ledger,
    pub minter: Minter,
    pub tls: ArcSwapOption<ServerConfig>,
    pub front_proxy: Option<FrontProxy>,
    pub stopping: AtomicBool,
    /// Reloads that worked, and that failed.
    pub reloads: [AtomicU64; 2],
    pub settings_are_broken: AtomicBool,
    /// The one that accepts connections and does the upkeep.
    pub runtime: tokio::runtime::Handle,
    /// One for each worker.
    pub stations: Vec<(Arc<Watch>, Arc<Tally>)>,
}

impl Shared {
    pub async fn open(config: Config, bound: SocketAddr) -> Result<Self, StoreError> {
        let ledger = Ledger::open(&config.store, Access::Create).await?;
        let keys =
            SigningKeys::open(Vault::of(&config.store, &ledger.records), config.mint.clone())
                .await?;
        let public_url = config.server.public_url(bound);
        Ok(Self {
            fixed: super::reload::Fixed::of(&config),
            minter: Minter { issuer: Minter::issuer_at(&public_url), keys: Arc::new(keys) },
            tls: config.server.tls.clone().into(),
            front_proxy: config.server.forward_auth.map(|(_, proxy)| proxy),
            stopping: AtomicBool::default(),
            runtime: tokio::runtime::Handle::current(),
            reloads: Default::default(),
            settings_are_broken: AtomicBool::default(),
            stations: (0..config.server.workers).map(|_| Default::default()).collect(),
            gates: watch::Sender::new(Arc::new(Gate::new(config, ledger.clone(), public_url))),
            ledger,
        })
    }

    pub fn gate(&self) -> Arc<Gate> {
        self.gates.borrow().clone()
    }

    /// Keeps keys and revocations current. Never returns.
    pub async fn maintain(&self) {
        tokio::join!(
            self.keep_keys_fresh(),
            self.ledger.follow(),
            self.ledger.sweep(),
            self.minter.keys.maintain()
        );
    }

    async fn keep_keys_fresh(&self) {
        let mut gates = self.gates.subscribe();
        loop {
            let gate = gates.borrow_and_update().clone();
            tokio::select! {
                () = gate.directory.keep_keys_fresh() => {}
                _ = gates.changed() => {}
            }
        }
    }
}
