//! Handling one request on `listen`: to the gateway's own endpoints, or through the gate to a backend.

pub mod changes;
mod context;
mod navigation;
mod outcome;
mod proxied;
mod public;

pub use context::ConnectionContext;
pub use outcome::Outcome;
pub use public::handle;
