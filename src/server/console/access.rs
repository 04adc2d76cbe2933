//! Who may use the console: whoever has the admin token, or the cookie that it was exchanged for.

use cookie::{Cookie, SameSite};
use http::HeaderValue;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;

use super::layout::ROOT;
use super::visit::Visit;
use crate::base::clock;
use crate::login::cookies;
use crate::refusal::bearer::{bearer_token, without_scheme};
use crate::refusal::{Code, Refusal};
use crate::server::endpoints::check_admin_token;

/// What a request's headers say of the page that sent it.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Console,
    Elsewhere,
    /// No browser leaves it out of a POST.
    Unstated,
}

pub async fn check(visit: &Visit) -> Result<(), Refusal> {
    let (head, admin_token) = (&visit.head, visit.admin_token()?);
    // A proxy in front may ask for a password of its own, which the browser then always sends.
    let has_bearer = head
        .headers
        .get(AUTHORIZATION)
        .is_some_and(|value| without_scheme(value.as_bytes()).is_some());
    if has_bearer {
        check_admin_token(&visit.gate, visit.from, bearer_token(&head.headers)?).await?;
    } else if !own_cookies(head)
        .any(|cookie| visit.shared.sign_ins.holds(cookie, admin_token, clock::now()))
    {
        return Err(Code::TokenMissing.because("the console needs the admin token"));
    }
    match source(head) {
        _ if head.method.is_safe() => Ok(()),
        Source::Console => Ok(()),
        Source::Unstated if has_bearer => Ok(()),
        _ => Err(cross_site()),
    }
}

/// `SameSite` is not enough: a backend on another port of this host counts as the same site.
pub fn source(head: &Parts) -> Source {
    if let Some(site) = head.headers.get("sec-fetch-site") {
        return if site == "same-origin" { Source::Console } else { Source::Elsewhere };
    }
    let Some(origin) = head.headers.get(ORIGIN) else { return Source::Unstated };
    let origin = origin.to_str().ok().and_then(|origin| origin.split_once("://")?.1.parse().ok());
    if origin.is_some() && origin == authority(head) { Source::Console } else { Source::Elsewhere }
}

pub fn cross_site() -> Refusal {
    Code::CrossSiteRequest.because("the console takes a form only from its own pages")
}

pub fn own_cookies(head: &Parts) -> impl Iterator<Item = &str> {
    let own = cookie_name(head);
    cookies::all(&head.headers).filter(move |(name, _)| *name == own).map(|(_, value)| value)
}

pub fn set_cookie(head: &Parts, value: &str, seconds: i64) -> Option<HeaderValue> {
    // The listener has no TLS, but a proxy in front of it may.
    let is_https =
        head.headers.get(ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let cookie = Cookie::build((cookie_name(head), value))
        .path(ROOT)
        .http_only(true)
        .same_site(SameSite::Strict)
        .secure(is_https)
        .max_age(cookie::time::Duration::seconds(seconds));
    HeaderValue::try_from(cookie.to_string()).ok()
}

fn cookie_name(head: &Parts) -> String {
    cookies::console_name(authority(head).and_then(|authority| authority.port_u16()))
}

fn authority(head: &Parts) -> Option<Authority> {
    head.uri.authority().cloned().or_else(|| head.headers.get(HOST)?.to_str().ok()?.parse().ok())
}
