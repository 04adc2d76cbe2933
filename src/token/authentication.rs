//! How and when a token says that its user logged in.

use std::time::UNIX_EPOCH;

use compact_str::CompactString;
use serde_json::Value;

use super::{Claims, NumericDate};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;

/// Stands for an `auth_time` that cannot be read: too old for any route, and before any revocation.
const UNKNOWN_TIME: UnixTime = 0;

/// A token's `auth_time`, `acr` and `amr`.
#[derive(Clone, Debug)]
pub struct Authentication {
    pub time: Option<UnixTime>,
    /// Entra names several, in `acrs`.
    pub classes: Box<[CompactString]>,
    pub methods: Box<[CompactString]>,
}

impl Authentication {
    pub fn of(claims: &Claims) -> Self {
        let classes = claims.list("acr").chain(claims.list("acrs"));
        // Supabase writes each method as an object.
        let methods =
            claims.items("amr").iter().filter_map(|item| item.as_str().or(item["method"].as_str()));
        Self {
            time: claims.get("auth_time").map(|value| time_in(value).unwrap_or(UNKNOWN_TIME)),
            classes: classes.take(limits::METHODS_PER_TOKEN).map(Into::into).collect(),
            methods: methods.take(limits::METHODS_PER_TOKEN).map(Into::into).collect(),
        }
    }

    /// A time that lies ahead would outlast revocations, and seem recent for too long.
    pub fn distrust_after(&mut self, latest: UnixTime) {
        self.time = self.time.map(|time| if time > latest { UNKNOWN_TIME } else { time });
    }

    pub fn no_later_than(&mut self, latest: UnixTime) {
        self.time = self.time.map(|time| time.min(latest));
    }
}

/// B2C writes the number as a string, and AD FS a date.
pub(super) fn time_in(value: &Value) -> Option<UnixTime> {
    if let Some(number) = value.as_f64().or_else(|| value.as_str()?.parse().ok()) {
        return NumericDate::read(number).map(|date| date.time);
    }
    let date = humantime::parse_rfc3339_weak(value.as_str()?).ok()?;
    date.duration_since(UNIX_EPOCH).ok().map(clock::seconds)
}
