//! What backends need to verify internal tokens, and what clients need to get a token.

use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::CACHE_CONTROL;
use http::{Method, Uri};
use serde_json::json;

use super::oauth::TOKEN_EXCHANGE;
use super::{PROTECTED_RESOURCE, RequestInfo, State};
use crate::base::limits;
use crate::policy::Allow;
use crate::tenant::issuer::PLACEHOLDER;

pub async fn jwks(shared: State) -> Response {
    let keys = &shared.minter.keys;
    // Well inside the time between a key's publication and its first token.
    let max_age = (keys.settings.publish_ahead / 2).min(60);
    ([(CACHE_CONTROL, format!("public, max-age={max_age}"))], Json(keys.held().jwks()))
        .into_response()
}

pub async fn discovery(shared: State) -> Response {
    let (issuer, methods) = (&shared.minter.issuer, ["client_secret_basic", "client_secret_post"]);
    Json(json!({
        "issuer": issuer,
        "jwks_uri": format!("{issuer}/jwks.json"),
        "token_endpoint": format!("{issuer}/token"),
        "introspection_endpoint": format!("{issuer}/introspect"),
        "revocation_endpoint": format!("{issuer}/revoke"),
        "grant_types_supported": [TOKEN_EXCHANGE],
        "token_endpoint_auth_methods_supported": methods,
        "introspection_endpoint_auth_methods_supported": methods,
        "revocation_endpoint_auth_methods_supported": methods,
        // Discovery clients insist on these three, though no ID token is issued.
        "response_types_supported": [],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": [shared.minter.keys.settings.algorithm],
    }))
    .into_response()
}

/// RFC 9728. What follows the well-known path is the resource's own, and picks its route.
pub async fn protected_resource(
    shared: State,
    Extension(info): Extension<RequestInfo>,
    target: Uri,
) -> Response {
    let gate = shared.gate();
    let path = target.path().strip_prefix(PROTECTED_RESOURCE).unwrap_or_default();
    let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
    let route = methods
        .iter()
        .find_map(|method| gate.config.route_table.find(method, &info.host, path).ok())
        .filter(|_| !path.is_empty());

    let mut issuers: Vec<String> = Vec::new();
    'tables: for (table, issuer) in gate
        .config
        .tenants
        .iter()
        .filter_map(|table| Some((table, table.advertised_issuer.as_ref()?)))
    {
        for value in
            table.allowed.values().into_iter().filter(|value| {
                route.is_none_or(|route| route.tenants.admits(&table.tenant(*value)))
            })
        {
            if issuers.len() == limits::ADVERTISED_ISSUERS {
                break 'tables;
            }
            let issuer = issuer.replace(PLACEHOLDER, value.unwrap_or_default());
            if !issuers.contains(&issuer) {
                issuers.push(issuer);
            }
        }
    }
    let mut document = json!({
        "resource": format!("{}{path}", gate.site(&info.host).origin().ascii_serialization()),
        "bearer_methods_supported": ["header"],
    });
    // RFC 9728, section 3.2: a list without values is left out.
    if !issuers.is_empty() {
        document["authorization_servers"] = json!(issuers);
    }
    if let Some(Allow::Rule(rule)) = route.map(|route| &route.allow)
        && !rule.all_of_scopes.is_empty()
    {
        document["scopes_supported"] = json!(rule.all_of_scopes);
    }
    Json(document).into_response()
}
