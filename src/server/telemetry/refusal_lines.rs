//! Keeps a flood of refusals from flooding the log, and says how many lines were left out.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use crate::refusal::Code;
use crate::sync::locks::lock;

/// The refusals of the present second, by the name of their code.
#[derive(Default)]
pub struct RefusalLines(Mutex<BTreeMap<&'static str, Counts>>);

#[derive(Default)]
struct Counts {
    written: usize,
    skipped: usize,
}

impl RefusalLines {
    /// Whether this refusal gets a line.
    pub fn admit(&self, code: Code, most: usize) -> bool {
        let mut by_code = lock(&self.0);
        let counts = by_code.entry(code.name()).or_default();
        let has_room = counts.written < most;
        *if has_room { &mut counts.written } else { &mut counts.skipped } += 1;
        has_room
    }

    /// Never returns.
    pub async fn report_each_second(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.report();
        }
    }

    pub fn report(&self) {
        let by_code = std::mem::take(&mut *lock(&self.0));
        for (code, Counts { skipped, .. }) in by_code {
            if skipped > 0 {
                tracing::warn!(
                    code,
                    skipped,
                    "refusals past `log.refusals_per_second` got no line"
                );
            }
        }
    }
}
