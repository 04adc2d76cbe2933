//! Accepting connections, handing each to a worker thread, and speaking TLS and HTTP on it.

mod connection;
mod listener;
mod workers;

pub use connection::ListenerKind;
pub use listener::Listener;
pub use workers::Workers;
