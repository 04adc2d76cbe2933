//! The streaming reverse proxy.

mod download;
mod early_answer;
mod headers;
mod http2;
pub mod identity_headers;
mod outbound;
mod pool;
mod replay;
mod server_pool;
mod tokens;
mod tunnel;
mod upload;

pub use headers::{cookies_for_backends, is_not_for_backends};
pub use outbound::Outbound;
pub use pool::UpstreamPools;
pub use tokens::bare;
pub use upload::Upload;
