//! What a request's handler knows of the connection that it came by.

use std::sync::Arc;

use crate::server::connections::ConnectionSlot;
use crate::server::inbound::Peer;
use crate::server::state::Worker;

/// A client's connection, as each request on it sees it.
pub struct ConnectionContext {
    pub worker: Arc<Worker>,
    pub peer: Peer,
    pub slot: Arc<ConnectionSlot>,
}
