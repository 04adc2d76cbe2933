//! What operators are told: a log line for a request, and the metrics.

mod metrics;
mod request_log;
mod scrape;

pub use metrics::{ReloadCounts, WorkerMetrics};
pub use request_log::RequestLog;
pub use scrape::{Scrape, WorkerStats};
