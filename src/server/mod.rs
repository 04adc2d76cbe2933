//! Listeners, endpoints, the proxy and forward-auth: the only place that makes HTTP answers.

mod connection;
mod cors;
mod endpoints;
mod forward_auth;
mod gateway;
mod grpc;
mod identity_headers;
pub mod inbound;
mod metrics;
mod outcome;
pub mod pages;
mod problem;
pub mod proxy;
mod public;
mod reload;
mod shared;
mod socket;
mod streams;
mod task;
mod watch;
mod worker;

pub use gateway::{Gateway, StartError};
pub use problem::problem;

type Response = axum::response::Response;
