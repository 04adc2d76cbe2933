//! The running gateway: its listeners, the proxy, forward-auth and its own endpoints.

// From the outside in. Each imports only from those below it.
mod gateway;

mod listen;

mod console;

mod forward_auth;

mod request;

mod endpoints;

mod state;

pub mod proxy;

mod telemetry;

pub mod answer;

mod connections;

pub mod inbound;

pub use gateway::{Gateway, StartError};
