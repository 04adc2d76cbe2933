//! Starts and stops a gateway.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::connection::Door;
use super::reload;
use super::shared::Shared;
use super::worker::Workers;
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
    _upkeep: JoinSet<()>,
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
        let (public, address) = bind(server.listen, "listen")?;
        let (admin, admin_address) =
            server.admin_listen.map(|address| bind(address, "admin.listen")).transpose()?.unzip();
        let forward_auth =
            server.forward_auth.map(|(address, _)| bind(address, "forward_auth.listen"));
        let (forward_auth, forward_auth_address) = forward_auth.transpose()?.unzip();
        let shared = Arc::new(
            Shared::open(config, address).await.map_err(|error| StartError(error.to_string()))?,
        );
        let workers = Arc::new(
            Workers::start(&shared)
                .map_err(|error| StartError(format!("cannot start a worker: {error}")))?,
        );

        let (mut listeners, mut upkeep, reload) =
            (JoinSet::new(), JoinSet::new(), Arc::<Notify>::default());
        listeners.spawn(accept(public, Door::Public, workers.clone()));
        if let Some(listener) = forward_auth {
            listeners.spawn(accept(listener, Door::ForwardAuth, workers.clone()));
        }
        if let Some(listener) = admin {
            upkeep.spawn(accept(listener, Door::Admin, workers.clone()));
        }
        let maintained = shared.clone();
        upkeep.spawn(async move { maintained.maintain().await });
        upkeep.spawn(reload::watch_settings(shared.clone(), stamps, reload.clone()));
        let [admin, forward_auth] = [admin_address, forward_auth_address]
            .map(|address| address.map(|address| address.to_string()));
        tracing::info!(
            address = address.to_string(),
            admin,
            forward_auth,
            workers = shared.stations.len(),
            "listening"
        );
        Ok(Self { address, admin_address, shared, workers, reload, listeners, _upkeep: upkeep })
    }

    /// The address that `listen` was bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address that `admin.listen` was bound to, if it is set.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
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
            gate.logins.sessions.finish_refreshes().await;
        };
        if tokio::time::timeout(gate.config.server.shutdown_grace, finish).await.is_err() {
            tracing::warn!("`shutdown.grace` is over; what is still open is cut");
        }
        self.shared.ledger.write_back().await;
    }
}

fn bind(address: SocketAddr, setting: &str) -> Result<(TcpListener, SocketAddr), StartError> {
    const BACKLOG: u32 = 4096;
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit both. Keep-alive finds the idle streams whose client has vanished.
        socket.set_nodelay(true)?;
        socket2::SockRef::from(&socket)
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    listen()
        .map_err(|error| StartError(format!("cannot listen on {address} (`{setting}`): {error}")))
}

async fn accept(listener: TcpListener, door: Door, workers: Arc<Workers>) {
    loop {
        match listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok((stream, peer)) => workers.hand_over(stream, peer.ip().to_canonical(), door).await,
            Err(error) => {
                // Most likely out of file descriptors, which trying again at once would not mend.
                tracing::warn!(error = error.to_string(), "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}
