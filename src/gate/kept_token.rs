//! The token of an open request, kept so that the request can be decided again.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use super::token_place::TokenPlace;
use crate::refusal::bearer::without_scheme;

/// A token that is not copied while its request is young. Most requests end before that is worth it.
#[derive(Clone)]
pub enum KeptToken {
    /// It holds on to the whole buffer that the request was read into.
    InBearerHeader(HeaderValue),
    Copied(Arc<str>),
}

impl KeptToken {
    pub fn new(token: &str, place: &TokenPlace, headers: &HeaderMap) -> Self {
        match (place, headers.get(AUTHORIZATION)) {
            (TokenPlace::Authorization, Some(header)) => Self::InBearerHeader(header.clone()),
            _ => Self::Copied(token.into()),
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::InBearerHeader(header) => {
                let token = without_scheme(header.as_bytes()).unwrap_or_default();
                std::str::from_utf8(token).unwrap_or_default()
            }
            Self::Copied(token) => token,
        }
    }

    pub fn release_buffer(&mut self) {
        if let Self::InBearerHeader(_) = self {
            *self = Self::Copied(self.text().into());
        }
    }
}
