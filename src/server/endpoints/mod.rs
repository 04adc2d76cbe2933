//! The gateway's own endpoints. docs/openapi.json describes them.

mod admin;
mod caller;
mod documents;
pub mod form;
mod login;
mod metadata;
mod oauth;
mod signals;

pub use admin::check_admin_token;

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, delete, get, post};
use axum::{Json, Router};
use futures_util::future::{BoxFuture, FutureExt};
use http::header::CACHE_CONTROL;
use http::{Method, Request};

use serde_json::Value;
use tower::ServiceExt;

use crate::gate::own_paths::PROTECTED_RESOURCE;
use crate::grant::store::StoreError;
use crate::refusal::problem::problem;
use crate::refusal::{Code, Refusal};
use crate::server::connections::{RequestBody, RequestSlot};
use crate::server::inbound::Received;
use crate::server::state::Shared;

type State = axum::extract::State<Arc<Shared>>;
type Answer = Result<Response, Problem>;
type Routes = Vec<(&'static str, MethodRouter<Arc<Shared>>)>;

/// A refusal on its way out of a handler.
pub struct Problem(Refusal);

/// What the listener has found out about a request.
#[derive(Clone)]
pub struct RequestInfo {
    pub host: String,
    pub ip: IpAddr,
    pub received: Received,
    pub slot: Arc<RequestSlot>,
}

fn public_routes() -> Routes {
    vec![
        ("/_auth/jwks.json", get(metadata::jwks)),
        ("/_auth/.well-known/openid-configuration", get(metadata::discovery)),
        (PROTECTED_RESOURCE, get(metadata::protected_resource)),
        ("/.well-known/oauth-protected-resource/{*path}", get(metadata::protected_resource)),
        ("/_auth/me", get(caller::me)),
        ("/_auth/logout", get(caller::ask_to_log_out).post(caller::log_out)),
        ("/_auth/grants", get(caller::list_grants).delete(caller::delete_grants)),
        ("/_auth/grants/{id}", delete(caller::delete_grant)),
        ("/_auth/token", post(oauth::exchange)),
        ("/_auth/introspect", post(oauth::introspect)),
        ("/_auth/revoke", post(oauth::revoke)),
        ("/_auth/backchannel-logout", post(oauth::back_channel_logout)),
        ("/_auth/signals/{tenant}", post(signals::push)),
        ("/_auth/global-token-revocation/{tenant}", post(signals::revoke_globally)),
        ("/_auth/login", get(login::start)),
        ("/_auth/callback", get(login::callback)),
        ("/_auth/callback/{tenant}", get(login::callback)),
    ]
}

fn admin_routes() -> Routes {
    vec![
        ("/healthz", get(admin::health)),
        ("/readyz", get(admin::readiness)),
        ("/metrics", get(admin::metrics)),
        (
            "/tenants/{tenant}/users/{subject}/grants",
            get(admin::list_grants).delete(admin::delete_grants),
        ),
    ]
}

/// Those where a user only reads. Ending access must work however busy its address is.
pub fn is_rate_limited(method: &Method, path: &str) -> bool {
    method.is_safe() && matches!(path, "/_auth/me" | "/_auth/grants")
}

pub fn public(shared: &Arc<Shared>) -> Router {
    router(public_routes(), shared)
}

pub fn admin(shared: &Arc<Shared>) -> Router {
    router(admin_routes(), shared)
}

/// Boxed, so that proxied requests do not carry its state around.
pub fn call(router: &Router, request: Request<RequestBody>) -> BoxFuture<'static, Response> {
    router.clone().oneshot(request.map(Body::new)).map(|Ok(response)| response).boxed()
}

fn router(routes: Routes, shared: &Arc<Shared>) -> Router {
    routes
        .into_iter()
        .fold(Router::new(), |router, (path, methods)| router.route(path, methods))
        .fallback(async || problem(no_such_endpoint()))
        .method_not_allowed_fallback(async || {
            problem(Code::MethodNotAllowed.because("the endpoint does not take this method"))
        })
        .with_state(shared.clone())
}

fn no_such_endpoint() -> Refusal {
    Code::RouteUnknown.because("the gateway has no such endpoint")
}

/// JSON about a user, which no cache may keep.
fn private_json(document: Value) -> Response {
    ([(CACHE_CONTROL, "no-store")], Json(document)).into_response()
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        problem(self.0)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self(refusal)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self(error.into())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    /// An integration test checks each path's methods against the running gateway.
    #[test]
    fn the_openapi_file_has_exactly_the_routers_paths() {
        let document: serde_json::Value =
            serde_json::from_str(include_str!("../../../docs/openapi.json")).unwrap();
        let described: BTreeSet<_> =
            document["paths"].as_object().unwrap().keys().cloned().collect();
        let routes = super::public_routes().into_iter().chain(super::admin_routes());
        assert_eq!(
            routes.map(|(path, _)| path.replace("{*", "{")).collect::<BTreeSet<_>>(),
            described
        );
    }
}
