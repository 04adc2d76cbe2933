//! Logs go to standard error: readable on a terminal, JSON otherwise, and from a thread of their own.

use std::io::IsTerminal;

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::writer::MakeWriterExt;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

const QUEUED_LINES: usize = 8192;

/// `CLAIMGATE_LOG` overrides the level. Libraries stay silent, since their debug lines may hold tokens;
/// only the warning that spans are dropped gets through.
pub fn start(default_level: LevelFilter) -> [WorkerGuard; 2] {
    let asked = std::env::var("CLAIMGATE_LOG").unwrap_or_default();
    // tracing would take an empty value for `error`.
    let level =
        if asked.is_empty() { default_level } else { asked.parse().unwrap_or(default_level) };
    let filter = Targets::new()
        .with_target("claimgate", level)
        .with_target("audit", LevelFilter::INFO)
        .with_target("opentelemetry_sdk", level.min(LevelFilter::WARN));
    // When the reader falls behind, ordinary lines are dropped and audit lines wait.
    let queue = |lossy| {
        NonBlockingBuilder::default()
            .buffered_lines_limit(QUEUED_LINES)
            .lossy(lossy)
            .finish(std::io::stderr())
    };
    let ((ordinary, ordinary_guard), (audit, audit_guard)) = (queue(true), queue(false));
    let writer = audit.with_filter(|line| line.target() == "audit").or_else(ordinary);

    let logs =
        tracing_subscriber::fmt().with_max_level(level.max(LevelFilter::INFO)).with_writer(writer);
    if std::io::stderr().is_terminal() {
        logs.with_target(false).finish().with(filter).init();
    } else {
        logs.json().flatten_event(true).with_span_list(false).finish().with(filter).init();
    }
    [ordinary_guard, audit_guard]
}
