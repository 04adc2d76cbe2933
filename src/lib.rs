//! Claimgate is a JWT validation and issuance gateway for APIs.
//!
//! Most people run the `claimgate` binary. The library does two things:
//!
//! - [`backend`] gives a Rust service behind the gateway its caller's verified identity.
//! - [`Gateway`] runs the gateway inside another program.
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let config = claimgate::Config::load("claimgate.toml")?;
//! let gateway = claimgate::Gateway::start(config).await?;
//! println!("listening on {}", gateway.address());
//! gateway.shutdown().await;
//! # Ok(())
//! # }
//! ```

pub mod backend;

#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;

#[cfg(doctest)]
#[doc = include_str!("../docs/backends.md")]
struct BackendsGuide;

// From the outside in. Each imports only from those below it.
mod cli;
mod demo;
mod server;

mod gate;

mod config;

mod login;

mod grant;
mod mint;
mod policy;
mod tenant;

mod token;

// Used everywhere.
mod clock;
mod counter;
mod diagnostic;
mod encoding;
mod limits;
mod locks;
mod memo;
mod private_file;
mod refusal;
mod secret;
mod text_file;
mod trace;

#[doc(hidden)]
pub use cli::main as run_command_line;
pub use config::Config;
pub use diagnostic::Diagnostic;
pub use server::{Gateway, StartError};
