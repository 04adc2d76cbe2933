//! `claimgate explain`.

use std::net::IpAddr;
use std::path::Path;

use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::pasted::{self, Pasted};
use super::{Failure, Outcome, Result, hints, printable, read_store, report};
use crate::base::clock;
use crate::base::issuer::gateway_issuer;
use crate::config::{Config, UpstreamCredential, host_name};
use crate::gate::{self, Admission, Arrival, Gate};
use crate::mint::{InternalClaims, TokenIssuer};
use crate::policy::Route;
use crate::refusal::Refusal;
use crate::refusal::bearer::DPOP;
use crate::refusal::trace::{HINT, Step, Trace};
use crate::token::Jws;

/// The arguments of `claimgate explain`.
#[derive(clap::Args)]
pub struct Arguments {
    /// The request's method
    #[arg(long, default_value = "GET")]
    method: String,
    /// The request's path, or its whole URL
    #[arg(long)]
    path: String,
    /// The bearer token, or - to read it from standard input
    #[arg(long, allow_hyphen_values = true)]
    token: Option<String>,
    /// The request's DPoP proof, for a token that is bound to a key
    #[arg(long, value_name = "PROOF", requires = "token")]
    dpop: Option<String>,
    /// For a bound token: go on as if its holder had sent the proof or the certificate
    #[arg(long, requires = "token", conflicts_with = "dpop")]
    assume_proof: bool,
    /// The request's host [default: that of public_url]
    #[arg(long)]
    host: Option<String>,
    /// The caller's address
    #[arg(long, default_value = "127.0.0.1")]
    ip: IpAddr,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

/// The internal token's claims, if one would be minted.
type Verdict = std::result::Result<Option<Map<String, Value>>, Refusal>;

pub async fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let wrong = |flag: &str, kind: &str| Failure::Usage(format!("{flag} is not {kind}"));
    let method: Method =
        arguments.method.to_ascii_uppercase().parse().map_err(|_| wrong("--method", "a method"))?;
    let target: Uri = arguments.path.parse().map_err(|_| wrong("--path", "a path or a URL"))?;
    let host = match arguments.host.as_deref().or(target.host()) {
        Some(host) => host_name(host).ok_or_else(|| wrong("--host", "a host name"))?.into_owned(),
        None => config.default_host(),
    };
    let mut pasted = arguments.token.as_deref().map(pasted::read).transpose()?;
    if let Some(pasted) = &mut pasted
        && (arguments.dpop.is_some() || arguments.assume_proof && has_dpop_key(&pasted.token))
    {
        pasted.scheme = "DPoP";
    }
    let (mut headers, mut query) = (HeaderMap::new(), target.query().map(String::from));
    if let Some(pasted @ Pasted { token, .. }) = &pasted {
        let route = config.route_table.route(&method, &host, target.path()).ok();
        match token_header(&config, route.map(|routed| &**routed.route), pasted) {
            Some((name, value)) => {
                let value = HeaderValue::from_bytes(value.as_bytes());
                headers.insert(name, value.map_err(|_| wrong("--token", "text"))?);
            }
            None => {
                query =
                    Some(format!("access_token={}", utf8_percent_encode(token, NON_ALPHANUMERIC)))
            }
        }
    }

    if let Some(proof) = &arguments.dpop {
        headers.insert(DPOP, proof.trim().parse().map_err(|_| wrong("--dpop", "text"))?);
    }

    let registry = read_store(&config).await?;
    let public_url = config.public_url();
    let gate = Gate::new(config, registry, public_url);
    let mut trace = Trace::on();
    let verdict = match gate.config.route_table.path_to_forward(&method, &host, target.path()) {
        Ok(path) => {
            trace.note("request", || format!("{method} {path} at {host}, from {}", arguments.ip));
            let request = gate::Request {
                method: &method,
                host: &host,
                path: &path,
                query: query.as_deref(),
                ip: arguments.ip,
                proxies: &[],
                headers: &headers,
                is_resent: false,
                arrival: Arrival {
                    method: &method,
                    path: target.path(),
                    certificate: None,
                    via_trusted_proxy: false,
                    assumes_possession: arguments.assume_proof,
                },
            };
            let admitted = gate.admit(request, clock::now(), &mut trace).await;
            admitted
                .map(|admission| forwarding(&gate.config, &admission, &mut trace))
                .map_err(|denial| denial.refusal)
        }
        Err(refusal) => Err(refusal),
    };

    let code = verdict.as_ref().err().map(|refusal| refusal.code);
    let (advice, steps): (Vec<_>, Vec<_>) =
        trace.into_steps().into_iter().partition(|step| step.stage == HINT);
    let mut hints = pasted
        .map(|pasted| hints::for_token(&pasted.token, code, &gate, clock::now()))
        .unwrap_or_default();
    hints.extend(advice.into_iter().map(|step| step.text));
    if arguments.json {
        report(format_args!("{:#}", as_json(&steps, &verdict, &hints)));
    } else {
        print(&steps, &verdict, &hints);
    }
    Ok(Outcome::of(verdict.is_ok()))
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
    Pasted { token, scheme }: &Pasted,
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
    config: &Config,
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
    let issuer = gateway_issuer(config.public_url());
    let claims = InternalClaims::new(
        &admission.permit,
        &caller.lineage,
        TokenIssuer { name: &issuer, ttl: config.mint.ttl },
        &upstream.audience,
        clock::now(),
    );
    claims.map(|claims| claims.to_members())
}

fn as_json(steps: &[Step], verdict: &Verdict, hints: &[String]) -> Value {
    let refusal = verdict.as_ref().err();
    json!({
        "allowed": verdict.is_ok(),
        "status": refusal.map(|refusal| refusal.code.status().as_u16()),
        "code": refusal.map(|refusal| refusal.code.name()),
        "detail": refusal.map(|refusal| &refusal.detail),
        "steps": steps,
        "hints": hints,
        "internal_token": verdict.as_ref().ok(),
    })
}

fn print(steps: &[Step], verdict: &Verdict, hints: &[String]) {
    let line = |label: &str, text: &str| report(format!("{label:<9} {}", printable(text)));
    for Step { stage, text, check } in steps {
        match check {
            Some(check) => {
                let outcome = if check.passed { "ok  " } else { "FAIL" };
                line(
                    stage,
                    &format!(
                        "{outcome} {text}: expected {}, found {}",
                        check.expected, check.found
                    ),
                );
            }
            None => line(stage, text),
        }
    }
    for (name, value) in verdict.iter().flatten().flatten() {
        line("", &format!("{name}: {value}"));
    }
    match verdict {
        Ok(_) => report("\nAllowed."),
        Err(Refusal { code, detail, .. }) => {
            report(format!("\nRefused with {} {}: {detail}.", code.status().as_u16(), code.name()))
        }
    }
    hints.iter().for_each(|hint| report(format!("hint: {}", printable(hint))));
}
