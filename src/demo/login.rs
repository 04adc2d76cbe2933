//! The demo issuer's browser login: pick a user, with no password.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde_json::{Value, json};
use url::Url;

use super::codes::Parameters;
use super::issuer::Issuer;
use crate::base::encoding::{base64url, sha256};
use crate::base::provider_client::is_loopback;
use crate::server::answer::pages;

/// Short, so that the gateway can be seen refreshing.
const TOKEN_SECONDS: i64 = 60;

pub fn router() -> Router<Arc<Issuer>> {
    Router::new().route("/authorize", get(authorize)).route("/token", post(token))
}

async fn authorize(
    issuer: State<Arc<Issuer>>,
    RawQuery(query): RawQuery,
) -> Result<Response, StatusCode> {
    let asked = parameters(&query.unwrap_or_default());
    let back = asked
        .get("redirect_uri")
        .and_then(|url| Url::parse(url).ok())
        .filter(|url| url.scheme() == "http" && is_loopback(url));
    let (back, state) = back.zip(asked.get("state")).ok_or(StatusCode::BAD_REQUEST)?;
    let answer = |name, value: &str| {
        let mut url = back.clone();
        url.query_pairs_mut().extend_pairs([(name, value), ("state", state), ("iss", &issuer.url)]);
        String::from(url)
    };
    let users = issuer.users.iter().filter_map(|claims| claims["sub"].as_str());
    let mut choices: Vec<_> =
        users.map(|user| (user, answer("code", &issuer.codes.issue(user, &asked)))).collect();
    choices.push(("Cancel", answer("error", "access_denied")));
    Ok(pages::choose("The demo's identity provider", "Who would you like to be?", &choices))
}

async fn token(issuer: State<Arc<Issuer>>, form: String) -> (StatusCode, Json<Value>) {
    match tokens(&issuer, &parameters(&form)) {
        Some(tokens) => (StatusCode::OK, Json(tokens)),
        None => (StatusCode::BAD_REQUEST, Json(json!({ "error": "invalid_grant" }))),
    }
}

fn tokens(issuer: &Issuer, form: &Parameters) -> Option<Value> {
    let (user, asked) = issuer.codes.redeem(form.get("code").or(form.get("refresh_token"))?)?;
    if form.contains_key("code")
        && asked.get("code_challenge")? != &base64url(sha256(form.get("code_verifier")?.as_bytes()))
    {
        return None;
    }
    Some(json!({
        "token_type": "Bearer",
        "expires_in": TOKEN_SECONDS,
        "access_token": issuer.token(&user)?,
        "id_token": issuer.sign(&user, json!({ "aud": "demo", "nonce": asked.get("nonce") }), TOKEN_SECONDS)?,
        "refresh_token": issuer.codes.issue(&user, &asked),
    }))
}

fn parameters(encoded: &str) -> Parameters {
    url::form_urlencoded::parse(encoded.as_bytes()).into_owned().collect()
}
