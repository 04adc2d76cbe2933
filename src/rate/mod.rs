//! Rate limits, and the pace of guesses at secrets.

mod counters;
mod guesses;
mod limits;
mod sharing;

pub use counters::{Key, Quota};
pub use guesses::Guesses;
pub use limits::{Allowance, Per, RateLimit, RateLimits};
