//! Makes a `Provider` log users in, with refresh tokens that work once, and lets a test bend it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::digest::{SHA256, digest};
use axum::Json;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use tokio::sync::RwLock;

use super::{
    Ask, Browser, DISCOVERY, Provider, Reply, Seen, Signer, Stage, TENANT, Value, World,
    assert_contains, b64, json, merged, now, query_of,
};

pub const LOGIN: &str = "login = { client_id = \"web\", client_secret = \"hush\" }\n";

#[derive(Clone)]
pub struct LoginProvider {
    script: Arc<Mutex<LoginScript>>,
    /// While a test holds this for writing, the token endpoint acts but does not answer.
    pub gate: Arc<RwLock<()>>,
}

#[derive(Default)]
pub struct LoginScript {
    /// Changes to the ID token's claims, and to the token endpoint's answer.
    pub id_claims: Value,
    pub answer: Value,
    pub expires_in: i64,
    /// In place of the answer to a refresh.
    pub refresh_failure: Option<(u16, Value)>,
    pub refreshes: usize,
    /// Codes and refresh tokens that were sent after they had been used.
    pub reuses: usize,
    live: HashMap<String, BTreeMap<String, String>>,
    serial: usize,
}

impl LoginProvider {
    pub fn add_to(provider: &Provider) -> Self {
        let script = LoginScript {
            id_claims: json!({}),
            answer: json!({}),
            expires_in: 600,
            ..LoginScript::default()
        };
        let this = Self { script: Arc::new(Mutex::new(script)), gate: Arc::default() };
        let (url, server) = (provider.url.clone(), &provider.server);
        let endpoints = ["authorization", "token", "userinfo", "revocation", "end_session"]
            .map(|name| (format!("{name}_endpoint"), json!(format!("{url}/{name}"))));
        let document = json!({ "issuer": url, "jwks_uri": format!("{url}/keys"), "authorization_response_iss_parameter_supported": true });
        server.json(DISCOVERY, merged(document, Value::Object(endpoints.into_iter().collect())));
        server.status("/revocation", 200);

        let (authorizer, issuer) = (this.clone(), url.clone());
        server.on("/authorization", move |seen| {
            let asked = query_of(&format!("{issuer}{}", seen.target));
            let answer = [
                ("code", authorizer.script().issue("code", &asked)),
                ("state", asked["state"].clone()),
                ("iss", issuer.clone()),
            ];
            Redirect::to(
                url::Url::parse_with_params(&asked["redirect_uri"], answer).unwrap().as_str(),
            )
        });
        let (issuer, signer) = (this.clone(), provider.signer.clone());
        server.on_async("/token", move |seen| {
            let (answer, gate) =
                (issuer.script().answer_to(&seen, &url, &signer), issuer.gate.clone());
            async move {
                drop(gate.read().await);
                answer
            }
        });
        this
    }

    pub fn script(&self) -> MutexGuard<'_, LoginScript> {
        self.script.lock().unwrap()
    }

    /// Refreshes, and tokens that were sent twice.
    pub fn counts(&self) -> (usize, usize) {
        let script = self.script();
        (script.refreshes, script.reuses)
    }
}

impl LoginScript {
    fn issue(&mut self, kind: &str, asked: &BTreeMap<String, String>) -> String {
        self.serial += 1;
        let name = format!("provider-{kind}-{}", self.serial);
        self.live.insert(name.clone(), asked.clone());
        name
    }

    fn answer_to(&mut self, seen: &Seen, issuer: &str, signer: &Signer) -> Response {
        let form = seen.form();
        let is_refresh = form["grant_type"] == "refresh_token";
        self.refreshes += usize::from(is_refresh);
        if let Some((status, body)) = self.refresh_failure.clone().filter(|_| is_refresh) {
            return (StatusCode::from_u16(status).unwrap(), Json(body)).into_response();
        }
        let presented = &form[if is_refresh { "refresh_token" } else { "code" }];
        let Some(asked) = self.live.remove(presented) else {
            self.reuses += 1;
            return (StatusCode::BAD_REQUEST, Json(json!({ "error": "invalid_grant" })))
                .into_response();
        };
        if !is_refresh {
            assert_eq!(
                (&asked["code_challenge"], &asked["redirect_uri"]),
                (&b64(digest(&SHA256, form["code_verifier"].as_bytes())), &form["redirect_uri"])
            );
        }
        let claims = json!({ "iss": issuer, "aud": "web", "sub": "alice", "iat": now(), "exp": now() + 600, "nonce": asked["nonce"] });
        let usual = json!({
            "token_type": "Bearer", "expires_in": self.expires_in, "access_token": self.issue("access", &asked),
            "refresh_token": self.issue("refresh", &asked), "id_token": signer.sign(&merged(claims, self.id_claims.clone())),
        });
        let answer = merged(usual, self.answer.clone());
        if answer.get("refresh_token").is_none() {
            self.live.insert(presented.clone(), asked);
        }
        Json(answer).into_response()
    }
}

/// Without a tenant in `settings`, it gets the usual one with a login.
pub async fn login_world(settings: &str) -> (World, LoginProvider) {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    let tenant =
        if settings.contains("[tenants.") { String::new() } else { format!("{TENANT}{LOGIN}") };
    (stage.start(&format!("{settings}\n{tenant}")).await, provider)
}

impl World {
    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.gateway.url)
    }

    /// It goes to the gateway's own address, whatever its `public_url` is.
    pub async fn log_in(&self, browser: &Browser, query: &str) -> super::Reply {
        let to_provider = browser.step(&self.url(&format!("/_auth/login{query}"))).await;
        let back = browser.step(to_provider.header("location")).await;
        browser
            .step(&self.url(&format!(
                "/_auth/{}",
                back.header("location").split_once("/_auth/").unwrap().1
            )))
            .await
    }

    pub async fn logged_in(&self) -> Browser {
        let browser = Browser::new();
        let reply = self.log_in(&browser, "").await;
        assert_eq!(reply.status, 302, "{}", reply.text);
        browser
    }
}

pub fn with_login(more: &str) -> String {
    format!("{TENANT}[tenants.acme.login]\nclient_id = \"web\"\n{more}\n")
}

#[track_caller]
pub fn assert_page(reply: &Reply, status: u16, parts: &[&str]) {
    assert_eq!(
        (reply.status, reply.header("content-type"), reply.header("set-cookie")),
        (status, "text/html; charset=utf-8", ""),
        "{}",
        reply.text
    );
    assert_contains(&reply.text, parts);
}

pub async fn back_channel(world: &World, token: &str) -> Reply {
    world
        .gateway
        .request("POST", "/_auth/backchannel-logout")
        .form(&[("logout_token", token)])
        .reply()
        .await
}

impl Provider {
    /// Changes members of the discovery document.
    pub async fn change_discovery(&self, changes: Value) {
        let document = Browser::new().fetch(&format!("{}{DISCOVERY}", self.url)).await.json();
        self.server.json(DISCOVERY, merged(document, changes));
    }

    /// The query of the last request to log in.
    pub fn last_asked(&self) -> BTreeMap<String, String> {
        query_of(&format!("http://a{}", self.server.calls("/authorization").pop().unwrap().target))
    }
}

/// Where a page's link with this text leads.
#[track_caller]
pub fn link_on(page: &Reply, base: &str, label: &str) -> String {
    let before = page.text.split_once(&format!("\">{label}</a>"));
    let (before, _) = before.unwrap_or_else(|| panic!("no link {label:?} on {}", page.text));
    let target = before.rsplit('"').next().unwrap().replace("&amp;", "&");
    url::Url::parse(base).unwrap().join(&target).unwrap().into()
}
