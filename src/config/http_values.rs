//! Values from HTTP and OAuth that several tables take: methods, hosts and scopes.

use std::borrow::Cow;

use http::Method;

use super::reader::{Node, Result};

/// Those of HTTP and WebDAV. A misspelt method would leave the real one to a laxer route.
pub const METHODS: [&str; 20] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "QUERY",
    "PURGE",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "MKCALENDAR",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
    "REPORT",
    "SEARCH",
];

/// A host as routes and policies see it: in lower case, without a port or a final dot.
pub fn host_name(authority: &str) -> Option<Cow<'_, str>> {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !authority.ends_with(']') => (name, port),
        _ => (authority, ""),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_valid = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.split('.').all(|label| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        }),
    };
    let has_capitals = name.bytes().any(|byte| byte.is_ascii_uppercase());
    (is_valid && port.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| if has_capitals { name.to_ascii_lowercase().into() } else { name.into() })
}

pub fn method(node: &Node<'_>, text: &str) -> Result<Method> {
    let name = text.to_ascii_uppercase();
    let known =
        Method::from_bytes(name.as_bytes()).ok().filter(|_| METHODS.contains(&name.as_str()));
    known.ok_or_else(|| {
        node.fault(format!("has {text:?}, which is not a method")).suggest(text, METHODS)
    })
}

pub fn methods(node: &Node<'_>) -> Result<Vec<Method>> {
    let mut methods = node.list(|item| method(item, item.text()?))?;
    if methods.contains(&Method::GET) && !methods.contains(&Method::HEAD) {
        methods.push(Method::HEAD);
    }
    Ok(methods)
}

pub fn host(node: &Node<'_>) -> Result<String> {
    plain_host(node.text()?).ok_or_else(|| {
        node.fault("is not a host name")
            .help("write it like \"api.example.com\", with no scheme, port or wildcard")
    })
}

pub fn host_or_wildcard(node: &Node<'_>) -> Result<String> {
    let text = node.text()?;
    let host = match text.strip_prefix("*.") {
        Some(parent) if !parent.starts_with('[') => {
            plain_host(parent).map(|parent| format!("*.{parent}"))
        }
        _ => plain_host(text),
    };
    host.ok_or_else(|| {
        node.fault("is not a host name").help(
            "write it like \"api.example.com\" or \"*.example.com\", with no scheme, port or path",
        )
    })
}

fn plain_host(text: &str) -> Option<String> {
    let has_port = text.contains(':') && !text.ends_with(']');
    if has_port { None } else { host_name(text).map(String::from) }
}

/// One string may hold several, with spaces between, as OAuth writes them.
pub fn scopes(node: &Node<'_>) -> Result<Vec<String>> {
    let scopes: Vec<String> =
        node.strings()?.iter().flat_map(|text| text.split_whitespace()).map(String::from).collect();
    match scopes.iter().find(|scope| {
        !scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
    }) {
        Some(scope) => {
            Err(node.fault(format!("has {scope:?}, with a character that no scope may hold")))
        }
        None => Ok(scopes),
    }
}
