//! A demo issuer's endpoints.

use axum::extract::{Path, State};
use axum::routing::get;
use axum::{Json, Router};
use http::StatusCode;
use serde_json::{Value, json};
use std::sync::Arc;

use super::issuer::Issuer;
use super::{Failure, listen, login, serve};

pub async fn start(users: Vec<Value>) -> Result<Arc<Issuer>, Failure> {
    let (listener, url) = listen().await?;
    let issuer = Arc::new(Issuer::new(url, users)?);
    let router = Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .route("/jwks.json", get(jwks))
        .route("/token/{user}", get(token))
        .merge(login::router());
    serve(listener, router.with_state(issuer.clone()));
    Ok(issuer)
}

async fn discovery(issuer: State<Arc<Issuer>>) -> Json<Value> {
    let at = |path| format!("{}/{path}", issuer.url);
    Json(
        json!({ "issuer": issuer.url, "jwks_uri": at("jwks.json"), "authorization_endpoint": at("authorize"), "token_endpoint": at("token") }),
    )
}

async fn jwks(issuer: State<Arc<Issuer>>) -> Json<Value> {
    Json(json!({ "keys": [issuer.public_key] }))
}

async fn token(issuer: State<Arc<Issuer>>, Path(user): Path<String>) -> Result<String, StatusCode> {
    issuer.token(&user).ok_or(StatusCode::NOT_FOUND)
}
