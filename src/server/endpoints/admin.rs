//! The endpoints on `admin.listen`.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::extract::{FromRequestParts, Path};
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::request::Parts;
use serde_json::json;

use super::documents::{deletion, listing};
use super::{Answer, Problem, State, no_such_endpoint, private_json};
use crate::base::clock;
use crate::gate::Gate;
use crate::grant::Audit;
use crate::refusal::bearer::bearer_token;
use crate::refusal::{Code, Refusal};
use crate::server::state::Shared;

/// The user that a request with the admin token is about.
pub struct ManagedUser {
    tenant: String,
    subject: String,
}

impl FromRequestParts<Arc<Shared>> for ManagedUser {
    type Rejection = Problem;

    async fn from_request_parts(
        request: &mut Parts,
        shared: &Arc<Shared>,
    ) -> Result<Self, Problem> {
        let gate = shared.gate();
        if gate.config.server.admin_token.is_none() {
            return Err(no_such_endpoint().into());
        }
        let from = *request.extensions.get::<IpAddr>().ok_or_else(no_such_endpoint)?;
        check_admin_token(&gate, from, bearer_token(&request.headers)?).await?;
        let Path((tenant, subject)): Path<(String, String)> =
            Path::from_request_parts(request, shared)
                .await
                .map_err(|_| Code::RequestInvalid.because("the path is not UTF-8"))?;
        // A misspelt tenant must not look like a revocation that worked.
        gate.directory
            .tenant_named(&tenant)
            .ok_or(Code::RouteUnknown.because("there is no such tenant"))?;
        Ok(Self { tenant, subject })
    }
}

pub async fn check_admin_token(gate: &Gate, from: IpAddr, guess: &str) -> Result<(), Refusal> {
    let token = gate.config.server.admin_token.as_ref().ok_or_else(no_such_endpoint)?;
    if gate.guesses.judge("admin.token", from, || token.matches(guess.as_bytes())).await? {
        Ok(())
    } else {
        Err(Code::SignatureInvalid.because("this is not the admin token"))
    }
}

pub async fn health() -> Response {
    private_json(json!({ "status": "ok" }))
}

pub async fn readiness(shared: State) -> Answer {
    if shared.stopping.load(Ordering::Relaxed) {
        return Err(Code::Overloaded.because("the gateway is shutting down").into());
    }
    let revocations = &shared.registry.revocations;
    if !revocations.are_current(clock::now()) || revocations.are_catching_up() {
        return Err(Code::StoreUnavailable.because("the revocations are not current").into());
    }
    Ok(private_json(json!({ "status": "ready" })))
}

pub async fn metrics(shared: State) -> Response {
    let text = shared.scrape().render().unwrap_or_default();
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
        .into_response()
}

pub async fn list_grants(shared: State, user: ManagedUser) -> Answer {
    let grants = shared.registry.grants_of_user(&user.tenant, &user.subject).await?;
    Ok(listing(&user.tenant, &user.subject, &grants))
}

pub async fn delete_grants(shared: State, ManagedUser { tenant, subject }: ManagedUser) -> Answer {
    let audit = Audit { who: "admin", why: "deleted on the admin listener" };
    let deleted = shared.registry.revoke_user(&tenant, &subject, audit).await?;
    Ok(private_json(deletion(&tenant, &subject, deleted)))
}
