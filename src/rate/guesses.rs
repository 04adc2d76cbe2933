//! Slows the guessing of a client's secret or the admin token.
//!
//! An address that has guessed wrong too often is not barred, since the owner may share it. Its attempts,
//! right or wrong, wait their turn before they are looked at.

use std::net::IpAddr;
use std::time::Duration;

use http::HeaderMap;

use super::counters::{self, Counters, Key, NoRoom, Quota};
use crate::base::limits;
use crate::refusal::{Code, Refusal};

const STEPS_PER_SECOND: u64 = 10;

/// The wrong guesses that this process has seen, by address and by secret.
pub struct Guesses {
    wrong: Counters,
    turns: Counters,
}

impl Default for Guesses {
    fn default() -> Self {
        let wrong =
            Quota { requests: limits::WRONG_GUESSES_PER_MINUTE, every: Duration::from_secs(60) };
        let turns = Quota {
            requests: limits::GUESS_WAIT_TIME.as_secs() * STEPS_PER_SECOND,
            every: limits::GUESS_WAIT_TIME,
        };
        Self { wrong: Counters::new(wrong, false), turns: Counters::new(turns, false) }
    }
}

impl Guesses {
    /// Whether the guess at the secret of this name is right.
    pub async fn judge(
        &self,
        name: &str,
        from: IpAddr,
        is_right: impl FnOnce() -> bool,
    ) -> Result<bool, Refusal> {
        let key = Key::of_address(from, name);
        if self.wrong.check(key, counters::now()).is_err() {
            // Each attempt that is waiting makes the next wait one step longer.
            let wait = self
                .turns
                .take(key, counters::now())
                .map_or(limits::GUESS_WAIT_TIME, Duration::from_nanos);
            tokio::time::sleep(wait).await;
        }
        if is_right() {
            return Ok(true);
        }
        let Err(NoRoom { wait }) = self.wrong.take(key, counters::now()) else { return Ok(false) };
        Err(Code::RateLimited
            .because("too many wrong secrets have come from this address")
            .with_retry_after(counters::whole_seconds(wait), HeaderMap::new()))
    }
}
