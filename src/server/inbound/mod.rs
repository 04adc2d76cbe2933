//! Reading a request as it arrives: who sent it, what it asks for, and whether it is well formed.

mod client;

mod received;
mod shape;
mod target;

pub use client::{ClientInfo, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, Peer, trusted_chain};

pub use received::{Received, take_head};
pub use shape::{check_method, check_shape};
pub use target::{build_target, with_path};

use crate::refusal::{Code, Refusal};

fn invalid(detail: &'static str) -> Refusal {
    Code::RequestInvalid.because(detail)
}
