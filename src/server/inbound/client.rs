//! Where a request came from and what it was addressed to. `X-Forwarded-*` counts only from a
//! trusted proxy.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use super::invalid;
use crate::base::encoding::Digest;
use crate::base::headers::list_items;
use crate::config::{ServerSettings, host_name};
use crate::refusal::Refusal;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The other end of a connection.
pub struct Peer {
    pub ip: IpAddr,
    ip_text: HeaderValue,
    is_https: bool,
    /// The SHA-256 of the certificate that it proved in the TLS handshake.
    pub certificate: OnceLock<Digest>,
}

/// A request's client, host and scheme, after trusted proxies' headers are taken into account.
pub struct ClientInfo {
    pub ip: IpAddr,
    /// The trusted ones between the client and the gateway, the nearest last.
    pub proxies: Vec<IpAddr>,
    /// The client, then each trusted proxy on the way.
    pub forwarded_for: HeaderValue,
    /// The host and port that the client asked for.
    pub authority: Option<HeaderValue>,
    pub is_https: bool,
    pub via_trusted_proxy: bool,
}

impl Peer {
    pub fn new(ip: IpAddr, is_https: bool) -> Self {
        Self { ip, ip_text: address_list(&[ip]), is_https, certificate: OnceLock::new() }
    }
}

impl ClientInfo {
    pub fn of(request: &Parts, peer: &Peer, settings: &ServerSettings) -> Result<Self, Refusal> {
        let headers = &request.headers;
        let mut client = Self {
            ip: peer.ip,
            proxies: Vec::new(),
            forwarded_for: peer.ip_text.clone(),
            authority: authority(request)?,
            is_https: peer.is_https,
            via_trusted_proxy: settings.trusts(peer.ip),
        };
        if client.via_trusted_proxy {
            let chain = trusted_chain(headers, peer.ip, settings)?;
            client.ip = chain.first().copied().unwrap_or(peer.ip);
            client.forwarded_for = address_list(&chain);
            client.proxies = chain.into_iter().skip(1).collect();
            if let Some(host) = last_item(headers, FORWARDED_HOST) {
                client.authority = HeaderValue::from_bytes(host).ok();
            }
            if let Some(scheme) = last_item(headers, FORWARDED_PROTO) {
                client.is_https =
                    scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss");
            }
        }
        Ok(client)
    }

    /// As routes and policies see it.
    pub fn host(&self) -> Result<Cow<'_, str>, Refusal> {
        let Some(authority) = &self.authority else { return Ok("".into()) };
        authority
            .to_str()
            .ok()
            .and_then(host_name)
            .ok_or(invalid("the request's host is not a host name"))
    }
}

/// The nearest proxy's item comes last.
fn last_item(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    list_items(headers, name).next_back()
}

/// A target in absolute form overrides `Host` (RFC 9112, section 3.2.2).
fn authority(request: &Parts) -> Result<Option<HeaderValue>, Refusal> {
    let mut hosts = request.headers.get_all(HOST).iter();
    match (request.uri.authority(), hosts.next(), hosts.next()) {
        (_, _, Some(_)) => Err(invalid("the request has more than one `Host` header")),
        (Some(authority), ..) => Ok(HeaderValue::from_str(authority.as_str()).ok()),
        (None, None, _) if request.version != Version::HTTP_10 => {
            Err(invalid("the request has no `Host` header"))
        }
        (None, host, _) => Ok(host.cloned()),
    }
}

/// Reads from the right up to the first address that is not a trusted proxy's. What stands before
/// that one, the client wrote itself.
pub fn trusted_chain(
    headers: &HeaderMap,
    peer: IpAddr,
    settings: &ServerSettings,
) -> Result<Vec<IpAddr>, Refusal> {
    let mut chain = vec![peer];
    for item in list_items(headers, FORWARDED_FOR).rev() {
        let text = std::str::from_utf8(item).unwrap_or_default();
        let address =
            text.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip()));
        let address: IpAddr = address
            .map_err(|_| invalid("`X-Forwarded-For` holds something that is not an address"))?;
        chain.push(address.to_canonical());
        if !settings.trusts(address.to_canonical()) {
            break;
        }
    }
    chain.reverse();
    Ok(chain)
}

fn address_list(addresses: &[IpAddr]) -> HeaderValue {
    let text = addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("unknown"))
}
