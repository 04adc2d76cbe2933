//! One worker's open connections and requests: keeping them within the limits, and cutting them off.

pub mod cut_off;
mod request_body;
mod slots;
mod socket;
mod task;
mod tracker;

pub use request_body::RequestBody;
pub use slots::{ConnectionSlot, RequestSlot};
pub use socket::Socket;
pub use task::{AbortableTask, Executor};
pub use tracker::{ConnectionTracker, OpenCounts};
