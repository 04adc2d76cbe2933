//! A browser's way to the provider, back, and out again.

use std::sync::Arc;

use axum::Extension;
use axum::response::{IntoResponse, Response};
use http::header::{ACCEPT, AUTHORIZATION, CACHE_CONTROL, LOCATION, REFERRER_POLICY, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use serde_json::json;
use url::Url;

use super::documents::deletion;
use super::form::{Form, is_form};
use super::{RequestInfo, State, private_json};
use crate::base::{clock, limits};
use crate::gate::{self, Gate};
use crate::login::{PendingLogin, RelyingParty, cookies};
use crate::refusal::problem::problem;
use crate::refusal::{Code, Refusal};
use crate::server::answer::browser::{is_navigation, login_url};
use crate::server::answer::pages;
use crate::tenant::TenantFilter;

const FAILED: &str = "The login did not work";

pub async fn start(
    shared: State,
    Extension(info): Extension<RequestInfo>,
    target: Uri,
    headers: HeaderMap,
) -> Response {
    begin(&shared.gate(), &info.host, &Form::of_query(&target), &headers).await.unwrap_or_else(
        |refusal| match is_navigation(&headers) {
            true => pages::login_failed(
                FAILED,
                refusal.clone(),
                refusal.is_server_error().then(|| target.to_string()).as_deref(),
            ),
            false => problem(refusal),
        },
    )
}

async fn begin(
    gate: &Gate,
    host: &str,
    query: &Form,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let (site, return_to) =
        (gate.site(host), gate.checked_return_to(query.get("return_to")?.unwrap_or("/"), host)?);
    let party = match &candidates(gate, query.get("tenant")?, &return_to)[..] {
        [] => {
            return Err(
                Code::RequestInvalid.because("there is no such tenant with a browser login")
            );
        }
        [only] => *only,
        several => {
            let choice = |party: &&'_ Arc<RelyingParty>| {
                login_url(&site, Some(party.name()), return_to.as_str())
            };
            return Ok(pages::choose(
                "Log in",
                "Choose your organisation.",
                &several.iter().map(|party| (party.label(), choice(party))).collect::<Vec<_>>(),
            ));
        }
    };
    let jar = gate.logins.jar;
    let binding = jar.bindings(headers).next().map_or_else(cookies::new_value, String::from);
    let replaces = login_cookie(gate, party, headers).map(cookies::id_of);
    let pending = PendingLogin::new(
        party.name(),
        party.needs_own_callback().await,
        return_to.into(),
        &binding,
        replaces,
        clock::now(),
    );
    let url = party
        .authorization_url(
            &pending,
            &pending.to_state(&gate.registry.records)?,
            &redirect_uri(&site, &pending),
        )
        .await?;
    Ok(redirect(
        StatusCode::FOUND,
        url.as_str(),
        jar.set_binding(&binding, limits::PENDING_LOGIN_SECONDS),
    ))
}

/// The tenant that is named, or else those that the route of `return_to` admits.
fn candidates<'g>(
    gate: &'g Gate,
    named: Option<&str>,
    return_to: &Url,
) -> Vec<&'g Arc<RelyingParty>> {
    if let Some(name) = named {
        return gate.logins.parties.get(name).into_iter().collect();
    }
    let route = gate
        .config
        .route_table
        .find(&Method::GET, return_to.host_str().unwrap_or_default(), return_to.path())
        .ok();
    let admitted: Vec<_> =
        route.into_iter().flat_map(|route| gate.logins.open_to(&route.tenants)).collect();
    if admitted.is_empty() { gate.logins.parties.values().collect() } else { admitted }
}

pub async fn callback(
    shared: State,
    Extension(info): Extension<RequestInfo>,
    target: Uri,
    headers: HeaderMap,
) -> Response {
    let (gate, query) = (shared.gate(), Form::of_query(&target));
    let site = gate.site(&info.host);
    let pending = query
        .required("state")
        .ok()
        .and_then(|state| PendingLogin::from_state(state, &gate.registry.records));
    let Some(pending) = pending.filter(|pending| pending.callback_path() == target.path()) else {
        return pages::login_failed(
            FAILED,
            Code::RequestInvalid.because("this login was not started here"),
            Some(&login_url(&site, None, "/")),
        );
    };
    complete(&gate, &site, &pending, &query, &headers).await.unwrap_or_else(|refusal| {
        let title = if refusal.code == Code::Forbidden { "You are not logged in" } else { FAILED };
        pages::login_failed(
            title,
            refusal,
            Some(&login_url(&site, Some(&pending.tenant), &pending.return_to)),
        )
    })
}

async fn complete(
    gate: &Gate,
    site: &Url,
    pending: &PendingLogin,
    query: &Form,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let (jar, invalid) = (gate.logins.jar, |detail| Code::RequestInvalid.because(detail));
    let party = gate
        .logins
        .parties
        .get(&pending.tenant)
        .ok_or(invalid("this tenant no longer has a browser login"))?;
    if pending.has_expired(clock::now()) {
        return Err(invalid("the login took too long"));
    }
    if !jar.bindings(headers).any(|binding| pending.is_bound_to(binding)) {
        return Err(invalid(
            "this login was started in another browser, or this one does not keep cookies",
        ));
    }
    // An error opens nothing, so it needs no proof of where it is from.
    match query.get("error")? {
        Some("access_denied") => {
            return Err(Code::Forbidden
                .because("the login was cancelled, or the provider did not allow it"));
        }
        Some(error) => {
            let description = query.get("error_description")?.map(|text| format!("{text:.300}"));
            tracing::warn!(
                tenant = party.name(),
                error = format!("{error:.80}"),
                description,
                "the provider refused a login"
            );
            return Err(Code::ProviderUnavailable
                .because(format!("the provider answered with the error {error:.80?}")));
        }
        None => party.check_response_issuer(query.get("iss")?).await?,
    }
    let (code, redirect_uri) = (query.required("code")?, redirect_uri(site, pending));
    let cookie = gate
        .logins
        .service
        .start(party, pending, code, &redirect_uri, login_cookie(gate, party, headers))
        .await?;
    Ok(redirect(
        StatusCode::FOUND,
        &pending.return_to,
        jar.set_login(party.name(), &cookie, party.settings.lifetime),
    ))
}

/// Ends each of the browser's logins that `tenants` admits. `None` if it has none that is live.
pub async fn log_out(
    gate: &Gate,
    request: gate::Request<'_>,
    tenants: &TenantFilter,
) -> Result<Option<Response>, Refusal> {
    let (mut first, mut cleared) = (None, Vec::new());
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
            Ok(ended) => first = first.or(Some((party, ended))),
            Err(refusal) if refusal.blames_credential() => {}
            Err(refusal) => return Err(refusal),
        }
    }
    let Some((party, ended)) = first else { return Ok(None) };
    let mut response = match (wants_page(request.headers), ended.next_url) {
        (true, Some(url)) => redirect(StatusCode::SEE_OTHER, url.as_str(), None),
        (true, None) => pages::logged_out(),
        (false, next) => {
            let mut document = deletion(party.name(), &ended.subject, ended.grants);
            document["logout_url"] = json!(next.map(String::from));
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

fn login_cookie<'h>(gate: &Gate, party: &RelyingParty, headers: &'h HeaderMap) -> Option<&'h str> {
    gate.logins
        .jar
        .logins(headers)
        .find(|(tenant, _)| *tenant == party.name())
        .map(|(_, value)| value)
}

fn redirect_uri(site: &Url, pending: &PendingLogin) -> String {
    format!("{}{}", site.origin().ascii_serialization(), pending.callback_path())
}

fn redirect(status: StatusCode, url: &str, cookie: Option<HeaderValue>) -> Response {
    let headers = [(LOCATION, url), (CACHE_CONTROL, "no-store"), (REFERRER_POLICY, "no-referrer")];
    (status, headers, cookie.map(|cookie| [(SET_COOKIE, cookie)]), ()).into_response()
}
