//! The streaming reverse proxy.

mod download;
mod headers;
pub mod identity_headers;
mod outbound;
mod pool;
mod tunnel;
mod upload;

pub use headers::{cookies_for_backends, is_not_for_backends};
pub use outbound::Outbound;
pub use pool::UpstreamPools;
pub use upload::Upload;
