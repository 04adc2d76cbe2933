//! What lasts from one request to the next: what all workers share, what each has to itself, and how
//! a reload changes that.

pub mod reload;
mod restart_only;
mod shared;
mod sign_ins;
mod worker;

pub use shared::{LastLoad, Shared};
pub use worker::{Worker, WorkerSettings};
