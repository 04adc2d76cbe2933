//! A time in a claim, in whichever unit the provider wrote it.

use std::fmt;
use std::ops::Range;

use crate::base::clock::{self, NEVER, UnixTime};

/// The years 2010 to 2099. Numbers that stand for "never", such as 10^12 or the largest integer,
/// fall outside them in every unit.
const NEAR_DATES: Range<f64> = 1_262_304_000.0..4_102_444_800.0;
const FINER_UNITS: [(&str, f64); 3] =
    [("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)];

/// The value of `exp`, `nbf` or `iat`.
#[derive(Clone, Copy)]
pub struct NumericDate {
    pub time: UnixTime,
    /// The unit that it was read in, if that is not seconds.
    pub finer_unit: Option<&'static str>,
}

impl NumericDate {
    /// Taken as seconds, a time in milliseconds would be past the year 9999, and never expire.
    pub fn read(number: f64) -> Option<Self> {
        if !number.is_finite() {
            return None;
        }
        let finer =
            FINER_UNITS.into_iter().find(|(_, parts)| NEAR_DATES.contains(&(number / parts)));
        let seconds = finer.map_or(number, |(_, parts)| number / parts);
        Some(Self {
            time: (seconds as i64).clamp(0, NEVER),
            finer_unit: finer.map(|(unit, _)| unit),
        })
    }
}

impl fmt::Display for NumericDate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&clock::rfc3339(self.time))?;
        self.finer_unit.map_or(Ok(()), |unit| write!(out, " (read as {unit}, not seconds)"))
    }
}
