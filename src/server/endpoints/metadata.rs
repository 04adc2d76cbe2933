//! What backends need to verify internal tokens, and what clients need to get a token.

use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::CACHE_CONTROL;
use http::{Method, Uri};
use serde_json::{Value, json};

use super::oauth::TOKEN_EXCHANGE;
use super::{PROTECTED_RESOURCE, RequestInfo, State};
use crate::base::limits;
use crate::config::{Config, Resource, UpstreamCredential};
use crate::policy::Route;
use crate::refusal::challenge::DPOP_ALGORITHMS;
use crate::server::answer::challenge::advertised_scopes;
use crate::tenant::Dpop;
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
    let route = route_of_resource(&gate.config, &info.host, path);
    let resource = route.and_then(|route| gate.config.forwarding(route).tokens.resource.as_ref());

    let mut issuers = Vec::new();
    add_issuers(&gate.config, route, &mut issuers);
    // Clients fall back on the root's document for any path, and take the first issuer in it.
    if path.is_empty() && resource.is_none() {
        add_issuers(&gate.config, None, &mut issuers);
    }
    let by_path = || format!("{}{path}", gate.site(&info.host).origin().ascii_serialization());
    let mut document = json!({
        "resource": resource.map_or_else(by_path, |resource| resource.name.clone()),
        "bearer_methods_supported": ["header"],
    });
    // RFC 9728, section 3.2: a list without values is left out.
    if !issuers.is_empty() {
        document["authorization_servers"] = json!(issuers);
    }
    let scopes = route.map_or(&[][..], |route| advertised_scopes(&gate.config, route));
    if !scopes.is_empty() {
        document["scopes_supported"] = json!(scopes);
    }
    add_bindings(&gate.config, route, &mut document);
    Json(document).into_response()
}

/// Which bound tokens are taken, and whether no others are.
fn add_bindings(config: &Config, route: Option<&Route>, document: &mut Value) {
    let admitted = || {
        config
            .tenants
            .iter()
            .filter(|table| route.is_none_or(|route| route.tenants.admits_some_of(table)))
    };
    let takes_certificates = config.server.client_certificates.is_some();
    if takes_certificates {
        document["tls_client_certificate_bound_access_tokens"] = json!(true);
    }
    let reads_authorization = route.is_none_or(|route| config.forwarding(route).tokens.from.bearer);
    let forwards_tokens = route.is_some_and(|route| {
        matches!(config.upstream_of(route).credential, UpstreamCredential::Original)
    });
    if forwards_tokens || !reads_authorization || admitted().all(|table| table.dpop == Dpop::Off) {
        return;
    }
    document["dpop_signing_alg_values_supported"] = DPOP_ALGORITHMS.split(' ').collect();
    let takes_only_bound = route.is_some_and(|route| route.assurance.bound_tokens);
    if takes_only_bound && !takes_certificates
        || admitted().all(|table| table.dpop == Dpop::Required)
    {
        document["dpop_bound_access_tokens_required"] = json!(true);
    }
}

/// A route that names this resource, or else the one that its path leads to.
fn route_of_resource<'c>(config: &'c Config, host: &str, path: &str) -> Option<&'c Route> {
    let is_it =
        |resource: &Resource| resource.path() == path && resource.url.host_str() == Some(host);
    let naming =
        config.routes.iter().find(|(_, route)| route.tokens.resource.as_ref().is_some_and(is_it));
    if let Some((route, _)) = naming {
        return Some(route);
    }
    let path = if path.is_empty() { "/" } else { path };
    let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
    methods
        .iter()
        .find_map(|method| config.route_table.find(method, host, path).ok())
        .map(|route| &**route)
}

/// Those of the tenants that the route admits.
fn add_issuers(config: &Config, route: Option<&Route>, issuers: &mut Vec<String>) {
    for table in &config.tenants {
        let Some(issuer) = &table.advertised_issuer else { continue };
        for value in table.allowed.values() {
            if issuers.len() == limits::ADVERTISED_ISSUERS {
                return;
            }
            let is_admitted = route.is_none_or(|route| route.tenants.admits(&table.tenant(value)));
            let issuer = issuer.replace(PLACEHOLDER, value.unwrap_or_default());
            if is_admitted && !issuers.contains(&issuer) {
                issuers.push(issuer);
            }
        }
    }
}
