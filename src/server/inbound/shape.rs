//! The framing and the method of a request.

use http::Method;
use http::header::TRANSFER_ENCODING;
use http::request::Parts;

use super::invalid;
use crate::base::headers::list_items;
use crate::base::limits;
use crate::refusal::Refusal;

/// Refuses what a backend might frame or dispatch differently than the gateway.
pub fn check_shape(request: &Parts) -> Result<(), Refusal> {
    check_method(&request.method)?;
    let mut codings = list_items(&request.headers, TRANSFER_ENCODING);
    match (codings.next(), codings.next()) {
        (None, _) => Ok(()),
        (Some(only), None) if only.eq_ignore_ascii_case(b"chunked") => Ok(()),
        _ => Err(invalid("the only transfer coding taken is `chunked`")),
    }
}

pub fn check_method(method: &Method) -> Result<(), Refusal> {
    if method == Method::CONNECT {
        return Err(invalid("the gateway is not a forward proxy"));
    }
    if method.as_str().len() > limits::METHOD_BYTES {
        return Err(invalid("the method is longer than any that exists"));
    }
    // Some frameworks upper-case the method, and would run DELETE for a `delete` that no rule names.
    if method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
        return Err(invalid("the method is not in upper case"));
    }
    Ok(())
}
