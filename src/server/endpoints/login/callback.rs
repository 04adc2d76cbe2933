//! `GET /_auth/callback`: the browser comes back from the provider.

use axum::Extension;
use axum::response::Response;
use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use url::Url;

use super::authorize::{LoginPurpose, send_to_provider};
use super::redirects::{login_cookie, redirect, redirect_uri, tenants_at};
use crate::base::{clock, limits};
use crate::gate::Gate;
use crate::login::{LoginFailure, PendingLogin, RelyingParty, cookies};
use crate::refusal::challenge::Demand;
use crate::refusal::problem::problem;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::server::answer::browser::{login_url, step_up_target};
use crate::server::answer::pages::{self, Visitor, Ways};
use crate::server::endpoints::form::Form;
use crate::server::endpoints::{RequestInfo, State};
use crate::tenant::TenantFilter;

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
        .and_then(|state| PendingLogin::from_state(state, &gate.registry.records))
        .filter(|pending| pending.callback_path() == target.path());
    let mut failure = match &pending {
        Some(pending) => match complete(&gate, &site, pending, &query, &headers).await {
            Ok(response) => return response,
            Err(failure) => failure,
        },
        None => Code::RequestInvalid.because("this login was not started here").into(),
    };
    let tenant = pending.as_ref().map(|pending| pending.tenant.as_str());
    let tenant = tenant.filter(|name| gate.logins.parties.contains_key(*name));
    if let Some(tenant) = tenant {
        failure.refusal = failure.refusal.owned_by(tenant, None);
    }
    let return_to = pending.as_ref().map_or("/", |pending| &pending.return_to);
    let visitor = Visitor::of(&gate, &headers, &TenantFilter::default()).await;
    let mut retry_url = login_url(&site, tenant, return_to);
    retry_url.extend(
        pending
            .iter()
            .flat_map(|pending| &pending.step_up)
            .map(|route| format!("&step_up={route}")),
    );
    pages::login_failed(failure, &visitor, &retry_url, return_to)
}

async fn complete(
    gate: &Gate,
    site: &Url,
    pending: &PendingLogin,
    query: &Form,
    headers: &HeaderMap,
) -> Result<Response, LoginFailure> {
    let party = check_pending(gate, pending, headers)?;
    // An error opens nothing, so it needs no proof of where it is from.
    if let Some(error) = query.get("error")? {
        let description = query.get("error_description")?;
        let said =
            format!("the provider's answer was {error:.80} {}", description.unwrap_or_default());
        return Err(providers_error(party, error, description).with_evidence(said).into());
    }
    party.check_response_issuer(query.get("iss")?).await?;
    let (code, redirect_uri) = (query.required("code")?, redirect_uri(site, pending));
    let earlier = login_cookie(gate, party, headers);
    let cookie = match gate.logins.service.start(party, pending, code, &redirect_uri, earlier).await
    {
        Ok(cookie) => cookie,
        Err(failure) => {
            let purpose = second_try(pending, &failure.refusal).ok_or(failure)?;
            return Ok(send_to_provider(gate, party, site, purpose, headers).await?);
        }
    };
    let mut response = match page_if_too_weak(gate, pending, &cookie, headers).await? {
        Some(page) => page,
        None => redirect(StatusCode::FOUND, &pending.return_to, None),
    };
    let cookie = gate.logins.jar.set_login(party.name(), &cookie, party.settings.lifetime);
    response.headers_mut().extend(cookie.map(|cookie| (SET_COOKIE, cookie)));
    if pending.changes_account {
        for cleared in end_rival_logins(gate, site, pending, headers).await? {
            response.headers_mut().append(SET_COOKIE, cleared);
        }
    }
    Ok(response)
}

/// For a login that the provider answered from a session older than a revocation. There is no third.
fn second_try(pending: &PendingLogin, refusal: &Refusal) -> Option<LoginPurpose> {
    let (Some(Demand::Login { max_age: Some(max_age), .. }), false) =
        (refusal.demand(), pending.follows_revocation)
    else {
        return None;
    };
    Some(LoginPurpose {
        return_to: pending.return_to.clone(),
        passed: Vec::new(),
        changes_account: pending.changes_account,
        step_up: pending.step_up.clone(),
        max_age_after_revocation: Some(*max_age),
    })
}

/// A provider may ignore what it was asked for, and the route would send the browser to it again.
async fn page_if_too_weak(
    gate: &Gate,
    pending: &PendingLogin,
    cookie: &str,
    headers: &HeaderMap,
) -> Result<Option<Response>, Refusal> {
    let route = pending.step_up.as_deref().and_then(|name| gate.config.route_named(name));
    let step_up = route.and_then(|route| route.assurance.step_up.as_ref());
    let (Some(route), Some(step_up), Some(party)) =
        (route, step_up, gate.logins.parties.get(&pending.tenant))
    else {
        return Ok(None);
    };
    let caller = gate.logins.find(party, cookie).await?.last_caller();
    let profile = caller.identity.profile();
    // It must still hold when the browser arrives.
    let Err(refusal) = step_up.check(&profile.authentication, clock::now() + 1, &mut Trace::off())
    else {
        tracing::info!(target: "audit", who = profile.qualified_name(), route = route.name, "stepped up");
        return Ok(None);
    };
    let mut visitor = Visitor::known_as(Some(&caller), gate, headers);
    visitor.can_log_out = true;
    let ways = Ways {
        step_up: Some(step_up_target(Some(&pending.tenant), &pending.return_to, route)),
        return_to: Some(pending.return_to.clone()),
        ..Ways::default()
    };
    Ok(Some(pages::restate_as_page(problem(refusal), &visitor, &ways)))
}

fn check_pending<'g>(
    gate: &'g Gate,
    pending: &PendingLogin,
    headers: &HeaderMap,
) -> Result<&'g RelyingParty, Refusal> {
    let invalid = |detail| Code::RequestInvalid.because(detail);
    let Some(party) = gate.logins.parties.get(&pending.tenant) else {
        return Err(invalid("this tenant no longer has a browser login"));
    };
    if pending.has_expired(clock::now()) {
        return Err(invalid("the login took too long"));
    }
    if !gate.logins.jar.bindings(headers).any(|binding| pending.is_bound_to(binding)) {
        return Err(invalid(
            "this login was started in another browser, or this one does not keep cookies",
        ));
    }
    Ok(party)
}

fn providers_error(party: &RelyingParty, error: &str, description: Option<&str>) -> Refusal {
    match error {
        "access_denied" => {
            Code::Forbidden.because("the login was cancelled, or the provider did not allow it")
        }
        // These answer `prompt=none`.
        "login_required"
        | "interaction_required"
        | "consent_required"
        | "account_selection_required" => {
            Code::Forbidden.because("the provider cannot log you in without asking you")
        }
        _ => {
            let description = description.map(|text| format!("{text:.300}"));
            tracing::warn!(
                tenant = party.name(),
                error = format!("{error:.80}"),
                description,
                "the provider refused a login"
            );
            Code::ProviderUnavailable
                .because(format!("the provider answered with the error {error:.80?}"))
        }
    }
}

/// A login at another tenant could count first where the user is going. Gives the cookies to clear.
async fn end_rival_logins(
    gate: &Gate,
    site: &Url,
    pending: &PendingLogin,
    headers: &HeaderMap,
) -> Result<Vec<HeaderValue>, Refusal> {
    let tenants =
        Url::parse(&pending.return_to).map(|url| tenants_at(gate, &url)).unwrap_or_default();
    let mut cleared = Vec::new();
    for (party, cookie) in gate.logins.presented(headers, &tenants, limits::LOGINS_ENDED_AT_ONCE) {
        if party.name() == pending.tenant {
            continue;
        }
        match gate.logins.service.end(party, &cookies::id_of(cookie), site).await {
            Err(refusal) if !refusal.blames_credential() => return Err(refusal),
            _ => cleared.extend(gate.logins.jar.clear_login(party.name())),
        }
    }
    Ok(cleared)
}
