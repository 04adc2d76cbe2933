//! The places in a request where a token may stand.

use std::fmt;

use http::HeaderName;

use crate::config::TokenFrom;

/// Where in a request a token stands.
#[derive(Clone)]
pub enum TokenPlace {
    Authorization,
    /// The same header, under the scheme `DPoP`.
    Dpop,
    /// A tenant's `token_header` or `token_cookie`.
    Header(HeaderName),
    Cookie(Box<str>),
    /// Those that a route's `token_from` adds.
    Basic,
    Query,
    Subprotocol,
}

impl TokenPlace {
    pub fn is_among(&self, from: TokenFrom) -> bool {
        match self {
            Self::Authorization | Self::Dpop => from.bearer,
            Self::Basic => from.basic,
            Self::Query => from.query,
            Self::Subprotocol => from.subprotocol,
            Self::Header(_) | Self::Cookie(_) => true,
        }
    }
}

impl fmt::Display for TokenPlace {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Authorization | Self::Dpop => write!(out, "the `Authorization` header"),
            Self::Header(name) => write!(out, "the `{name}` header"),
            Self::Cookie(name) => write!(out, "the cookie `{name}`"),
            Self::Basic => write!(out, "the password of `Authorization: Basic`"),
            Self::Query => write!(out, "the query's `access_token`"),
            Self::Subprotocol => write!(out, "`Sec-WebSocket-Protocol`"),
        }
    }
}
