//! The sample API. It believes nothing but the gateway's internal token.

use std::sync::{Arc, OnceLock};

use axum::extract::{FromRef, State};
use axum::response::Html;
use axum::routing::{any, get};
use axum::{Json, Router};
use http::Uri;
use serde_json::{Value, json};

use crate::backend::{Identity, Verifier};

/// What the API has from the gateway.
pub struct Links {
    pub verifier: Verifier,
    pub console_url: String,
}

/// They need the gateway's addresses, and the gateway needs the API's first.
#[derive(Clone)]
struct DeferredLinks(Arc<OnceLock<Links>>);

pub fn router(links: Arc<OnceLock<Links>>) -> Router {
    Router::new()
        .route("/", get(page))
        .route("/status", get(status))
        .fallback(any(resource))
        .with_state(DeferredLinks(links))
}

async fn page(State(DeferredLinks(links)): State<DeferredLinks>) -> Html<String> {
    Html(include_str!("page.html").replace("$console_url", &links.wait().console_url))
}

async fn status(caller: Option<Identity>) -> Json<Value> {
    Json(json!({ "status": "up", "caller": caller.map(|caller| caller.subject) }))
}

async fn resource(caller: Identity, target: Uri) -> Json<Value> {
    Json(
        json!({ "path": target.path(), "caller": caller.subject, "internal_token": caller.claims }),
    )
}

impl FromRef<DeferredLinks> for Verifier {
    fn from_ref(deferred: &DeferredLinks) -> Self {
        deferred.0.wait().verifier.clone()
    }
}
