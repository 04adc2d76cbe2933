//! Reads a bearer token from a request's headers, or says why there is none.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use super::{Code, Refusal};
use crate::base::limits;

/// Where a backend that has its own use for `Authorization` gets the gateway's credential, bare.
pub const CLAIMGATE_TOKEN: HeaderName = HeaderName::from_static("x-claimgate-token");

/// Where a DPoP proof stands.
pub const DPOP: HeaderName = HeaderName::from_static("dpop");

/// What clients that were written for other servers send in place of `Bearer`.
pub const MISTAKEN_SCHEMES: [&str; 3] = ["JWT", "Token", "Bearer:"];

pub fn bearer_token(headers: &HeaderMap) -> Result<&str, Refusal> {
    let value = single_header(headers, &AUTHORIZATION)?
        .ok_or(Code::TokenMissing.because("the request has no bearer token"))?;
    checked_token(without_scheme(value).ok_or_else(|| other_scheme(value))?)
}

/// Only a known scheme is quoted, since the first word may be the token itself.
fn other_scheme(value: &[u8]) -> Refusal {
    const PLAIN: &str = "the `Authorization` header does not start with `Bearer `";
    let first_word = value.split(|byte| *byte == b' ').next().unwrap_or_default();
    match MISTAKEN_SCHEMES.iter().find(|scheme| scheme.as_bytes().eq_ignore_ascii_case(first_word))
    {
        Some(scheme) => {
            Code::TokenMissing.because(format!("{PLAIN}; send `Bearer` in place of `{scheme}`"))
        }
        None if value.starts_with(b"eyJ") => {
            Code::TokenMissing.because(format!("{PLAIN}; put that before the token"))
        }
        None => Code::TokenMissing.because(PLAIN),
    }
}

/// Whether `Authorization` has no token, in either scheme. Also true of a browser's Basic.
pub fn lacks_token(headers: &HeaderMap) -> bool {
    bearer_token(headers).is_err_and(|refusal| refusal.code == Code::TokenMissing)
        && dpop_token(headers).is_none()
}

/// What follows `DPoP` in `Authorization`.
pub fn dpop_token(headers: &HeaderMap) -> Option<&[u8]> {
    after_scheme("dpop", headers.get(AUTHORIZATION)?.as_bytes())
}

pub fn checked_token(token: &[u8]) -> Result<&str, Refusal> {
    if token.len() > limits::TOKEN_BYTES {
        return Err(Code::TokenMalformed.because("the token is longer than 32 KiB"));
    }
    // Without an early exit, the compiler checks many bytes at a time.
    let is_printable =
        token.iter().fold(!token.is_empty(), |all, byte| all & byte.is_ascii_graphic());
    let token = std::str::from_utf8(token).ok().filter(|_| is_printable);
    token.ok_or(
        Code::TokenMalformed
            .because("the token is empty, or holds spaces or characters that no token has"),
    )
}

pub fn single_header<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> Result<Option<&'h [u8]>, Refusal> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first.map(http::HeaderValue::as_bytes)),
        _ => {
            Err(Code::RequestInvalid
                .because(format!("the request has more than one `{name}` header")))
        }
    }
}

pub fn without_scheme(value: &[u8]) -> Option<&[u8]> {
    after_scheme("bearer", value)
}

fn after_scheme<'v>(wanted: &str, value: &'v [u8]) -> Option<&'v [u8]> {
    let (scheme, token) =
        value.split_at(value.iter().position(|byte| *byte == b' ').unwrap_or(value.len()));
    scheme.eq_ignore_ascii_case(wanted.as_bytes()).then(|| token.trim_ascii())
}
