//! The sample API. It believes nothing but the gateway's internal token.

use std::sync::{Arc, OnceLock};

use axum::extract::FromRef;
use axum::response::Html;
use axum::routing::{any, get};
use axum::{Json, Router};
use http::Uri;
use serde_json::{Value, json};

use crate::backend::{Identity, Verifier};

/// The verifier needs the gateway's address, and the gateway needs the API's first.
#[derive(Clone)]
struct DeferredVerifier(Arc<OnceLock<Verifier>>);

pub fn router(verifier: Arc<OnceLock<Verifier>>) -> Router {
    Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/status", get(status))
        .fallback(any(resource))
        .with_state(DeferredVerifier(verifier))
}

async fn status(caller: Option<Identity>) -> Json<Value> {
    Json(json!({ "status": "up", "caller": caller.map(|caller| caller.subject) }))
}

async fn resource(caller: Identity, target: Uri) -> Json<Value> {
    Json(
        json!({ "path": target.path(), "caller": caller.subject, "internal_token": caller.claims }),
    )
}

impl FromRef<DeferredVerifier> for Verifier {
    fn from_ref(deferred: &DeferredVerifier) -> Self {
        deferred.0.wait().clone()
    }
}
