//! A browser's way to the provider, back, and out again.

mod authorize;
mod callback;
mod logout;
mod redirects;
mod start;

pub use callback::callback;
pub use logout::{log_out, wants_page};
pub use start::start;
