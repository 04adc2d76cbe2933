//! What operators are told: a log line for a request, and the metrics.

mod exporter;
mod metrics;
mod refusal_lines;
mod request_log;
mod scrape;
mod tracer;

pub use metrics::{ReloadCounts, WorkerMetrics};
pub use refusal_lines::RefusalLines;
pub use request_log::{RequestLog, log_first_half_close, log_unreadable};
pub use scrape::{Scrape, WorkerStats};
pub use tracer::{Tracer, within};
