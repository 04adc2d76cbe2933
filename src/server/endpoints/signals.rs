//! Where a provider pushes Shared Signals (RFC 8935) and Global Token Revocations.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_LANGUAGE;
use http::{StatusCode, Uri};
use serde_json::json;

use super::form::{has_media_type, read_body};
use super::{Answer, State, private_json};
use crate::base::limits;
use crate::gate::delivery_error;
use crate::refusal::bearer::bearer_token;
use crate::refusal::problem::RefusalReport;
use crate::refusal::{Code, Refusal};

pub async fn push(shared: State, request: Request) -> Answer {
    let (gate, (head, body)) = (shared.gate(), request.into_parts());
    let tenant = gate.tenant_with_signals(tenant_in(&head.uri))?;
    let receive = async {
        if !["application/secevent+jwt", "application/jwt"]
            .iter()
            .any(|kind| has_media_type(&head.headers, kind))
        {
            return Err(Code::RequestInvalid.because("the body must be application/secevent+jwt"));
        }
        gate.receive_signal(&tenant, &read_body(&head, body, limits::SIGNAL_BYTES).await?).await
    };
    match receive.await {
        Ok(()) => Ok(StatusCode::ACCEPTED.into_response()),
        Err(refusal) if refusal.is_server_error() => Err(refusal.into()),
        Err(refusal) => Ok(failure_response(refusal)),
    }
}

/// The gateway has no list of users, so it never answers 404 for one.
pub async fn revoke_globally(shared: State, request: Request) -> Answer {
    let (gate, (head, body)) = (shared.gate(), request.into_parts());
    let tenant = gate.tenant_with_signals(tenant_in(&head.uri))?;
    let token = gate.authenticate_global_revocation(&tenant, bearer_token(&head.headers)?).await?;
    gate.revoke_globally(&tenant, &token, &read_body(&head, body, limits::SIGNAL_BYTES).await?)
        .await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn tenant_in(target: &Uri) -> &str {
    target.path().rsplit('/').next().unwrap_or_default()
}

fn failure_response(refusal: Refusal) -> Response {
    let document =
        private_json(json!({ "err": delivery_error(&refusal), "description": refusal.detail }));
    RefusalReport::new(refusal)
        .attach_to((StatusCode::BAD_REQUEST, [(CONTENT_LANGUAGE, "en")], document).into_response())
}
