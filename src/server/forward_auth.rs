//! Answers a front proxy that asks whether to let a request through.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};

use axum::response::IntoResponse;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, HOST};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;

use super::connection::Connection;
use super::inbound::{self, FORWARDED_FOR};
use super::outcome::Seen;
use super::problem::Refused;
use super::worker::View;
use super::{Response, endpoints, identity_headers, proxy};
use crate::clock;
use crate::config::{Config, FrontProxy, host_name};
use crate::gate::{self, Admission, Denial};
use crate::policy;
use crate::refusal::{Code, Refusal};
use crate::trace::Trace;

/// The request that the front proxy is asking about.
struct Original<'a> {
    method: Method,
    target: PathAndQuery,
    host: Cow<'a, str>,
}

pub async fn handle(connection: &Connection, request: Request<Incoming>) -> Response {
    let view = connection.worker.view();
    let proxy = connection.worker.shared.front_proxy.unwrap_or(FrontProxy::Nginx);
    let mut seen = Seen::new(&view.gate, connection, &request);
    // A gRPC refusal has status 200, which a front proxy would take for a yes.
    seen.is_grpc = false;
    let response = decide(&view, connection, proxy, &request.into_parts().0, &mut seen)
        .await
        .unwrap_or_else(|denial| seen.refuse(denial));
    let refused = response.extensions().get::<Refused>().cloned();
    let mut response = seen.finish(connection, response);
    if let Some(refused) = refused.filter(|_| proxy == FrontProxy::Nginx) {
        restate_for_nginx(&mut response, &refused);
    }
    response
}

async fn decide<'g>(
    view: &'g View,
    connection: &Connection,
    proxy: FrontProxy,
    head: &Parts,
    seen: &mut Seen<'g>,
) -> Result<Response, Denial<'g>> {
    let (gate, now, headers) = (&view.gate, clock::now(), &head.headers);
    let _busy = connection.seat.ticket(view.capacity, now)?;
    let Original { method, target, host } = Original::of(proxy, head)?;
    (seen.method, seen.target) = (method.clone(), target.clone().into());
    seen.client = client_address(headers, connection.peer.ip, &gate.config)?;
    inbound::check_method(&method)?;
    check_headers(headers, &gate.config)?;
    // The front proxy forwards the path as it came. Only the case of hex digits may differ from it.
    let path = policy::normalise(target.path())?;
    if !path.eq_ignore_ascii_case(target.path()) {
        return Err(Code::PathAmbiguous.because("the path is not in its normal form").into());
    }
    if endpoints::owns(&path) {
        return Err(Code::RouteUnknown
            .because("the front proxy must send the gateway's own paths to `listen`")
            .into());
    }
    let asked = gate::Request {
        method: &method,
        host: &host,
        path: &path,
        ip: seen.client,
        proxies: &[],
        headers,
    };
    let admitted = gate.admit(asked, now, &mut Trace::off()).await;
    let admission = admitted.map_err(|denial| seen.offer_ways_in(denial, asked, target.query()))?;
    (seen.route, seen.caller) = (Some(admission.permit.route()), admission.caller.clone());
    let credential = admission.credential(&connection.worker.shared.minter, now).await?;
    // A revocation may have come while the credential was being made.
    if let Some(caller) = &admission.caller {
        gate.check_standing(caller, now)?;
    }
    Ok(allow(&admission, credential, headers, &gate.config).into_response())
}

/// Every header that the caller could have forged is named, empty if it has no value, so that the
/// front proxy overwrites the caller's own.
fn allow(
    admission: &Admission<'_>,
    credential: Option<HeaderValue>,
    asked: &HeaderMap,
    config: &Config,
) -> HeaderMap {
    const EMPTY: HeaderValue = HeaderValue::from_static("");
    let mut headers: HeaderMap = config
        .guarded_headers
        .iter()
        .filter_map(|name| Some((name.parse().ok()?, EMPTY)))
        .collect();
    for (name, value) in identity_headers::of(admission) {
        headers.insert(name, value.unwrap_or(EMPTY));
    }
    headers.insert(AUTHORIZATION, credential.unwrap_or(EMPTY));
    headers.insert(COOKIE, proxy::cookies_for_backends(asked, config).unwrap_or(EMPTY));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers
}

/// nginx makes a 500 of all but 2xx, 401 and 403, and drops the body. The recipe in deploy/
/// restores both from these headers.
fn restate_for_nginx(response: &mut Response, refused: &Refused) {
    let status = response.status();
    *response.status_mut() = if refused.refusal.blames_credential() {
        StatusCode::UNAUTHORIZED
    } else {
        StatusCode::FORBIDDEN
    };
    response.headers_mut().insert("x-claimgate-status", status.as_u16().into());
    if let Ok(document) = HeaderValue::try_from(refused.document().to_string()) {
        response.headers_mut().insert("x-claimgate-problem", document);
    }
}

impl<'a> Original<'a> {
    /// A client can send any other proxy's headers, so only the configured one's are read.
    fn of(proxy: FrontProxy, head: &'a Parts) -> Result<Self, Refusal> {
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
fn client_address(headers: &HeaderMap, peer: IpAddr, config: &Config) -> Result<IpAddr, Refusal> {
    if headers.contains_key(FORWARDED_FOR) {
        return Ok(inbound::believed_chain(headers, peer, &config.server)?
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
fn check_headers(headers: &HeaderMap, config: &Config) -> Result<(), Refusal> {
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
