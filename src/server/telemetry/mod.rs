//! What operators are told: a log line for a request, the metrics, traces, and what the console shows.

mod exporter;
pub mod history;
mod metrics;
mod recent_refusals;
mod refusal_lines;
mod request_log;
mod scrape;
mod tracer;

pub use metrics::{OutcomeClass, ReloadCounts, Totals, WorkerMetrics};
pub use recent_refusals::{KeptRefusal, RecentRefusals, was_clipped};
pub use refusal_lines::RefusalLines;
pub use request_log::{RequestLog, log_first_half_close, log_unreadable};
pub use scrape::{Scrape, WorkerStats};
pub use tracer::{Tracer, within};
