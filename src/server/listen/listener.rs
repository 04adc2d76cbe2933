//! A listening socket, and the loop that accepts from it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket};

use super::connection::{Accepted, ListenerKind};
use super::workers::Workers;

const BACKLOG: u32 = 4096;
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

/// One of the gateway's listening sockets.
pub struct Listener {
    socket: TcpListener,
    kind: ListenerKind,
    /// As it was bound, which differs from the setting when that has port 0.
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr, kind: ListenerKind) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit both. Keep-alive finds the idle streams whose client has vanished.
        socket.set_nodelay(true)?;
        SockRef::from(&socket)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER))?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: socket.local_addr()?, socket, kind })
    }

    /// Never returns.
    pub async fn accept_for(self, workers: Arc<Workers>) {
        loop {
            match self.accept().await {
                Ok(accepted) => workers.hand_over(accepted).await,
                Err(error) => {
                    // Most likely out of file descriptors, which trying again at once would not mend.
                    tracing::warn!(error = error.to_string(), "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    async fn accept(&self) -> io::Result<Accepted> {
        let (stream, peer) = self.socket.accept().await?;
        Ok(Accepted { stream: stream.into_std()?, peer: peer.ip().to_canonical(), kind: self.kind })
    }
}
