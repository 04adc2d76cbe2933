//! What a refusal on a route tells a program about getting a token.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::base::limits;
use crate::config::Config;
use crate::gate::{Gate, Request};
use crate::policy::{Allow, Route};
use crate::refusal::Refusal;

/// A verbatim path may hold these, and must stay inside its quotes.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'\\');

/// What a route adds to each challenge, and whether it has a `Basic` one too.
pub struct RouteChallenge {
    parameters: String,
    offers_basic: bool,
}

impl RouteChallenge {
    pub fn new(gate: &Gate, route: &Route, request: Request<'_>, refusal: &Refusal) -> Self {
        let tokens = &gate.config.forwarding(route).tokens;
        let (origin, path) = match &tokens.resource {
            Some(resource) => (resource.url.origin(), resource.path()),
            None => {
                let names_resource =
                    request.path != "/" && request.path.len() <= limits::RETURN_TO_BYTES;
                (gate.site(request.host).origin(), if names_resource { request.path } else { "" })
            }
        };
        let (origin, path) = (origin.ascii_serialization(), utf8_percent_encode(path, ESCAPED));
        let mut parameters = String::new();
        let scopes = advertised_scopes(&gate.config, route);
        if refusal.blames_credential() && !scopes.is_empty() {
            parameters += &format!(", scope=\"{}\"", scopes.join(" "));
        }
        parameters +=
            &format!(", resource_metadata=\"{origin}/.well-known/oauth-protected-resource{path}\"");
        Self { parameters, offers_basic: tokens.from.basic && refusal.blames_credential() }
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        let challenges: Vec<_> = headers.get_all(WWW_AUTHENTICATE).iter().cloned().collect();
        // First, since git knows no other.
        if headers.remove(WWW_AUTHENTICATE).is_some() && self.offers_basic {
            headers.append(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"claimgate\""));
        }
        for challenge in challenges {
            let whole = [challenge.as_bytes(), self.parameters.as_bytes()].concat();
            headers.append(WWW_AUTHENTICATE, HeaderValue::from_bytes(&whole).unwrap_or(challenge));
        }
    }
}

/// Those that a client should ask its provider for.
pub fn advertised_scopes<'c>(config: &'c Config, route: &'c Route) -> &'c [String] {
    match (&config.forwarding(route).tokens.resource, &route.allow) {
        (Some(resource), _) => &resource.scopes,
        (None, Allow::Rule(rule)) => &rule.all_of_scopes,
        (None, _) => &[],
    }
}
