//! Sends a browser to its provider.

use axum::response::Response;
use http::{HeaderMap, StatusCode};
use url::Url;

use super::redirects::{login_cookie, redirect, redirect_uri};
use crate::base::{clock, limits};
use crate::gate::Gate;
use crate::login::{LoginDemands, Parameters, PendingLogin, RelyingParty, cookies};
use crate::refusal::Refusal;

/// What a login is for.
pub struct LoginPurpose {
    pub return_to: String,
    pub passed: Parameters,
    pub changes_account: bool,
    /// The route whose `step_up` it is to meet.
    pub step_up: Option<String>,
    /// How recent the login must be to count as later than a revocation.
    pub max_age_after_revocation: Option<i64>,
}

pub async fn send_to_provider(
    gate: &Gate,
    party: &RelyingParty,
    site: &Url,
    purpose: LoginPurpose,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let (jar, demands) = (gate.logins.jar, demands_of(gate, &purpose));
    let binding = jar.bindings(headers).next().map_or_else(cookies::new_value, String::from);
    let replaces = login_cookie(gate, party, headers).map(cookies::id_of);
    let own_callback = party.needs_own_callback().await;
    let mut pending = PendingLogin::new(
        party.name(),
        own_callback,
        purpose.return_to,
        &binding,
        replaces,
        clock::now(),
    );
    pending.changes_account = purpose.changes_account;
    pending.step_up = purpose.step_up;
    pending.follows_revocation = purpose.max_age_after_revocation.is_some();
    let state = pending.to_state(&gate.registry.records)?;
    let url = party
        .authorization_url(&pending, &state, redirect_uri(site, &pending).as_str(), &demands)
        .await?;
    Ok(redirect(
        StatusCode::FOUND,
        url.as_str(),
        jar.set_binding(&binding, limits::PENDING_LOGIN_SECONDS),
    ))
}

fn demands_of(gate: &Gate, purpose: &LoginPurpose) -> LoginDemands {
    let max_age = purpose.max_age_after_revocation;
    let mut demands = LoginDemands {
        passed: purpose.passed.clone(),
        max_age,
        anew: max_age == Some(0),
        ..LoginDemands::default()
    };
    let route = purpose.step_up.as_deref().and_then(|name| gate.config.route_named(name));
    if let Some(step_up) = route.and_then(|route| route.assurance.step_up.as_ref()) {
        demands.acr_values.clone_from(&step_up.acr);
        demands.max_age = max_age.into_iter().chain(step_up.max_age).min();
        // No parameter asks for a method, so the user at least gets to choose one.
        demands.anew |= !step_up.amr.is_empty();
    }
    demands
}
