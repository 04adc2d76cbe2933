//! Keeps a token that came by a route's `token_from` from the backend.

use http::header::REFERER;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::gate::token_from::query_without_token;
use crate::refusal::Refusal;
use crate::server::inbound;

/// A page's own URL comes back in the first, and a proxy in front may repeat the target in the second.
const HEADERS_WITH_URLS: [HeaderName; 2] = [REFERER, HeaderName::from_static("x-forwarded-uri")];

/// Where no route takes it, an `access_token` is the application's own.
pub fn remove_from_query(
    head: &mut Parts,
    is_taken_at: impl Fn(&str) -> bool,
) -> Result<(), Refusal> {
    let Some(query) = head.uri.query() else { return Ok(()) };
    let kept = query_without_token(query);
    if kept.as_deref() != Some(query) && is_taken_at(head.uri.path()) {
        head.uri = inbound::build_target(head.uri.path(), kept.as_deref())?;
    }
    Ok(())
}

pub fn remove_from_urls_in(headers: &mut HeaderMap) {
    for name in HEADERS_WITH_URLS {
        let http::header::Entry::Occupied(mut values) = headers.entry(name) else { continue };
        for value in values.iter_mut() {
            if let Some(cleaned) = url_without_token(&String::from_utf8_lossy(value.as_bytes())) {
                *value = HeaderValue::try_from(cleaned).unwrap_or(HeaderValue::from_static(""));
            }
        }
    }
}

/// An `Authorization` value without its `Bearer `.
pub fn bare(credential: &HeaderValue) -> Option<HeaderValue> {
    let mut token =
        HeaderValue::from_bytes(credential.as_bytes().strip_prefix(b"Bearer ")?).ok()?;
    token.set_sensitive(true);
    Some(token)
}

/// `None` if it has none.
fn url_without_token(url: &str) -> Option<String> {
    let (start, query) = url.split_once('?')?;
    match query_without_token(query) {
        Some(kept) if kept == query => None,
        Some(kept) => Some(format!("{start}?{kept}")),
        None => Some(start.to_owned()),
    }
}
