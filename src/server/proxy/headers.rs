//! Which headers cross the gateway.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::body::Body;

use super::upload::Upload;
use super::{identity_headers, tokens};
use crate::base::headers::list_items;
use crate::config::{CertificateSource, Config};
use crate::gate::Admission;
use crate::gate::method_override;
use crate::login::cookies;
use crate::refusal::bearer::{CLAIMGATE_TOKEN, DPOP};
use crate::server::inbound::{ClientInfo, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO};

/// What is spoken to the backend for one request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
    Grpc,
    WebSocket,
}

impl Protocol {
    pub fn is_http2(self) -> bool {
        matches!(self, Self::Http2 | Self::Grpc)
    }
}

/// The caller's headers go first, so that `Connection` cannot name one of the gateway's own away.
pub fn clean_request(
    headers: &mut HeaderMap,
    upload: &Upload,
    protocol: Protocol,
    client: &ClientInfo,
    config: &Config,
) {
    let http2 = protocol.is_http2();
    let takes_trailers = protocol != Protocol::WebSocket
        && list_items(headers, header::TE).any(|item| item.eq_ignore_ascii_case(b"trailers"));
    remove_for_next_hop(headers, |name| {
        is_not_for_backends(name, client.via_trusted_proxy, config)
    });
    if config.takes_tokens_in_queries {
        tokens::remove_from_urls_in(headers);
    }
    if headers.contains_key(header::COOKIE) {
        let cookies = cookies_for_backends(headers, config);
        set(headers, header::COOKIE, cookies);
    }
    // Without this, hyper takes a GET of unknown length to have no body.
    if upload.size_hint().exact().is_none() && !http2 {
        headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if takes_trailers {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
        if !http2 {
            headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        }
    }
    if protocol == Protocol::WebSocket {
        ask_for_websocket(headers);
    }
    headers.insert(FORWARDED_FOR, client.forwarded_for.clone());
    headers.insert(
        FORWARDED_PROTO,
        HeaderValue::from_static(if client.is_https { "https" } else { "http" }),
    );
    set(headers, FORWARDED_HOST, client.authority.clone());
}

pub fn add_identity(
    headers: &mut HeaderMap,
    credential: Option<HeaderValue>,
    admission: &Admission<'_>,
) {
    if admission.upstream.own_authorization {
        set(headers, CLAIMGATE_TOKEN, credential.as_ref().and_then(tokens::bare));
    } else {
        set(headers, header::AUTHORIZATION, credential);
    }
    if admission.used_dpop {
        headers.remove(DPOP);
    }
    for (name, value) in identity_headers::of(admission) {
        set(headers, name.clone(), value);
    }
}

/// Whether a body has a transfer coding that the gateway cannot undo, and whose label is for one hop only.
pub fn has_foreign_coding(headers: &HeaderMap) -> bool {
    list_items(headers, header::TRANSFER_ENCODING).any(|coding| {
        !coding.eq_ignore_ascii_case(b"chunked") && !coding.eq_ignore_ascii_case(b"identity")
    })
}

pub fn clean_response(headers: &mut HeaderMap) {
    // hyper sends an HTTP/1 client only the trailers that this header announces.
    let announced: Vec<_> = headers.get_all(header::TRAILER).iter().cloned().collect();
    remove_for_next_hop(headers, |_| false);
    for names in announced {
        headers.append(header::TRAILER, names);
    }
    // One backend must not log the user in to the others as someone else.
    let is_gateways = |cookie: &HeaderValue| {
        String::from_utf8_lossy(cookie.as_bytes())
            .split(';')
            .next()
            .is_some_and(|pair| cookies::is_gateways(pair.trim_start_matches([' ', '\t', '='])))
    };
    if headers.get_all(header::SET_COOKIE).iter().any(is_gateways) {
        let kept: Vec<_> = headers
            .get_all(header::SET_COOKIE)
            .iter()
            .filter(|cookie| !is_gateways(cookie))
            .cloned()
            .collect();
        headers.remove(header::SET_COOKIE);
        headers.extend(kept.into_iter().map(|cookie| (header::SET_COOKIE, cookie)));
    }
}

/// The request's cookies in one header, less those that are credentials here.
pub fn cookies_for_backends(headers: &HeaderMap, config: &Config) -> Option<HeaderValue> {
    let is_credential = |pair: &[u8]| {
        let name = String::from_utf8_lossy(
            pair.split(|byte| *byte == b'=').next().unwrap_or_default().trim_ascii(),
        );
        cookies::is_gateways(&name) || config.token_places.cookies.contains_key(&*name)
    };
    let kept: Vec<&[u8]> = cookies::pairs(headers).filter(|pair| !is_credential(pair)).collect();
    HeaderValue::from_bytes(&kept.join(&b"; "[..])).ok().filter(|value| !value.is_empty())
}

pub fn is_not_for_backends(name: &str, via_trusted_proxy: bool, config: &Config) -> bool {
    // CGI, WSGI and PHP read `x_real_ip` and `x.real.ip` as `x-real-ip`, and proxies do not filter them.
    if name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-') {
        let usual = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        return is_hop_by_hop(&usual)
            || usual == "content-length"
            || method_override::HEADERS.iter().any(|known| *known == *usual)
            || is_not_for_backends(&usual, false, config);
    }
    match name {
        // With these, some frameworks act on another path than the one decided on.
        "x-original-url" | "x-rewrite-url" => true,
        _ if name == CLAIMGATE_TOKEN => true,
        // The gateway answers `Expect` itself, and CGI turns `Proxy` into `HTTP_PROXY`.
        "expect" | "proxy" | "forwarded" => true,
        _ => {
            let is_certificate = matches!(&config.server.client_certificates, Some(CertificateSource::Header(header, _)) if header == name);
            !via_trusted_proxy
                && (name == "x-real-ip" || name.starts_with("x-forwarded-") || is_certificate)
                || config.guarded_headers.iter().any(|guarded| guarded == name)
        }
    }
}

fn remove_for_next_hop(headers: &mut HeaderMap, also: impl Fn(&str) -> bool) {
    let is_usual = |item: &&[u8]| {
        item.eq_ignore_ascii_case(b"keep-alive") || item.eq_ignore_ascii_case(b"close")
    };
    let named = list_items(headers, header::CONNECTION).filter(|item| !is_usual(item));
    let mut removed: Vec<HeaderName> =
        named.filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    headers.remove(header::CONNECTION);
    removed.extend(
        headers.keys().filter(|name| is_hop_by_hop(name.as_str()) || also(name.as_str())).cloned(),
    );
    // Chunked framing wins over a length (RFC 9112, section 6.3), so that length must not travel on.
    if removed.contains(&header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    for name in removed {
        headers.remove(name);
    }
}

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

pub fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: Option<HeaderValue>) {
    match value {
        Some(value) => headers.insert(name, value),
        None => headers.remove(name),
    };
}
