//! Values that people write in several ways: durations, sizes and secrets.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::reader::{Node, Result};
use crate::base::clock;
use crate::files::secret::Secret;

impl Node<'_> {
    /// `90s`, `5m`, `1h 30m`, or a number of seconds.
    pub fn duration(&self, range_in_seconds: RangeInclusive<i64>) -> Result<Duration> {
        const FORMS: &str = "write \"90s\", \"5m\", \"2h\", \"30d\" or a number of seconds";
        let text = self.scalar().map_err(|_| self.fault("is not a duration").help(FORMS))?;
        if text.replace("MS", "").replace("MIN", "").contains('M') {
            return Err(self
                .fault("has an `M`, which could be minutes or months")
                .help("write `m` or `d`"));
        }
        let duration = match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
        };
        let duration = duration.ok_or_else(|| self.fault("is not a duration").help(FORMS))?;
        let (least, most) = range_in_seconds.into_inner();
        // A range from zero also takes a fraction of a second; one from 1 does not.
        if !(least..=most).contains(&clock::seconds(duration)) {
            return Err(self.fault("is out of range").help(format!(
                "use {} to {}",
                clock::span(least),
                clock::span(most)
            )));
        }
        Ok(duration)
    }

    pub fn seconds(&self, range: RangeInclusive<i64>) -> Result<i64> {
        self.duration(range).map(clock::seconds)
    }

    /// `512KB`, `16 MiB`, or a number of bytes. Both spellings count in 1024s.
    pub fn bytes(&self) -> Result<u64> {
        let text = self.scalar()?.to_lowercase();
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let shift = ["", "k", "m", "g"]
            .iter()
            .position(|known| *known == unit.trim().trim_end_matches('b').trim_end_matches('i'));
        let bytes = number
            .parse::<u64>()
            .ok()
            .zip(shift)
            .and_then(|(number, shift)| number.checked_mul(1 << (10 * shift)));
        bytes.ok_or_else(|| {
            self.fault("is not a size").help("write \"512KB\", \"16MB\" or a number of bytes")
        })
    }

    /// A string, `{ env = "NAME" }` or `{ file = "path" }`.
    pub fn secret(&self) -> Result<Secret> {
        if !self.is_table() {
            return self.text().map(Secret::new);
        }
        let source = self.table(&["env", "file"])?;
        match (source.get("env"), source.get("file")) {
            (Some(variable), None) => {
                let name = variable.text()?;
                let value = std::env::var(name).ok().filter(|value| !value.trim().is_empty());
                let unset = || {
                    self.fault(format!("comes from ${name}, which is not set"))
                        .help("set that environment variable")
                };
                value.map(|value| Secret::new(value.trim())).ok_or_else(unset)
            }
            (None, Some(file)) => {
                Secret::from_file(&file.path()?).map_err(|fault| self.caused_by(&fault))
            }
            _ => Err(self.fault("needs one of `env` and `file`")),
        }
    }

    pub fn long_secret(&self, least_bytes: usize) -> Result<Secret> {
        let secret = self.secret()?;
        if secret.expose().len() < least_bytes {
            return Err(self
                .fault(format!("is shorter than {least_bytes} characters, so it could be guessed"))
                .help("`openssl rand -base64 32` makes a good one"));
        }
        Ok(secret)
    }
}
