//! The places that a route's `token_from` adds: reading a token there, and taking it out.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::base::headers::list_items;
use crate::refusal::bearer::{checked_token, single_header};
use crate::refusal::{Code, Refusal};

/// The subprotocol that comes before the token.
pub const BEARER_SUBPROTOCOL: &str = "bearer";

pub fn basic_password(headers: &HeaderMap) -> Result<Option<String>, Refusal> {
    let value = single_header(headers, &AUTHORIZATION)?.unwrap_or_default();
    let Some((scheme, encoded)) = value.split_at_checked("Basic ".len()) else { return Ok(None) };
    if !scheme.eq_ignore_ascii_case(b"Basic ") {
        return Ok(None);
    }
    let malformed = || {
        Code::TokenMalformed.because("`Basic` is not followed by a name and a password in base64")
    };
    let decoded = STANDARD.decode(encoded.trim_ascii()).map_err(|_| malformed())?;
    let colon = decoded.iter().position(|byte| *byte == b':').ok_or_else(malformed)?;
    match decoded[colon + 1..].trim_ascii() {
        [] => Ok(None),
        password => checked_token(password).map(|token| Some(token.to_owned())),
    }
}

/// RFC 6750's `access_token`.
pub fn in_query(query: &str) -> Result<Option<String>, Refusal> {
    let mut values = query.split('&').filter_map(token_parameter);
    match (values.next(), values.next()) {
        (None, _) => Ok(None),
        (Some(value), None) => {
            let decoded = Cow::from(percent_decode_str(value));
            checked_token(&decoded).map(|token| Some(token.to_owned()))
        }
        _ => Err(Code::RequestInvalid.because("the query has more than one `access_token`")),
    }
}

/// The other parameters stay as they were written. `None` if none is left.
pub fn query_without_token(query: &str) -> Option<Cow<'_, str>> {
    if query.split('&').all(|pair| token_parameter(pair).is_none()) {
        return Some(query.into());
    }
    let kept: Vec<_> = query.split('&').filter(|pair| token_parameter(pair).is_none()).collect();
    (!kept.is_empty()).then(|| kept.join("&").into())
}

pub fn in_subprotocols(headers: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let mut offered = subprotocols(headers);
    if !offered.any(is_bearer) {
        return Ok(None);
    }
    checked_token(offered.next().unwrap_or_default()).map(Some)
}

/// Takes out each `bearer` with what follows it, and says whether there was one.
pub fn remove_from_subprotocols(headers: &mut HeaderMap) -> bool {
    if !subprotocols(headers).any(is_bearer) {
        return false;
    }
    let mut kept = Vec::new();
    let mut offered = subprotocols(headers);
    while let Some(name) = offered.next() {
        if is_bearer(name) {
            offered.next();
        } else {
            kept.push(name);
        }
    }
    drop(offered);
    match HeaderValue::from_bytes(&kept.join(&b", "[..])) {
        Ok(rest) if !rest.is_empty() => headers.insert(SEC_WEBSOCKET_PROTOCOL, rest),
        _ => headers.remove(SEC_WEBSOCKET_PROTOCOL),
    };
    true
}

fn token_parameter(pair: &str) -> Option<&str> {
    let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
    percent_decode_str(name).eq(*b"access_token").then_some(value)
}

fn subprotocols(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    list_items(headers, SEC_WEBSOCKET_PROTOCOL)
}

fn is_bearer(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(BEARER_SUBPROTOCOL.as_bytes())
}
