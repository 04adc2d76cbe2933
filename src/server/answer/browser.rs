//! Telling a person at a browser from a program, and sending them to log in.

use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue};
use url::{Url, form_urlencoded};

use crate::gate::{Gate, token_from};
use crate::policy::Route;
use crate::refusal::bearer::lacks_token;

const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
const JAVAS_ACCEPT: &[u8] = b"text/html, image/gif, image/jpeg";

/// Whether a person is looking at the answer, and not a script.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_page = || {
        headers
            .get(ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .is_some_and(|accept| accept.contains("text/html"))
    };
    lacks_token(headers)
        && headers.get(SEC_FETCH_MODE).map_or_else(
            || wants_page() && !headers.contains_key("x-requested-with"),
            |mode| mode == "navigate",
        )
}

/// Whether a refusal is shown as a page. Some programs list HTML among the types that they take,
/// and Java's own client even puts it first.
pub fn shows_pages(headers: &HeaderMap) -> bool {
    // Every request comes here, and one pass over its headers costs less than hashing the name.
    if let Some((_, mode)) = headers.iter().find(|(name, _)| **name == SEC_FETCH_MODE) {
        return mode == "navigate";
    }
    let accept = headers.get(ACCEPT).map(HeaderValue::as_bytes).unwrap_or_default();
    accept.starts_with(b"text/html") && !accept.starts_with(JAVAS_ACCEPT) && is_navigation(headers)
}

/// The path and query that start a login.
pub fn login_target(tenant: Option<&str>, return_to: &str) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(tenant.map(|tenant| ("tenant", tenant))).append_pair("return_to", return_to);
    format!("/_auth/login?{}", query.finish())
}

/// The same for a login that meets the route's `step_up`, if it has one.
pub fn step_up_target(tenant: Option<&str>, return_to: &str, route: &Route) -> String {
    let target = login_target(tenant, return_to);
    if route.assurance.step_up.is_some() {
        format!("{target}&step_up={}", route.name)
    } else {
        target
    }
}

pub fn login_url(site: &Url, tenant: Option<&str>, return_to: &str) -> String {
    site.origin().ascii_serialization() + &login_target(tenant, return_to)
}

/// Where a login that starts from this request comes back to.
pub fn return_target(gate: &Gate, host: &str, path: &str, query: Option<&str>) -> String {
    // The way back travels through the provider, which must not get a token.
    let query = match query {
        Some(query) if gate.config.takes_query_token_at(host, path) => {
            token_from::query_without_token(query)
        }
        query => query.map(Into::into),
    };
    let whole = query.map(|query| format!("{path}?{query}"));
    let mut targets = whole.into_iter().chain([path.to_owned()]);
    targets.find(|target| gate.checked_return_to(target, host).is_ok()).unwrap_or("/".into())
}
