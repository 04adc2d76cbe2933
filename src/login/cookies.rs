//! The gateway's cookies: their names, and reading and writing them.

use cookie::{Cookie, SameSite};
use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::base::encoding::{base64url, random, sha256};

const PREFIX: &str = "claimgate_";
/// No tenant's name starts with a dot, so these cannot be taken for a login's.
const PENDING: &str = ".pending_";
const CONSOLE: &str = ".console_";
/// With it, browsers take the cookie only from this very host, over https.
const HOST_ONLY: &str = "__Host-";
const VALUE_BYTES: usize = 32;

/// Names and sets cookies for a site that is https or is not.
#[derive(Clone, Copy)]
pub struct CookieJar {
    pub secure: bool,
}

impl CookieJar {
    /// Each tenant that the request has a login cookie for, with the cookie's value.
    pub fn logins(self, headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
        self.own(headers).filter(|(name, _)| !name.starts_with('.'))
    }

    /// The cookies that tie pending logins to this browser. All tabs share one, but tabs that start
    /// at the same moment each make theirs, so the names differ.
    pub fn bindings(self, headers: &HeaderMap) -> impl Iterator<Item = &str> {
        self.own(headers).filter(|(name, _)| name.starts_with(PENDING)).map(|(_, value)| value)
    }

    pub fn set_login(self, tenant: &str, value: &str, seconds: i64) -> Option<HeaderValue> {
        self.set(tenant, value, seconds)
    }

    pub fn clear_login(self, tenant: &str) -> Option<HeaderValue> {
        self.set(tenant, "", 0)
    }

    pub fn set_binding(self, value: &str, seconds: i64) -> Option<HeaderValue> {
        self.set(&format!("{PENDING}{}", &id_of(value)[..6]), value, seconds)
    }

    fn own(self, headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
        all(headers).filter_map(move |(name, value)| {
            let name = if self.secure { name.strip_prefix(HOST_ONLY)? } else { name };
            let is_ours = value.len() == (VALUE_BYTES * 4).div_ceil(3)
                && value.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
            Some((name.strip_prefix(PREFIX)?, value)).filter(|_| is_ours)
        })
    }

    /// Lax, since Strict would hold the cookie back on the way home from the provider.
    fn set(self, name: &str, value: &str, seconds: i64) -> Option<HeaderValue> {
        let name = format!("{}{PREFIX}{name}", if self.secure { HOST_ONLY } else { "" });
        let cookie = Cookie::build((name, value))
            .path("/")
            .http_only(true)
            .same_site(SameSite::Lax)
            .secure(self.secure);
        HeaderValue::try_from(cookie.max_age(cookie::time::Duration::seconds(seconds)).to_string())
            .ok()
    }
}

/// Browsers send a cookie to every port of its host. The prefix keeps this one from backends, and
/// the port keeps two replicas' apart.
pub fn console_name(port: Option<u16>) -> String {
    format!("{PREFIX}{CONSOLE}{}", port.unwrap_or_default())
}

pub fn new_value() -> String {
    base64url(random::<VALUE_BYTES>())
}

/// What the store knows a cookie by. It does not give the cookie away.
pub fn id_of(value: &str) -> String {
    base64url(sha256(value.as_bytes()))
}

pub fn is_gateways(name: &str) -> bool {
    name.strip_prefix(HOST_ONLY).unwrap_or(name).starts_with(PREFIX)
}

/// Each `name=value` as it was sent. One app's cookie that is not UTF-8 must not hide the others.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let pairs = headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

pub fn parse(pair: &[u8]) -> Option<(&str, &str)> {
    let cookie = Cookie::parse(std::str::from_utf8(pair).ok()?).ok()?;
    Some((cookie.name_raw()?, cookie.value_raw()?.trim_matches('"')))
}

pub fn all(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    pairs(headers).filter_map(parse)
}
