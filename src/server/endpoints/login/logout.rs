//! Ending a browser's logins.

use axum::response::Response;
use http::header::{ACCEPT, AUTHORIZATION, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use serde_json::json;

use super::redirects::redirect;
use crate::base::limits;
use crate::gate::{self, Gate};
use crate::login::cookies;
use crate::refusal::Refusal;
use crate::server::answer::browser::is_navigation;
use crate::server::answer::pages::{self, Visitor};
use crate::server::endpoints::documents::deletion;
use crate::server::endpoints::form::is_form;
use crate::server::endpoints::private_json;
use crate::tenant::TenantFilter;

/// Ends each of the browser's logins that `tenants` admits. `None` if it has none that is live.
pub async fn log_out(
    gate: &Gate,
    request: gate::Request<'_>,
    tenants: &TenantFilter,
) -> Result<Option<Response>, Refusal> {
    let (mut all_ended, mut cleared) = (Vec::new(), Vec::new());
    for (party, cookie) in
        gate.logins.presented(request.headers, tenants, limits::LOGINS_ENDED_AT_ONCE)
    {
        gate.check_same_origin(request.method, request.host, request.headers)?;
        cleared.extend(gate.logins.jar.clear_login(party.name()));
        match gate
            .logins
            .service
            .end(party, &cookies::id_of(cookie), &gate.site(request.host))
            .await
        {
            Ok(ended) => all_ended.push((party, ended)),
            Err(refusal) if refusal.blames_credential() => {}
            Err(refusal) => return Err(refusal),
        }
    }
    let Some((party, ended)) = all_ended.first() else { return Ok(None) };
    let mut elsewhere: Vec<_> = all_ended
        .iter()
        .filter_map(|(party, ended)| Some((party.label(), ended.next_url.as_ref()?)))
        .collect();
    // One that leads to `after_logout` here has no logout at its provider.
    let site = gate.site(request.host).origin();
    elsewhere.retain(|(_, url)| url.origin() != site);
    let next_url = elsewhere.first().map(|(_, url)| *url).or(ended.next_url.as_ref());
    let mut response = match (wants_page(request.headers), next_url) {
        (true, _) if elsewhere.len() > 1 => pages::logged_out_but_for_providers(&elsewhere),
        (true, Some(url)) => redirect(StatusCode::SEE_OTHER, url.as_str(), None),
        (true, None) => pages::logged_out(&Visitor::logged_out(gate)),
        (false, next) => {
            let mut document = deletion(party.name(), &ended.subject, ended.grants);
            document["logout_url"] = json!(next.map(url::Url::as_str));
            private_json(document)
        }
    };
    for cookie in cleared {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
    Ok(Some(response))
}

/// Whether a POST comes from a form.
pub fn wants_page(headers: &HeaderMap) -> bool {
    let wants_json = headers
        .get(ACCEPT)
        .is_some_and(|accept| accept.as_bytes().starts_with(b"application/json"));
    is_navigation(headers)
        || is_form(headers)
            && !wants_json
            && !headers.contains_key("sec-fetch-mode")
            && !headers.contains_key(AUTHORIZATION)
}
