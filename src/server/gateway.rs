//! Starts and stops a gateway.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::listen::{Listener, ListenerKind, Workers};
use super::state::{Shared, reload};
use crate::config::Config;

/// A running gateway. Dropping it stops it at once; [`Gateway::shutdown`] lets requests finish.
pub struct Gateway {
    address: SocketAddr,
    admin_address: Option<SocketAddr>,
    shared: Arc<Shared>,
    workers: Arc<Workers>,
    reload: Arc<Notify>,
    listeners: JoinSet<()>,
    /// With the admin listener, which stays open to the end.
    _maintenance: JoinSet<()>,
}

/// Why a gateway could not start: an address in use, or a store or key file that cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl Gateway {
    /// Opens the store and the signing keys, and listens. It must be called within a Tokio runtime,
    /// which then accepts connections, fetches keys and watches the settings' files; requests run
    /// on threads of the gateway's own.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        config.log_warnings();
        let (server, stamps) = (&config.server, reload::stamps(&config.sources));
        let public = bind(server.listen, ListenerKind::Public)?;
        let admin =
            server.admin_listen.map(|address| bind(address, ListenerKind::Admin)).transpose()?;
        let forward_auth = server
            .forward_auth
            .map(|settings| bind(settings.listen, ListenerKind::ForwardAuth))
            .transpose()?;
        let address = public.address;
        let admin_address = admin.as_ref().map(|listener| listener.address);
        let forward_auth_address = forward_auth.as_ref().map(|listener| listener.address);

        let shared = Arc::new(
            Shared::open(config, address).await.map_err(|error| StartError(error.to_string()))?,
        );
        let workers = Arc::new(
            Workers::start(&shared)
                .map_err(|error| StartError(format!("cannot start a worker: {error}")))?,
        );

        let (mut listeners, mut maintenance, reload) =
            (JoinSet::new(), JoinSet::new(), Arc::<Notify>::default());
        listeners.spawn(public.accept_for(workers.clone()));
        if let Some(listener) = forward_auth {
            listeners.spawn(listener.accept_for(workers.clone()));
        }
        if let Some(listener) = admin {
            maintenance.spawn(listener.accept_for(workers.clone()));
        }
        let maintained = shared.clone();
        maintenance.spawn(async move { maintained.maintain().await });
        maintenance.spawn(reload::watch_settings(shared.clone(), stamps, reload.clone()));
        let [admin, forward_auth] = [admin_address, forward_auth_address]
            .map(|address| address.map(|address| address.to_string()));
        tracing::info!(
            address = address.to_string(),
            admin,
            forward_auth,
            workers = shared.workers.len(),
            "listening"
        );
        Ok(Self {
            address,
            admin_address,
            shared,
            workers,
            reload,
            listeners,
            _maintenance: maintenance,
        })
    }

    /// The address that `listen` was bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address that `admin.listen` was bound to, if it is set.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// A link that opens the console without the admin token, for the demo.
    pub(crate) fn console_invitation(&self) -> Option<String> {
        Some(format!(
            "http://{}/console?invitation={}",
            self.admin_address?,
            self.shared.sign_ins.invite()
        ))
    }

    /// Has the settings read again shortly, as happens by itself when their files change.
    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Turns `/readyz` red, stops accepting after `shutdown.delay`, and gives open requests
    /// `shutdown.grace` to finish.
    pub async fn shutdown(mut self) {
        let gate = self.shared.gate();
        self.shared.stopping.store(true, Ordering::Relaxed);
        tokio::time::sleep(gate.config.server.shutdown_delay).await;
        self.listeners.shutdown().await;
        let finish = async {
            self.workers.drain().await;
            gate.logins.service.finish_refreshes().await;
        };
        if tokio::time::timeout(gate.config.server.shutdown_grace, finish).await.is_err() {
            tracing::warn!("`shutdown.grace` is over; what is still open is cut");
        }
        self.shared.refusal_lines.report();
        self.shared.registry.write_back().await;
        if let Some(tracer) = &self.shared.tracer {
            tracer.stop().await;
        }
    }
}

fn bind(address: SocketAddr, kind: ListenerKind) -> Result<Listener, StartError> {
    let setting = match kind {
        ListenerKind::Public => "listen",
        ListenerKind::ForwardAuth => "forward_auth.listen",
        ListenerKind::Admin => "admin.listen",
    };
    Listener::bind(address, kind)
        .map_err(|error| StartError(format!("cannot listen on {address} (`{setting}`): {error}")))
}
