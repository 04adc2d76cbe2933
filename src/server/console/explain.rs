//! `claimgate explain` as a page. The token comes in a POST's body, and goes into no answer.

use http::StatusCode;
use maud::{Markup, html};

use super::layout::{Page, Tone, alert, badge, prose, verbatim};
use super::refusals::status;
use super::visit::{Visit, field};
use crate::explain::{
    Explanation, Pasted, Question, Stage, StageReport, StageState, explain, mend_for, printable,
};
use crate::refusal::trace::Step;
use crate::refusal::{Code, Refusal};
use crate::server::answer::pages::sentence;
use crate::server::endpoints::form::Form;

pub fn show(visit: &Visit) -> Result<Page, Refusal> {
    page(visit, &visit.query(), &Markup::default())
}

pub async fn submit(visit: &Visit, form: &Form) -> Result<Page, Refusal> {
    match ask(visit, form).await {
        Ok(explanation) => page(visit, form, &result(&explanation)),
        Err(wrong) => {
            Ok(page(visit, form, &alert(&wrong.detail))?.with_status(StatusCode::BAD_REQUEST))
        }
    }
}

async fn ask(visit: &Visit, form: &Form) -> Result<Explanation, Refusal> {
    let given = |name| field(form, name).map(|value| Some(value).filter(|value| !value.is_empty()));
    let ip = given("ip")?.unwrap_or("127.0.0.1").parse();
    let question = Question {
        method: given("method")?.unwrap_or("GET"),
        path: form.required("path")?.trim(),
        host: given("host")?,
        ip: ip.map_err(|_| {
            Code::RequestInvalid.because("the caller's address is not an IP address")
        })?,
        token: Pasted::read(field(form, "token")?),
        dpop: given("dpop")?,
        assume_proof: given("assume_proof")?.is_some(),
    };
    explain(&visit.gate, question).await.map_err(|wrong| {
        Code::RequestInvalid
            .because(format!("what stands in `{}` is not {}", wrong.part, wrong.expected))
    })
}

fn page(visit: &Visit, form: &Form, result: &Markup) -> Result<Page, Refusal> {
    let (method, path) = (field(form, "method")?, field(form, "path")?);
    let (host, ip) = (field(form, "host")?, field(form, "ip")?);
    // A pasted URL may have a token in its query.
    let path = path.split(['?', '#']).next().unwrap_or_default();
    let content = html! {
        p.lead { "Runs one request through the pipeline, without calling the backend. The token is neither kept nor logged." }
        div.columns.explain {
            form #explain .card method="post" action="/console/explain" autocomplete="off" spellcheck="false" {
                label { "Token" textarea name="token" rows="7" placeholder="Leave it empty for an anonymous caller" {} }
                div.filters {
                    label.narrow { "Method" input name="method" value=(method) placeholder="GET"; }
                    label.wide { "Path or URL" input name="path" value=(path) placeholder="/orders/7" required; }
                }
                details open[!host.is_empty() || !ip.is_empty()] {
                    summary { "Host, address and bound tokens" }
                    label { "Host" input name="host" value=(host) placeholder=(visit.gate.config.default_host()); }
                    label { "Caller's address" input name="ip" value=(ip) placeholder="127.0.0.1"; }
                    label { "DPoP proof (" code { "--dpop" } ")" input name="dpop"; }
                    label.check {
                        input type="checkbox" name="assume_proof" checked[form.get("assume_proof")?.is_some()];
                        span { "Assume a good proof or certificate (" code { "--assume-proof" } ")" }
                    }
                }
                button.primary { "Explain" }
            }
            div #result aria-live="polite" { (result) }
        }
    };
    Ok(Page::new("Explain", content))
}

fn result(explanation: &Explanation) -> Markup {
    let Explanation { verdict, hints, .. } = explanation;
    let hints =
        html! { @for hint in hints { p.note.warning { b { "Hint: " } (prose(&sentence(hint))) } } };
    html! {
        section.card {
            @match verdict {
                Ok(_) => h2 { (badge(Tone::Good, "Allowed")) "The gateway would let this request through." },
                Err(refusal) => h2 { (status(refusal.code.status(), refusal.code)) span { (prose(&sentence(&refusal.detail))) } },
            }
            @if verdict.is_ok() { (hints) }
            ol.pipeline {
                @for report in explanation.stages() {
                    @let more = html! {
                        @match (verdict, report.state, report.stage) {
                            (Err(refusal), StageState::Refused, _) => {
                                (hints)
                                p.note { b { "What to do: " } (prose(mend_for(refusal.code))) }
                            }
                            (Ok(forwarded), _, Stage::Backend) => {
                                @for (name, value) in forwarded.internal_token.iter().flatten() {
                                    div { (verbatim(&format!("{name}: {value}"))) }
                                }
                            }
                            _ => {}
                        }
                    };
                    (stage(&report, &more))
                }
            }
        }
    }
}

fn stage(StageReport { stage, state, steps }: &StageReport<'_>, more: &Markup) -> Markup {
    let (tone, sign, word) = match state {
        StageState::Passed => (Tone::Good, "✓", "passed"),
        StageState::Refused => (Tone::Bad, "✕", "refused"),
        StageState::Ignored => (Tone::Warning, "!", "ignored"),
        StageState::Skipped => (Tone::Plain, "–", "skipped"),
        StageState::NotCalled => (Tone::Plain, "→", "not called"),
        StageState::NotReached => (Tone::Plain, "", "not reached"),
    };
    html! {
        li.(tone.class()) {
            span.sign aria-hidden="true" { (sign) }
            h3 { (title(*stage)) " " small { (word) } }
            div.steps { @for found in steps { (step(found)) } (more) }
        }
    }
}

fn step(Step { stage, text, check }: &Step) -> Markup {
    html! {
        @match check {
            Some(check) => div.error[!check.passed] {
                (verbatim(text)) @if !check.passed { " fails" }
                ": expected " (printable(&check.expected)) ", found " (printable(&check.found))
            },
            None => div { @if *stage == "revoked" { "revoked: " } (prose(text)) },
        }
    }
}

fn title(stage: Stage) -> &'static str {
    match stage {
        Stage::Route => "Route",
        Stage::Tenant => "Token and tenant",
        Stage::Signature => "Verification",
        Stage::Claims => "Claims",
        Stage::Identity => "Identity",
        Stage::Revocation => "Revocation",
        Stage::Proof => "Proof of possession",
        Stage::Policy => "Policy",
        Stage::RateLimits => "Rate limits",
        Stage::Backend => "Backend",
    }
}
