//! The headers by which a client asks a framework to act on another method than the request's.

use http::{HeaderMap, HeaderName, Method};

use crate::base::limits;
use crate::refusal::{Code, Refusal};

pub static HEADERS: [HeaderName; 3] = [
    HeaderName::from_static("x-http-method-override"),
    HeaderName::from_static("x-http-method"),
    HeaderName::from_static("x-method-override"),
];

/// In upper case, as frameworks take it.
pub fn of(headers: &HeaderMap) -> Result<Option<Method>, Refusal> {
    let mut asked = None;
    // One pass over the headers costs less than hashing three names.
    for (_, value) in headers.iter().filter(|(name, _)| HEADERS.contains(name)) {
        let is_name = value.len() <= limits::METHOD_BYTES
            && value.as_bytes().iter().all(|byte| byte.is_ascii_alphabetic() || *byte == b'-');
        let method = match Method::from_bytes(&value.as_bytes().to_ascii_uppercase()) {
            _ if value.is_empty() => continue,
            Ok(method) if is_name && method != Method::CONNECT => method,
            _ => return Err(Code::RequestInvalid.because("the method override is not one method")),
        };
        if asked.as_ref().is_some_and(|earlier| *earlier != method) {
            return Err(
                Code::RequestInvalid.because("the request overrides its method in two ways")
            );
        }
        asked = Some(method);
    }
    Ok(asked)
}
