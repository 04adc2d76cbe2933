//! Slows the guessing of a client's secret or the admin token.
//!
//! An address that has guessed wrong too often is not barred, since the owner may share it. Its attempts,
//! right or wrong, wait their turn before they are looked at.

use std::net::IpAddr;
use std::time::Duration;

use http::HeaderMap;

use super::counters::{self, Counters, Key, Quota};
use crate::base::limits;
use crate::refusal::{Code, Refusal};

/// The wrong guesses that this process has seen, by address and by secret.
pub struct Guesses {
    wrong: Counters,
    turns: Counters,
}

impl Default for Guesses {
    fn default() -> Self {
        let quota = |requests, seconds| {
            Counters::new(Quota { requests, every: Duration::from_secs(seconds) }, false)
        };
        Self {
            wrong: quota(limits::WRONG_GUESSES_PER_MINUTE, 60),
            turns: quota(limits::PACED_GUESSES_PER_SECOND * 2, 2),
        }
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
        if !self.wrong.has_room(key, counters::now()) {
            let turn = self.turns.take(key, counters::now()).map_err(too_many)?;
            tokio::time::sleep(Duration::from_nanos(turn)).await;
        }
        if is_right() {
            return Ok(true);
        }
        self.wrong.take(key, counters::now()).map(|_| false).map_err(too_many)
    }
}

fn too_many(wait: counters::Nanos) -> Refusal {
    Code::RateLimited
        .because("too many wrong secrets have come from this address")
        .with_retry_after(counters::whole_seconds(wait), HeaderMap::new())
}
