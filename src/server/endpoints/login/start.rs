//! `GET /_auth/login`: picks the tenant, and sends the browser to its provider.

use std::net::IpAddr;

use axum::Extension;
use axum::response::Response;
use http::{HeaderMap, StatusCode, Uri};
use url::{Position, Url, form_urlencoded};

use super::authorize::{LoginPurpose, send_to_provider};
use super::redirects::{redirect, route_at, tenants_at};
use crate::base::limits;
use crate::base::provider_client::is_loopback;
use crate::gate::Gate;
use crate::login::{LOGIN_PARAMETERS, PROMPT, Parameters, RelyingParty};
use crate::refusal::{Code, Refusal};
use crate::server::answer::browser::login_url;
use crate::server::answer::pages;
use crate::server::endpoints::form::Form;
use crate::server::endpoints::{Answer, RequestInfo, State};
use crate::sync::log_pace::LogPace;

pub async fn start(
    shared: State,
    Extension(info): Extension<RequestInfo>,
    target: Uri,
    headers: HeaderMap,
) -> Answer {
    let (gate, query) = (shared.gate(), Form::of_query(&target));
    let site = gate.site(&info.host);
    // Behind a proxy that hides the host, the request comes back looking the same, so once is enough.
    if is_another_host(&info.host, &site) && query.get("redirected")?.is_none() {
        return Ok(redirect(
            StatusCode::FOUND,
            same_login_at(&site, &query, &info.host).as_str(),
            None,
        ));
    }
    let return_to = gate.checked_return_to(query.get("return_to")?.unwrap_or("/"), &info.host)?;
    let tenants = tenants_at(&gate, &return_to);
    let candidates: Vec<&RelyingParty> = match query.get("tenant")? {
        Some(name) => gate.logins.parties.get(name).map(AsRef::as_ref).into_iter().collect(),
        None => gate.logins.open_to(&tenants).map(AsRef::as_ref).collect(),
    };
    match candidates[..] {
        [] => {
            Err(Code::RequestInvalid.because("there is no such tenant with a browser login").into())
        }
        [party] => {
            let purpose = purpose_of(&gate, party, return_to, &query)?;
            Ok(send_to_provider(&gate, party, &site, purpose, &headers).await?)
        }
        _ => Ok(offer_choice(&candidates, &site, &return_to, &query)?),
    }
}

/// The provider sends the browser back to `site`, where a cookie from another host would be missing.
/// A bare address is taken for a proxy's name for the gateway, unless the site is on this machine.
fn is_another_host(host: &str, site: &Url) -> bool {
    let is_address = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    site.host_str() != Some(host) && (!is_address || is_loopback(site))
}

fn same_login_at(site: &Url, query: &Form, asked_host: &str) -> Url {
    let mut url = site.clone();
    url.set_path("/_auth/login");
    for (name, value) in query.pairs() {
        let absolute = Url::parse(value).ok().filter(|_| name == "return_to");
        let on_asked_host = absolute
            .filter(|target| target.host_str() == Some(asked_host) && target.port() == site.port());
        let moved = on_asked_host
            .map(|target| site.origin().ascii_serialization() + &target[Position::BeforePath..]);
        url.query_pairs_mut().append_pair(name, moved.as_deref().unwrap_or(value));
    }
    url.query_pairs_mut().append_pair("redirected", "true");
    url
}

fn offer_choice(
    parties: &[&RelyingParty],
    site: &Url,
    return_to: &Url,
    query: &Form,
) -> Result<Response, Refusal> {
    let mut choices = Vec::new();
    for party in parties {
        let url = login_url(site, Some(party.name()), return_to.as_str());
        let mut url = form_urlencoded::Serializer::for_suffix(url, 0);
        url.extend_pairs(passed_parameters(party, query)?);
        for name in ["another_account", "step_up"] {
            url.extend_pairs(query.get(name)?.map(|value| (name, value)));
        }
        choices.push((party.label(), url.finish()));
    }
    Ok(pages::choose("Log in", "Choose your organisation.", &choices))
}

fn purpose_of(
    gate: &Gate,
    party: &RelyingParty,
    return_to: Url,
    query: &Form,
) -> Result<LoginPurpose, Refusal> {
    let mut passed = passed_parameters(party, query)?;
    log_unused_parameters(party, query);
    let changes_account = query.get("another_account")? == Some("true");
    if changes_account && !party.settings.asks_for_account() {
        passed.retain(|(name, _)| name != PROMPT);
        passed.push((PROMPT.into(), party.named.tenant.settings.preset.account_prompt.into()));
    }
    let route = match query.get("step_up")? {
        Some(name) => Some(
            gate.config
                .route_named(name)
                .ok_or(Code::RequestInvalid.because("`step_up` names no route"))?,
        ),
        None => route_at(gate, &return_to),
    };
    let step_up =
        route.filter(|route| route.assurance.step_up.is_some()).map(|route| route.name.clone());
    Ok(LoginPurpose {
        return_to: return_to.into(),
        passed,
        changes_account,
        step_up,
        max_age_after_revocation: None,
    })
}

fn passed_parameters(party: &RelyingParty, query: &Form) -> Result<Parameters, Refusal> {
    let mut passed = Parameters::new();
    for name in party.settings.passed_names() {
        let Some(value) = query.get(name)? else { continue };
        if value.len() > limits::PASSED_PARAMETER_BYTES {
            return Err(Code::RequestInvalid.because(format!("`{name}` is longer than 1 KiB")));
        }
        if passed.iter().all(|(earlier, _)| earlier != name) {
            passed.push((name.to_owned(), value.to_owned()));
        }
    }
    Ok(passed)
}

fn log_unused_parameters(party: &RelyingParty, query: &Form) {
    let is_used = |name: &str| {
        LOGIN_PARAMETERS.contains(&name)
            || party.settings.passed_names().any(|passed| passed == name)
    };
    static LINES: LogPace = LogPace::new();
    if let Some((name, _)) = query.pairs().find(|(name, _)| !is_used(name))
        && let Some(skipped) = LINES.next_line()
    {
        let (tenant, name) = (party.name(), format!("{name:.32}"));
        tracing::info!(
            tenant,
            name,
            skipped,
            "a login's parameter is not in `login.pass_params`, so it is not passed on"
        );
    }
}
