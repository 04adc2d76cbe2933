//! What callers can see and end of their own.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::response::Response;
use http::Uri;
use http::request::Parts;
use serde_json::{Map, json};

use super::documents::{deletion, listing};
use super::form::Form;
use super::{Answer, Problem, RequestInfo, State, login, no_such_endpoint, private_json};
use crate::base::clock;
use crate::config::TokenFrom;
use crate::gate::{self, Caller, Gate};
use crate::grant::Audit;
use crate::refusal::bearer::lacks_token;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::server::answer::browser::shows_pages;
use crate::server::answer::pages::{self, Visitor};
use crate::server::state::Shared;
use crate::tenant::TenantFilter;

/// The caller, by the same pipeline as on a route.
pub struct Authenticated(Arc<Caller>);

impl FromRequestParts<Arc<Shared>> for Authenticated {
    type Rejection = Problem;

    async fn from_request_parts(head: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let (gate, tenants) = (shared.gate(), named_tenant(head)?);
        let (request, trace) = (request_of(head)?, &mut Trace::off());
        let found =
            gate.authenticate(request, TokenFrom::BEARER, &tenants, clock::now(), trace).await;
        Ok(Self(found.map_err(|refusal| gate.in_callers_scheme(refusal, request.headers))?.caller))
    }
}

/// There is no route here to pick among logins, or to say whose an opaque token is, so `?tenant=` may.
fn named_tenant(head: &Parts) -> Result<TenantFilter, Refusal> {
    Ok(Form::of_query(&head.uri)
        .get("tenant")?
        .map(|tenant| TenantFilter::only(vec![tenant.into()]))
        .unwrap_or_default())
}

/// A person would otherwise be told that they are logged out.
fn check_tenant_exists(gate: &Gate, head: &Parts) -> Result<(), Refusal> {
    match Form::of_query(&head.uri).get("tenant")? {
        Some(name)
            if gate.directory.table(name).is_none()
                && gate.directory.tenant_named(name).is_none() =>
        {
            Err(Code::RequestInvalid.because("there is no such tenant"))
        }
        _ => Ok(()),
    }
}

fn request_of(head: &Parts) -> Result<gate::Request<'_>, Refusal> {
    let info = head.extensions.get::<RequestInfo>().ok_or_else(no_such_endpoint)?;
    Ok(gate::Request {
        method: &head.method,
        host: &info.host,
        path: head.uri.path(),
        query: None,
        ip: info.ip,
        proxies: &[],
        headers: &head.headers,
        is_resent: false,
        arrival: info.received.arrival(head),
    })
}

pub async fn me(Authenticated(caller): Authenticated) -> Response {
    let (profile, lifetime) = (caller.identity.profile(), caller.identity.lifetime());
    let attributes =
        profile.attributes.iter().map(|attribute| (attribute.name.clone(), attribute.value()));
    private_json(json!({
        "tenant": profile.tenant.name,
        "subject": profile.subject,
        "client": profile.client,
        "email": profile.email,
        "email_verified": profile.email_verified,
        "roles": profile.roles,
        "groups": profile.groups,
        "groups_unresolved": profile.groups_unresolved(),
        "scopes": profile.scopes,
        "attributes": attributes.collect::<Map<_, _>>(),
        "issued_at": lifetime.issued_at,
        "expires_at": lifetime.expires_at,
        "grant": caller.login.as_ref().map(|login| &login.id),
    }))
}

/// A link or an image on any site can cause a GET, so this only asks.
pub async fn ask_to_log_out(shared: State, head: Parts) -> Answer {
    let gate = shared.gate();
    check_tenant_exists(&gate, &head)?;
    let visitor = Visitor::of(&gate, &head.headers, &named_tenant(&head)?).await;
    Ok(pages::ask_to_log_out(&visitor))
}

/// Ends every credential of the request that the gateway would take: with a login ended, an app's
/// own token cookie would otherwise carry the browser on.
pub async fn log_out(shared: State, head: Parts) -> Answer {
    let (gate, request, tenants) = (shared.gate(), request_of(&head)?, named_tenant(&head)?);
    if login::wants_page(&head.headers) {
        check_tenant_exists(&gate, &head)?;
    }
    let mut answer = None;
    if lacks_token(&head.headers) {
        answer = login::log_out(&gate, request, &tenants).await?;
    }
    let mut callers = Vec::new();
    for found in gate.identify_presented_tokens(request, &tenants, clock::now()).await {
        match found {
            Ok(caller) => callers.push(caller),
            // A proof works once, so its own refusal is the only true one.
            Err(refusal) if refusal.is_final() && refusal.code != Code::ProofInvalid => {}
            Err(refusal) => return Err(gate.in_callers_scheme(refusal, request.headers).into()),
        }
    }
    for caller in &callers {
        let profile = caller.identity.profile();
        let audit = Audit { who: &profile.qualified_name(), why: "logout" };
        let deleted = shared.registry.log_out(&caller.identity, audit).await?;
        answer.get_or_insert_with(|| match shows_pages(&head.headers) {
            true => pages::logged_out(&Visitor::logged_out(&gate)),
            false => private_json(deletion(&profile.tenant.name, &profile.subject, deleted)),
        });
    }
    if let Some(answer) = answer {
        return Ok(answer);
    }
    match gate
        .authenticate(request, TokenFrom::BEARER, &tenants, clock::now(), &mut Trace::off())
        .await
    {
        // A person who presses the button twice has what they wanted.
        Err(refusal) if refusal.is_final() && login::wants_page(&head.headers) => {
            Ok(pages::logged_out(&Visitor::logged_out(&gate)))
        }
        Err(refusal) => Err(gate.in_callers_scheme(refusal, request.headers).into()),
        Ok(_) => Err(Code::TokenRevoked.because("the login has ended").into()),
    }
}

pub async fn list_grants(shared: State, Authenticated(caller): Authenticated) -> Answer {
    let profile = caller.identity.profile();
    let grants = shared.registry.grants(Some(&profile.qualified_name())).await?;
    Ok(listing(&profile.tenant.name, &profile.subject, &grants))
}

pub async fn delete_grant(
    shared: State,
    Authenticated(caller): Authenticated,
    target: Uri,
) -> Answer {
    let (profile, id) = (caller.identity.profile(), target.path().rsplit('/').next());
    let user = profile.qualified_name();
    let grant = shared
        .registry
        .grants(Some(&user))
        .await?
        .into_iter()
        .find(|grant| Some(grant.id.as_str()) == id);
    let grant = grant.ok_or(Code::RouteUnknown.because("the caller has no such grant"))?;
    let deleted = shared
        .registry
        .revoke_grant(&grant, Audit { who: &user, why: "the user deleted a grant" })
        .await?;
    Ok(private_json(deletion(&profile.tenant.name, &profile.subject, deleted)))
}

pub async fn delete_grants(shared: State, Authenticated(caller): Authenticated) -> Answer {
    let (profile, gate) = (caller.identity.profile(), shared.gate());
    if !gate.config.delete_scopes.iter().all(|scope| profile.scopes.contains(scope)) {
        return Err(Refusal::insufficient_scope(&gate.config.delete_scopes).into());
    }
    let audit = Audit { who: &profile.qualified_name(), why: "the user deleted all their grants" };
    let deleted = shared.registry.revoke_caller(&caller.identity, audit).await?;
    Ok(private_json(deletion(&profile.tenant.name, &profile.subject, deleted)))
}
