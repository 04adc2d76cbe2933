//! Reads the client's own request out of a front proxy's question.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use http::header::HOST;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};

use crate::config::{Config, FrontProxy, host_name};
use crate::refusal::{Code, Refusal};
use crate::server::inbound::{self, FORWARDED_FOR};
use crate::server::proxy;

/// The request that the front proxy is asking about.
pub struct OriginalRequest<'a> {
    pub method: Method,
    pub target: PathAndQuery,
    pub host: Cow<'a, str>,
}

impl<'a> OriginalRequest<'a> {
    /// A client can send any other proxy's headers, so only the configured one's are read.
    pub fn of(proxy: FrontProxy, head: &'a Parts) -> Result<Self, Refusal> {
        let unusable = |name: &str| {
            Code::RequestInvalid.because(format!(
                "the front proxy must send one usable `{name}`; see its recipe in deploy/"
            ))
        };
        let header = |name: &'static str| {
            let mut values = head.headers.get_all(name).iter();
            values
                .next()
                .filter(|_| values.next().is_none())
                .map(HeaderValue::as_bytes)
                .ok_or_else(|| unusable(name))
        };
        let (request_line, host) = match proxy {
            FrontProxy::Nginx => (Some(("x-original-method", "x-original-uri")), HOST.as_str()),
            FrontProxy::Traefik | FrontProxy::Caddy => {
                (Some(("x-forwarded-method", "x-forwarded-uri")), "x-forwarded-host")
            }
            FrontProxy::Envoy => (None, HOST.as_str()),
        };
        let (method, target) = match request_line {
            Some((method, target)) => (
                Method::from_bytes(header(method)?).map_err(|_| unusable(method))?,
                // The parser would cut a fragment off, and the backend might not.
                PathAndQuery::try_from(header(target)?)
                    .ok()
                    .filter(|_| header(target).is_ok_and(|raw| !raw.contains(&b'#')))
                    .ok_or_else(|| unusable(target))?,
            ),
            None => (
                head.method.clone(),
                head.uri.path_and_query().cloned().ok_or_else(|| unusable(":path"))?,
            ),
        };
        let authority = match head.uri.authority().filter(|_| proxy == FrontProxy::Envoy) {
            Some(authority) => Some(authority.as_str()),
            None => std::str::from_utf8(header(host)?).ok(),
        };
        Ok(Self {
            method,
            target,
            host: authority.and_then(host_name).ok_or_else(|| unusable(host))?,
        })
    }
}

/// Whoever reaches this listener is the front proxy, so the last address that it added counts.
pub fn client_address(
    headers: &HeaderMap,
    peer: IpAddr,
    config: &Config,
) -> Result<IpAddr, Refusal> {
    if headers.contains_key(FORWARDED_FOR) {
        return Ok(inbound::trusted_chain(headers, peer, &config.server)?
            .first()
            .copied()
            .unwrap_or(peer));
    }
    if config.policies_read_address {
        return Err(Code::RequestInvalid.because(
            "policies read the caller's address, so the front proxy must send `X-Forwarded-For`",
        ));
    }
    Ok(Ipv4Addr::UNSPECIFIED.into())
}

/// The gateway cannot remove headers here, so it refuses a request with one that it would remove
/// and that its answer does not overwrite.
pub fn check_headers(headers: &HeaderMap, config: &Config) -> Result<(), Refusal> {
    let is_harmless = |name: &str| {
        matches!(name, "expect" | "forwarded")
            || config.guarded_headers.iter().any(|guarded| guarded == name)
    };
    let is_own = |name: &str| {
        config
            .upstreams
            .iter()
            .flat_map(|upstream| &upstream.identity_headers)
            .any(|(own, _)| own == name)
    };
    let mut names = headers.keys().map(http::HeaderName::as_str);
    match names.find(|name| {
        proxy::is_not_for_backends(name, true, config) && !is_harmless(name) && !is_own(name)
    }) {
        Some(name) => Err(Code::RequestInvalid
            .because(format!("a backend could be misled by the header `{name:.64}`"))),
        None => Ok(()),
    }
}
