//! What backends may make of a path that is forwarded as it was sent.

use percent_encoding::percent_encode_byte;

use super::path::{ambiguous, checked_text, is_literal, is_unreserved, lenient_reading, respell};
use crate::base::limits;
use crate::refusal::Refusal;

/// What some server or framework does to a path. A chain of hops may do them in any order, and again.
const STEPS: [fn(&str) -> String; 11] = [
    |path| decode(path, b""),
    |path| decode(path, b"/\\;?#%"),
    |path| decode(path, b"\\;?#%"),
    |path| decode(path, b";?#%"),
    |path| decode(path, b"/"),
    |path| path.replace('\\', "/"),
    without_parameters,
    |path| before(path, ';').to_owned(),
    |path| before(path, '?').to_owned(),
    |path| before(path, '#').to_owned(),
    merge_slashes,
];

/// Every reading of `path`, spelt as the route table expects, though `;` and `//` stay. The backend
/// gets the path without its first `stripped_segments`.
pub fn all(path: &str, stripped_segments: usize) -> Result<Vec<String>, Refusal> {
    for part in path.split(['/', ';']) {
        respell(part)?;
    }
    checked_text(path)?;
    let mut found = vec![path.to_owned()];
    let (mut next, mut bytes) = (0, 0);
    while let Some(reading) = found.get(next).cloned() {
        bytes += reading.len();
        if found.len() > limits::PATH_READINGS || bytes > limits::PATH_READINGS_BYTES {
            return Err(ambiguous("the path can be read in too many ways"));
        }
        for step in STEPS {
            let further = step(&reading);
            if !found.contains(&further) {
                found.push(further);
            }
        }
        next += 1;
    }
    let readings: Vec<_> = found.iter().map(|reading| spell(reading)).collect();
    let (prefix, _) = split_after(&readings[0], stripped_segments);
    for reading in &readings {
        check_no_dot_segment(reading)?;
        let (its_prefix, rest) = split_after(reading, stripped_segments);
        // The gateway takes the prefix off in one reading, whatever the backend makes of the rest.
        if its_prefix != prefix {
            return Err(ambiguous("the part of the path that is stripped has two readings"));
        }
        if rest.starts_with("//") {
            return Err(ambiguous("the path could be read as `//` and a host's name"));
        }
    }
    Ok(readings)
}

/// The reading that finds the route: without `;` parameters and doubled slashes, and not decoded.
pub fn plainest(path: &str) -> String {
    spell(&merge_slashes(&without_parameters(&decode(path, b""))))
}

/// The first `segments` of a path, and the rest.
pub fn split_after(path: &str, segments: usize) -> (&str, &str) {
    path.split_at(path.match_indices('/').nth(segments).map_or(path.len(), |(at, _)| at))
}

fn check_no_dot_segment(reading: &str) -> Result<(), Refusal> {
    for segment in reading.split('/') {
        // Another reading has what is left of such a segment once it is cut.
        let decoded = decode(segment, b";?#%");
        let is_cut_whole = decoded.is_empty() || decoded.starts_with([';', '?', '#']);
        if lenient_reading(&segment.replace(';', "%3B")).is_empty() && !is_cut_whole {
            return Err(ambiguous("a segment of the path could be read as `..` or as nothing"));
        }
    }
    Ok(())
}

/// Decodes letters and `delimiters`. Other escapes change no path's shape, so they stay.
fn decode(path: &str, delimiters: &[u8]) -> String {
    let mut decoded = String::with_capacity(path.len());
    let mut rest = path;
    while let Some(at) = rest.find('%') {
        decoded.push_str(&rest[..at]);
        rest = &rest[at..];
        match escaped_byte(rest.as_bytes()) {
            Some(byte) if is_unreserved(byte) || delimiters.contains(&byte) => {
                decoded.push(byte.into());
                rest = &rest[3..];
            }
            _ => {
                decoded.push('%');
                rest = &rest[1..];
            }
        }
    }
    decoded + rest
}

fn spell(reading: &str) -> String {
    let mut spelt = String::with_capacity(reading.len());
    let mut rest = reading.as_bytes();
    while let [first, after @ ..] = rest {
        if let Some(byte) = escaped_byte(rest) {
            spelt.push_str(percent_encode_byte(byte));
            rest = &rest[3..];
            continue;
        }
        if is_literal(*first) || matches!(first, b'/' | b';') {
            spelt.push(char::from(*first));
        } else {
            spelt.push_str(percent_encode_byte(*first));
        }
        rest = after;
    }
    spelt
}

fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = text else { return None };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    u8::try_from(digit(high)? * 16 + digit(low)?).ok()
}

fn without_parameters(path: &str) -> String {
    path.split('/').map(|segment| before(segment, ';')).collect::<Vec<_>>().join("/")
}

fn merge_slashes(path: &str) -> String {
    let mut merged = String::with_capacity(path.len());
    for character in path.chars() {
        if character != '/' || !merged.ends_with('/') {
            merged.push(character);
        }
    }
    merged
}

fn before(text: &str, delimiter: char) -> &str {
    text.split_once(delimiter).map_or(text, |(start, _)| start)
}
