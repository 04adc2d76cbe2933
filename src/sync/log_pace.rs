//! Keeps a kind of log line that strangers can cause to a few a second.

use std::sync::Mutex;

use super::locks::lock;
use crate::base::clock::{self, UnixTime};

const LINES_PER_SECOND: u64 = 5;

/// The pace of one kind of line.
pub struct LogPace(Mutex<Counts>);

struct Counts {
    second: UnixTime,
    written: u64,
    skipped: u64,
}

impl LogPace {
    pub const fn new() -> Self {
        Self(Mutex::new(Counts { second: 0, written: 0, skipped: 0 }))
    }

    /// How many were skipped since the last, or `None` if this one is to be skipped too.
    pub fn next_line(&self) -> Option<u64> {
        let (mut counts, now) = (lock(&self.0), clock::now());
        if counts.second != now {
            (counts.second, counts.written) = (now, 0);
        }
        if counts.written == LINES_PER_SECOND {
            counts.skipped += 1;
            return None;
        }
        counts.written += 1;
        Some(std::mem::take(&mut counts.skipped))
    }
}
