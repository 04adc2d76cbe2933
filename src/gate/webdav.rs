//! WebDAV's COPY and MOVE, which write to a second path.

use http::{HeaderMap, HeaderName, Method, Uri};

use crate::refusal::bearer::single_header;
use crate::refusal::{Code, Refusal};

const DESTINATION: HeaderName = HeaderName::from_static("destination");

/// The path in `Destination`, if the method acts on one.
pub fn destination(method: &Method, headers: &HeaderMap) -> Result<Option<String>, Refusal> {
    if !matches!(method.as_str(), "COPY" | "MOVE") {
        return Ok(None);
    }
    let Some(value) = single_header(headers, &DESTINATION)? else { return Ok(None) };
    // Backends disagree on where the path is in such a value.
    let is_ambiguous = value.starts_with(b"//") || value.iter().any(|byte| b"?#".contains(byte));
    match Uri::try_from(value) {
        Ok(url) if !is_ambiguous && !url.path().starts_with("//") => {
            Ok(Some(url.path().to_owned()))
        }
        _ => Err(Code::RequestInvalid.because("`Destination` is not a plain URL or path")),
    }
}
