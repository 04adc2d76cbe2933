//! Telling a person at a browser from a program, and sending them to log in.

use http::HeaderMap;
use http::header::ACCEPT;
use url::Url;

use crate::refusal::bearer::lacks_bearer_token;

/// Whether a person is looking at the answer, and not a script.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_page = || {
        headers
            .get(ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .is_some_and(|accept| accept.contains("text/html"))
    };
    lacks_bearer_token(headers)
        && headers.get("sec-fetch-mode").map_or_else(
            || wants_page() && !headers.contains_key("x-requested-with"),
            |mode| mode == "navigate",
        )
}

pub fn login_url(site: &Url, tenant: Option<&str>, return_to: &str) -> String {
    let mut url = site.clone();
    url.set_path("/_auth/login");
    url.query_pairs_mut()
        .extend_pairs(tenant.map(|tenant| ("tenant", tenant)))
        .append_pair("return_to", return_to);
    url.into()
}
