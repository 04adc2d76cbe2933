//! `claimgate explain`.

use std::net::IpAddr;
use std::path::Path;

use serde_json::{Value, json};

use super::{Failure, Outcome, Result, pasted, read_store, report};
use crate::config::Config;
use crate::explain::{Explanation, Question, explain, printable};
use crate::gate::Gate;
use crate::refusal::Refusal;
use crate::refusal::trace::Step;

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

pub async fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let question = Question {
        method: &arguments.method,
        path: &arguments.path,
        host: arguments.host.as_deref(),
        ip: arguments.ip,
        token: arguments.token.as_deref().map(pasted::read).transpose()?,
        dpop: arguments.dpop.as_deref(),
        assume_proof: arguments.assume_proof,
    };
    let (registry, public_url) = (read_store(&config).await?, config.public_url());
    let mut explanation = explain(&Gate::new(config, registry, public_url), question)
        .await
        .map_err(|wrong| Failure::Usage(format!("--{} is not {}", wrong.part, wrong.expected)))?;
    for step in explanation.steps.iter_mut().filter(|step| step.stage == "rate limit") {
        step.text += "; only the running gateway and its console know how many are left";
    }
    if arguments.json {
        report(format_args!("{:#}", as_json(&explanation)));
    } else {
        print(&explanation);
    }
    Ok(Outcome::of(explanation.verdict.is_ok()))
}

fn as_json(Explanation { steps, verdict, hints }: &Explanation) -> Value {
    let refusal = verdict.as_ref().err();
    json!({
        "allowed": verdict.is_ok(),
        "status": refusal.map(|refusal| refusal.code.status().as_u16()),
        "code": refusal.map(|refusal| refusal.code.name()),
        "detail": refusal.map(|refusal| &refusal.detail),
        "steps": steps,
        "hints": hints,
        "internal_token": verdict.as_ref().ok().map(|forwarded| &forwarded.internal_token),
    })
}

fn print(Explanation { steps, verdict, hints }: &Explanation) {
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
    for (name, value) in verdict.iter().flat_map(|forwarded| &forwarded.internal_token).flatten() {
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
