//! Signing in and out. These pages say nothing about the gateway.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{LOCATION, SET_COOKIE, WWW_AUTHENTICATE};
use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode};
use maud::html;

use super::access::{self, Source};
use super::layout::{self, ROOT};
use super::visit::{Visit, field};
use crate::base::{clock, limits};
use crate::refusal::{Code, Refusal};
use crate::server::endpoints::check_admin_token;

pub async fn submit(visit: &Visit, body: Body) -> Response {
    let mut next = ROOT.to_owned();
    let sign_in = async {
        if access::source(&visit.head) == Source::Elsewhere {
            return Err(access::cross_site());
        }
        let form = visit.form(body).await?;
        next = own_page(field(&form, "next")?).to_owned();
        check_admin_token(&visit.gate, visit.from, field(&form, "token")?).await?;
        start(visit, &next)
    };
    sign_in.await.unwrap_or_else(|refusal| form(&refusal, &next))
}

pub fn by_invitation(visit: &Visit) -> Option<Response> {
    let query = visit.query();
    let code = query.get("invitation").ok()??;
    visit.shared.sign_ins.is_invitation(code).then(|| start(visit, ROOT).ok())?
}

/// After signing in, the operator gets the page that they asked for.
pub fn refuse(visit: &Visit, refusal: &Refusal) -> Response {
    let asked = visit.head.uri.path_and_query().map_or(ROOT, PathAndQuery::as_str);
    form(refusal, if visit.page() == "/sign-out" { ROOT } else { own_page(asked) })
}

pub fn sign_out(visit: &Visit) -> Response {
    if let Ok(admin_token) = visit.admin_token() {
        access::own_cookies(&visit.head)
            .for_each(|cookie| visit.shared.sign_ins.end(cookie, admin_token));
    }
    redirect(ROOT, access::set_cookie(&visit.head, "", 0))
}

fn start(visit: &Visit, next: &str) -> Result<Response, Refusal> {
    let cookie = visit.shared.sign_ins.start(visit.admin_token()?, clock::now());
    tracing::info!(target: "audit", who = visit.operator(), "signed in");
    Ok(redirect(next, access::set_cookie(&visit.head, &cookie, limits::CONSOLE_SIGN_IN_SECONDS)))
}

fn own_page(target: &str) -> &str {
    let (path, _) = target.split_once('?').unwrap_or((target, ""));
    let is_plain = path.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'/')
        && target.bytes().all(|byte| byte.is_ascii_graphic());
    if is_plain && path.starts_with(ROOT) { target } else { ROOT }
}

fn redirect(target: &str, cookie: Option<HeaderValue>) -> Response {
    let mut response = (StatusCode::SEE_OTHER, [(LOCATION, target)]).into_response();
    response.headers_mut().extend(cookie.map(|cookie| (SET_COOKIE, cookie)));
    response
}

fn form(refusal: &Refusal, next: &str) -> Response {
    let body = html! {
        main.sign-in {
            h1 { (layout::brand()) }
            @if refusal.code != Code::TokenMissing { (layout::alert(&refusal.detail)) }
            form method="post" action="/console/sign-in" {
                input type="hidden" name="next" value=(next);
                label {
                    "Admin token"
                    input type="password" name="token" required autofocus autocomplete="current-password";
                }
                button.primary { "Sign in" }
            }
            p.muted { "It is " code { "admin.token" } " in the settings." }
        }
    };
    let mut response = (refusal.code.status(), layout::document("Sign in", &body)).into_response();
    if refusal.blames_credential() {
        let challenge = HeaderValue::from_static("Bearer realm=\"claimgate\"");
        response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    }
    response.headers_mut().extend(refusal.retry_headers.as_deref().cloned().unwrap_or_default());
    response
}
