//! Puts one made-up request to the gate, and gathers each step of the decision.

use std::net::IpAddr;

use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};

use super::hints;
use super::pasted::Pasted;
use crate::base::clock;
use crate::base::issuer::gateway_issuer;
use crate::config::{Config, UpstreamCredential, host_name};
use crate::gate::{self, Admission, Arrival, Gate, own_paths};
use crate::mint::{InternalClaims, TokenIssuer};
use crate::policy::Route;
use crate::refusal::bearer::DPOP;
use crate::refusal::trace::{HINT, Step, Trace};
use crate::refusal::{Code, Refusal};
use crate::token::Jws;

/// A request as an operator describes it.
pub struct Question<'a> {
    pub method: &'a str,
    /// Or the whole URL.
    pub path: &'a str,
    pub host: Option<&'a str>,
    pub ip: IpAddr,
    pub token: Option<Pasted>,
    pub dpop: Option<&'a str>,
    /// For a bound token: go on as if its holder had sent the proof or the certificate.
    pub assume_proof: bool,
}

/// A part of a question that cannot be read, and what it should be.
pub struct Unreadable {
    pub part: &'static str,
    pub expected: &'static str,
}

/// The decision on a question, and how it came about.
pub struct Explanation {
    pub steps: Vec<Step>,
    pub verdict: Result<Forwarded, Refusal>,
    pub hints: Vec<String>,
}

/// What the backend would learn of a request that is let in.
pub struct Forwarded {
    pub is_anonymous: bool,
    /// Its claims, if one would be minted.
    pub internal_token: Option<Map<String, Value>>,
}

/// A question as a client would send it.
struct MadeUpRequest {
    method: Method,
    host: String,
    target: Uri,
    query: Option<String>,
    headers: HeaderMap,
}

/// It leaves no token, proof or count behind in `gate`. Keys and groups are fetched as for any request.
pub async fn explain(gate: &Gate, question: Question<'_>) -> Result<Explanation, Unreadable> {
    let request = MadeUpRequest::new(&gate.config, &question)?;
    let (gate, mut trace) = (gate.for_dry_run(), Trace::on());
    let verdict = decide(&gate, &request, &question, &mut trace).await;

    let code = verdict.as_ref().err().map(|refusal| refusal.code);
    let (advice, steps): (Vec<_>, Vec<_>) =
        trace.into_steps().into_iter().partition(|step| step.stage == HINT);
    let mut hints = question
        .token
        .map(|pasted| hints::for_token(&pasted.token, code, &gate, clock::now()))
        .unwrap_or_default();
    hints.extend(advice.into_iter().map(|step| step.text));
    Ok(Explanation { steps, verdict, hints })
}

async fn decide(
    gate: &Gate,
    MadeUpRequest { method, host, target, query, headers }: &MadeUpRequest,
    question: &Question<'_>,
    trace: &mut Trace,
) -> Result<Forwarded, Refusal> {
    let path = gate.config.route_table.path_to_forward(method, host, target.path())?;
    trace.note("request", || format!("{method} {path} at {host}, from {}", question.ip));
    if own_paths::contain(&path) {
        return Err(Code::RouteUnknown.because("no route takes this path; the gateway answers it itself, if it is one of its endpoints"));
    }
    let request = gate::Request {
        method,
        host,
        path: &path,
        query: query.as_deref(),
        ip: question.ip,
        proxies: &[],
        headers,
        is_resent: false,
        arrival: Arrival {
            method,
            path: target.path(),
            certificate: None,
            via_trusted_proxy: false,
            assumes_possession: question.assume_proof,
        },
    };
    let admission =
        gate.admit(request, clock::now(), trace).await.map_err(|denial| denial.refusal)?;
    Ok(Forwarded {
        is_anonymous: admission.caller.is_none(),
        internal_token: forwarding(gate, &admission, trace),
    })
}

impl MadeUpRequest {
    fn new(config: &Config, question: &Question<'_>) -> Result<Self, Unreadable> {
        let wrong = |part, expected| Unreadable { part, expected };
        let method = question
            .method
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| wrong("method", "a method"))?;
        let target: Uri = question.path.parse().map_err(|_| wrong("path", "a path or a URL"))?;
        let host = match question.host.or(target.host()) {
            Some(host) => host_name(host).ok_or(wrong("host", "a host name"))?.into_owned(),
            None => config.default_host(),
        };
        let query = target.query().map(String::from);
        let mut request = Self { method, host, target, query, headers: HeaderMap::new() };

        if let Some(Pasted { token, scheme }) = &question.token {
            let is_dpop = question.dpop.is_some() || question.assume_proof && has_dpop_key(token);
            let scheme = if is_dpop { "DPoP" } else { scheme };
            request.add_token(config, scheme, token).map_err(|_| wrong("token", "text"))?;
        }
        if let Some(proof) = question.dpop {
            request.headers.insert(DPOP, proof.trim().parse().map_err(|_| wrong("dpop", "text"))?);
        }
        Ok(request)
    }

    fn add_token(&mut self, config: &Config, scheme: &str, token: &str) -> Result<(), http::Error> {
        let routed = config.route_table.route(&self.method, &self.host, self.target.path()).ok();
        match token_header(config, routed.map(|routed| &**routed.route), scheme, token) {
            Some((name, value)) => {
                self.headers.insert(name, HeaderValue::from_bytes(value.as_bytes())?);
            }
            None => {
                let encoded = utf8_percent_encode(token, NON_ALPHANUMERIC);
                self.query = Some(format!("access_token={encoded}"));
            }
        }
        Ok(())
    }
}

fn has_dpop_key(token: &str) -> bool {
    Jws::peek(token).is_some_and(|(_, claims)| {
        claims.get("cnf").is_some_and(|binding| binding.get("jkt").is_some())
    })
}

/// The header in which a client would send the token to this route. `None` if that is in the query.
fn token_header(
    config: &Config,
    route: Option<&Route>,
    scheme: &str,
    token: &str,
) -> Option<(HeaderName, String)> {
    let bearer = Some((AUTHORIZATION, format!("{scheme} {token}")));
    let Some(route) = route else { return bearer };
    let (from, places) = (config.forwarding(route).tokens.from, &config.token_places);
    let is_admitted = |tables| route.tenants.admits_any_of(tables);
    if from.bearer {
        bearer
    } else if from.query {
        None
    } else if from.subprotocol {
        Some((SEC_WEBSOCKET_PROTOCOL, format!("bearer, {token}")))
    } else if let Some((name, _)) = places.headers.iter().find(|(_, tables)| is_admitted(tables)) {
        Some((name.clone(), token.to_owned()))
    } else if let Some((name, _)) = places.cookies.iter().find(|(_, tables)| is_admitted(tables)) {
        Some((COOKIE, format!("{name}={token}")))
    } else {
        bearer
    }
}

/// Nothing is signed, so the signing keys are not needed.
fn forwarding(
    gate: &Gate,
    admission: &Admission<'_>,
    trace: &mut Trace,
) -> Option<Map<String, Value>> {
    let upstream = admission.upstream;
    let caller = admission.caller.as_ref();
    let sent = match &upstream.credential {
        UpstreamCredential::Internal | UpstreamCredential::Original if caller.is_none() => {
            &UpstreamCredential::None
        }
        credential => credential,
    };
    trace.note("upstream", || format!("{} gets {}", upstream.name, sent.description()));
    let caller = caller.filter(|_| matches!(sent, UpstreamCredential::Internal))?;
    let issuer = gateway_issuer(&gate.public_url);
    let claims = InternalClaims::new(
        &admission.permit,
        &caller.lineage,
        TokenIssuer { name: &issuer, ttl: gate.config.mint.ttl },
        &upstream.audience,
        clock::now(),
    );
    claims.map(|claims| claims.to_members())
}
