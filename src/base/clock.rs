//! Wall-clock time in whole seconds, the unit of JWT claims.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub type UnixTime = i64;

/// The last second of the year 9999. Times are clamped to it, so that adding to one cannot overflow.
pub const NEVER: UnixTime = 253_402_300_799;

pub fn now() -> UnixTime {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, seconds)
}

/// Timers do not follow the wall clock, so a long sleep looks at it again now and then.
pub async fn sleep_until(time: UnixTime) {
    const LONGEST_NAP: Duration = Duration::from_secs(600);
    let end = UNIX_EPOCH + Duration::from_secs(time.clamp(0, NEVER).unsigned_abs());
    while let Ok(left) = end.duration_since(SystemTime::now()) {
        tokio::time::sleep(left.min(LONGEST_NAP)).await;
    }
}

pub fn seconds(duration: Duration) -> i64 {
    i64::try_from(duration.as_secs()).map_or(NEVER, |seconds| seconds.min(NEVER))
}

pub fn rfc3339(time: UnixTime) -> String {
    let since_epoch = Duration::from_secs(time.clamp(0, NEVER).unsigned_abs());
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since_epoch).to_string()
}

/// A number of seconds as people write it, such as `1h 5m`.
pub fn span(seconds: i64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.unsigned_abs())).to_string()
}
