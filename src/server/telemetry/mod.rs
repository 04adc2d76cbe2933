//! What operators are told: a log line for a request, and the metrics.

mod metrics;
mod request_log;
mod scrape;

pub use metrics::{ReloadCounts, WorkerMetrics};
pub use request_log::{RequestLog, log_first_half_close, log_unreadable};
pub use scrape::{Scrape, WorkerStats};
