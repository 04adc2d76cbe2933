//! What threads share: locks, counters and remembered results.

pub mod counter;
pub mod locks;
pub mod log_pace;
pub mod memo;
