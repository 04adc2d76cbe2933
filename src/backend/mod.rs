//! Verifies internal tokens in a Rust service behind the gateway.
//!
//! ```no_run
//! use axum::{Router, routing::get};
//! use claimgate::backend::{Identity, Verifier};
//!
//! async fn orders(caller: Identity) -> String {
//!     format!("the orders of {} at {}", caller.user_id, caller.tenant)
//! }
//!
//! # fn main() -> Result<(), claimgate::backend::Error> {
//! let verifier = Verifier::new("https://api.example.com", "orders")?;
//! let app: Router = Router::new().route("/orders", get(orders)).with_state(verifier);
//! # Ok(())
//! # }
//! ```

mod extractor;
mod identity;
mod key_source;
mod verifier;

pub use identity::Identity;
pub use verifier::{Error, Verifier};
