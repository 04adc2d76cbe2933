//! What the steps of a login share: its cookie, its URLs, and the redirects between them.

use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, LOCATION, REFERRER_POLICY, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use url::Url;

use crate::gate::Gate;
use crate::login::{PendingLogin, RelyingParty};
use crate::policy::Route;
use crate::tenant::TenantFilter;

pub fn login_cookie<'h>(
    gate: &Gate,
    party: &RelyingParty,
    headers: &'h HeaderMap,
) -> Option<&'h str> {
    gate.logins
        .jar
        .logins(headers)
        .find(|(tenant, _)| *tenant == party.name())
        .map(|(_, value)| value)
}

pub fn redirect_uri(site: &Url, pending: &PendingLogin) -> Url {
    let mut url = site.clone();
    url.set_path(&pending.callback_path());
    url
}

pub fn redirect(status: StatusCode, url: &str, cookie: Option<HeaderValue>) -> Response {
    let headers = [(LOCATION, url), (CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer")];
    (status, headers, cookie.map(|cookie| [(SET_COOKIE, cookie)]), ()).into_response()
}

pub fn route_at<'g>(gate: &'g Gate, url: &Url) -> Option<&'g Route> {
    let route =
        gate.config.route_table.find(&Method::GET, url.host_str().unwrap_or_default(), url.path());
    route.ok().map(AsRef::as_ref)
}

/// The tenants that the route of `return_to` admits, or all if none of those has a login.
pub fn tenants_at(gate: &Gate, return_to: &Url) -> TenantFilter {
    let tenants = route_at(gate, return_to).map(|route| &route.tenants);
    tenants
        .filter(|tenants| gate.logins.open_to(tenants).next().is_some())
        .cloned()
        .unwrap_or_default()
}
