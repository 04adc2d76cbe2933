//! What every layer builds on: the time, digests and base64, list headers, the limits, calls to providers, and their spans.

pub mod clock;
pub mod encoding;
pub mod errors;
pub mod headers;
pub mod issuer;
pub mod limits;
pub mod provider_client;
#[cfg(feature = "gateway")]
pub mod spans;
