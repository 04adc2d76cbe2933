//! Request paths. Backends disagree on what a path means, so the gateway brings each into the one
//! form that it decides on and forwards, and refuses those that still have two readings.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use crate::base::limits;
use crate::refusal::{Code, Refusal};

/// Decodes escaped letters, spells other escapes in upper case, merges doubled slashes and
/// resolves dot segments. Applying it twice changes nothing more.
pub fn normalise(path: &str) -> Result<Cow<'_, str>, Refusal> {
    let Some(rest) = path.strip_prefix('/') else {
        return Err(Code::RequestInvalid.because("the request's target is not a path"));
    };
    if path.len() > limits::PATH_BYTES {
        return Err(Code::RequestInvalid.because("the path is longer than 8 KiB"));
    }
    if is_plain(path) {
        return Ok(path.into());
    }
    let mut segments: Vec<String> = Vec::new();
    let mut ends_in_slash = false;
    for raw in rest.split('/') {
        let segment = respell(raw)?;
        ends_in_slash = matches!(segment.as_str(), "" | "." | "..");
        if !ends_in_slash {
            check_single_reading(&segment)?;
            segments.push(segment);
        } else if segment == ".." && segments.pop().is_none() {
            return Err(ambiguous("the path climbs above the root"));
        }
    }
    if ends_in_slash {
        segments.push(String::new());
    }
    Ok(format!("/{}", segments.join("/")).into())
}

/// A segment as the most lenient backend might read it: decoded again and again, cut at `;`, `?` or `#`,
/// trimmed of spaces and final dots, and without letter case.
pub fn lenient_reading(segment: &str) -> Cow<'_, str> {
    let is_settled = |byte: u8| !matches!(byte, b'%' | b'+' | b'A'..=b'Z');
    if segment.bytes().all(is_settled) && !segment.ends_with('.') {
        return segment.into();
    }
    let decoded = decode_fully(segment).unwrap_or_default();
    let decoded = String::from_utf8_lossy(&decoded);
    let name = decoded.split([';', '?', '#']).next().unwrap_or_default();
    let is_space = |c: char| c.is_whitespace() || c == '+';
    let name = name.trim_start_matches(is_space).trim_end_matches(|c| is_space(c) || c == '.');
    // Through upper case, as Java and .NET compare: that makes `ı` an `i` and `ſ` an `s`.
    name.replace('İ', "i").to_uppercase().to_lowercase().into()
}

/// Whether a hop that decodes the path and parses it again would see it end within this segment.
pub fn may_end_path(segment: &str) -> bool {
    segment.contains('%')
        && decode_fully(segment)
            .is_some_and(|decoded| decoded.iter().any(|byte| matches!(byte, b'?' | b'#')))
}

/// The usual path, which needs no work: no escapes, no empty segment, none that starts with a dot.
fn is_plain(path: &str) -> bool {
    let bytes = path.as_bytes();
    bytes.iter().all(|byte| *byte == b'/' || (is_literal(*byte) && *byte != b'+'))
        && !bytes.windows(2).any(|pair| pair == b"//" || pair == b"/.")
}

pub(super) fn respell(raw: &str) -> Result<String, Refusal> {
    let mut segment = String::with_capacity(raw.len());
    let mut bytes = raw.bytes();
    while let Some(byte) = bytes.next() {
        let (byte, escaped) = match byte {
            b';' => return Err(ambiguous("the path holds `;`, which some backends cut at")),
            b'%' => {
                let mut digit = || char::from(bytes.next()?).to_digit(16);
                let digits =
                    digit().zip(digit()).ok_or(ambiguous("the path holds a broken `%` escape"))?;
                ((digits.0 * 16 + digits.1) as u8, true)
            }
            other => (other, false),
        };
        if is_unreserved(byte) || !escaped && is_literal(byte) {
            segment.push(byte.into());
        } else {
            segment.push_str(percent_encoding::percent_encode_byte(byte));
        }
    }
    Ok(segment)
}

fn check_single_reading(segment: &str) -> Result<(), Refusal> {
    let decoded = checked_text(segment)?;
    if decoded.iter().any(|byte| matches!(byte, b'/' | b'\\')) {
        return Err(ambiguous("the path holds a backslash or an escaped slash"));
    }
    // A value that only starts with `#` or `?`, such as a channel's name, hides no dot segment.
    if lenient_reading(segment).is_empty() && !matches!(decoded.first(), Some(b'#' | b'?')) {
        return Err(ambiguous("a segment of the path could be read as `..` or as nothing"));
    }
    Ok(())
}

/// The part of a path, fully decoded, if it is text.
pub(super) fn checked_text(part: &str) -> Result<Vec<u8>, Refusal> {
    if percent_decode(part.as_bytes()).decode_utf8().is_err() {
        return Err(ambiguous("the path is not UTF-8"));
    }
    let decoded = decode_fully(part).ok_or(ambiguous("the path is escaped too many times over"))?;
    if decoded.iter().any(u8::is_ascii_control) {
        return Err(ambiguous("the path holds a control character"));
    }
    Ok(decoded)
}

fn decode_fully(segment: &str) -> Option<Vec<u8>> {
    let mut bytes = segment.as_bytes().to_vec();
    for _ in 0..=limits::PATH_ENCODING_DEPTH {
        match Cow::from(percent_decode(&bytes)) {
            Cow::Borrowed(_) => return Some(bytes),
            Cow::Owned(decoded) => bytes = decoded,
        }
    }
    None
}

pub(super) fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// What RFC 3986 lets a segment hold unescaped, less `;`.
pub(super) fn is_literal(byte: u8) -> bool {
    is_unreserved(byte) || matches!(byte, b'!' | b'$' | b'&'..=b',' | b':' | b'=' | b'@')
}

pub(super) fn ambiguous(detail: &'static str) -> Refusal {
    Code::PathAmbiguous.because(detail)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_come_out_in_one_form() {
        for (path, expected) in [
            ("/", "/"),
            ("/a/b/", "/a/b/"),
            ("//a///b", "/a/b"),
            ("/a/./b/../c", "/a/c"),
            ("/a/b/..", "/a/"),
            ("/a/%2e%2E/c", "/c"),
            ("/%61dmin/%7e", "/admin/~"),
            ("/caf%c3%a9", "/caf%C3%A9"),
            ("/café/a|b", "/caf%C3%A9/a%7Cb"),
            ("/.well-known/a%20b/50%25", "/.well-known/a%20b/50%25"),
            ("/users/a%40b.example", "/users/a%40b.example"),
        ] {
            assert_eq!(normalise(path).unwrap(), expected);
            assert_eq!(normalise(expected).unwrap(), expected);
        }
    }

    #[test]
    fn paths_with_two_readings_are_refused() {
        for path in [
            "/..",
            "/a%2fb",
            "/a%5Cb",
            "/a\\b",
            "/a%252Fb",
            "/a;x/b",
            "/a/..;/b",
            "/a/..%3B/b",
            "/a/%252e%252e/b",
            "/a/..%20/b",
            "/a/.../b",
            "/a%00",
            "/a%0A",
            "/a%",
            "/a%zz",
            "/a%c0%af",
            "/a/%20/b",
            "/%25252525252561",
        ] {
            assert_eq!(normalise(path).unwrap_err().code, Code::PathAmbiguous, "{path}");
        }
    }

    #[test]
    fn the_lenient_reading_sees_through_disguises() {
        for segment in
            ["ADMIN", "admin.", "admin%20", "admin%3Bx", "%2561dmin", "adm%C4%B1n", "adm%C4%B0n"]
        {
            assert_eq!(lenient_reading(segment), "admin");
        }
    }
}
