//! Claimgate is a JWT validation and issuance gateway for APIs.
//!
//! Most people run the `claimgate` binary. The library does two things:
//!
//! - [`backend`] gives a Rust service behind the gateway its caller's verified identity.
//! - [`Gateway`] runs the gateway inside another program.
//!
//! With `default-features = false, features = ["backend"]`, it has the first alone.
//!
//! ```no_run
//! # #[cfg(feature = "gateway")]
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let config = claimgate::Config::load("claimgate.toml")?;
//! let gateway = claimgate::Gateway::start(config).await?;
//! println!("listening on {}", gateway.address());
//! gateway.shutdown().await;
//! # Ok(())
//! # }
//! ```

#![cfg_attr(
    not(feature = "gateway"),
    allow(dead_code, reason = "backends need a part of the lowest layers")
)]

#[cfg(all(feature = "gateway", any(test, feature = "internals")))]
#[doc(hidden)]
pub mod internals;

#[cfg(all(doctest, feature = "backend"))]
#[doc = include_str!("../docs/backends.md")]
struct BackendsGuide;

// From the outside in. Each imports only from those below it.
#[cfg(feature = "gateway")]
mod cli;

#[cfg(feature = "gateway")]
mod demo;

#[cfg(feature = "gateway")]
mod server;

#[cfg(feature = "gateway")]
mod explain;

#[cfg(feature = "backend")]
pub mod backend;

#[cfg(feature = "gateway")]
mod gate;

#[cfg(feature = "gateway")]
mod config;

#[cfg(feature = "gateway")]
mod login;

#[cfg(feature = "gateway")]
mod rate;

#[cfg(feature = "gateway")]
mod mint;

#[cfg(feature = "gateway")]
mod grant;

#[cfg(feature = "gateway")]
mod policy;

#[cfg(feature = "gateway")]
mod tenant;

#[cfg(feature = "gateway")]
mod token;

#[cfg(feature = "gateway")]
mod files;

#[cfg(feature = "backend")]
mod refusal;

#[cfg(feature = "gateway")]
mod sync;

#[cfg(feature = "backend")]
mod base;

#[cfg(feature = "gateway")]
#[doc(hidden)]
pub use cli::main as run_command_line;
#[cfg(feature = "gateway")]
pub use {
    config::Config,
    files::diagnostic::Diagnostic,
    server::{Gateway, StartError},
};
