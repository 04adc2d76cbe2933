//! The latest refusals, and one of them by its request id.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use http::StatusCode;
use maud::{Markup, html};

use super::charts::style_of;
use super::layout::{Page, prose, relative, url, verbatim};
use super::paging::page_of;
use super::visit::{Visit, field};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::config::Config;
use crate::explain::{mend_for, mend_for_login, who_gets_in};
use crate::gate::own_paths;
use crate::refusal::{Code, Refusal};
use crate::server::answer::pages::sentence;
use crate::server::telemetry::{KeptRefusal, OutcomeClass, was_clipped};
use crate::tenant::TenantSettings;

pub fn show(visit: &Visit) -> Result<Page, Refusal> {
    let query = visit.query();
    let (tenant, code) = (field(&query, "tenant")?, field(&query, "code")?);
    // A user's page has the code after the id, and people copy both.
    let id = field(&query, "id")?.split(' ').next().unwrap_or_default();
    let mut refusals = visit.shared.recent_refusals.newest_first();
    let mut codes: BTreeSet<_> = refusals.iter().map(|refusal| refusal.code.name()).collect();
    codes.extend(Some(code).filter(|code| !code.is_empty()));
    let is_wanted = |refusal: &KeptRefusal| {
        let of_tenant = |own: &str| own == tenant || TenantSettings::table_of(own) == tenant;
        (tenant.is_empty() || refusal.tenant.as_deref().is_some_and(of_tenant))
            && (code.is_empty() || refusal.code.name() == code)
    };
    let results = if id.is_empty() {
        refusals.retain(|refusal| is_wanted(refusal));
        let (shown, pages) = page_of(&refusals, visit)?;
        let directory = &visit.gate.directory;
        let is_known = tenant.is_empty()
            || directory.table(tenant).is_some()
            || directory.tenant_named(tenant).is_some();
        let if_none = if is_known {
            "None of the refusals that this replica keeps matches."
        } else {
            "There is no tenant of that name. A template's tenants are named NAME.VALUE."
        };
        html! { section.card { (table(shown, if_none)) } (pages) }
    } else {
        refusals
            .iter()
            .find(|refusal| refusal.request_id == id)
            .map_or_else(|| not_kept(id), |found| one(&visit.gate.config, found))
    };
    let content = html! {
        p.lead { "The latest on this replica, up to " (limits::REFUSALS_KEPT) " of each code. A user's error page shows their request id." }
        form.filters action="/console/refusals" role="search" {
            label.wide { "Request id" input name="id" spellcheck="false" autocomplete="off"; }
            label { "Tenant" input name="tenant" value=(tenant) spellcheck="false"; }
            label {
                "Code"
                select name="code" {
                    option value="" { "any" }
                    @for name in codes { option selected[name == code] { (name) } }
                }
            }
            button { "Search" }
        }
        (results)
    };
    Ok(Page::new("Refusals", content))
}

pub fn table(refusals: &[Arc<KeptRefusal>], if_none: &str) -> Markup {
    html! {
        @if refusals.is_empty() { p.muted { (if_none) } } @else {
            table {
                thead { tr { th { "When" } th { "Answer" } th { "Who" } th { "Request" } th { "Cause" } } }
                tbody {
                    @for refusal in refusals {
                        tr {
                            th scope="row" { a href=(url("/refusals", &[("id", &refusal.request_id)])) { (relative(time_of(refusal))) } }
                            td data-label="Answer" { (status(refusal.status, refusal.code)) }
                            td data-label="Who" { (who(refusal)) }
                            td data-label="Request" { (verbatim(&brief_request(refusal))) }
                            td data-label="Cause" { (prose(&refusal.detail)) }
                        }
                    }
                }
            }
        }
    }
}

pub fn status(sent: StatusCode, code: Code) -> Markup {
    html! { span.badge.(style_of(OutcomeClass::of(Some(code)))) { (sent.as_u16()) " " (code.name()) } }
}

fn one(config: &Config, refusal: &KeptRefusal) -> Markup {
    let KeptRefusal { request_id, code, detail, method, host, path, client, route, caller, .. } =
        refusal;
    let client = client.to_string();
    let is_login = path.starts_with("/_auth/callback");
    let mend = if is_login { mend_for_login(*code) } else { mend_for(*code) };
    let guard = route
        .as_deref()
        .and_then(|name| config.route_named(name))
        .filter(|_| *code == Code::Forbidden);
    let again = [("method", &**method), ("path", path), ("host", host), ("ip", &client)];
    html! {
        section.card {
            h2 { (status(refusal.status, *code)) span { (prose(&sentence(detail))) } }
            p.note { b { "What to do: " } (prose(mend)) }
            dl {
                @if let Some(evidence) = &refusal.evidence { dt { "Evidence" } dd { (verbatim(evidence)) } }
                dt { "Request id" } dd { (verbatim(request_id)) }
                dt { "When" } dd { (clock::rfc3339(time_of(refusal))) ", " (relative(time_of(refusal))) }
                dt { "Request" } dd { (verbatim(&format!("{method} {host}{path}"))) " from " (verbatim(&client)) }
                dt { "Route" }
                dd { @if let Some(route) = route { a href=(url("/routes", &[("q", route)])) { (route) } } @else { "none" } }
                @if let Some(guard) = guard { dt { "It admits" } dd { (prose(&who_gets_in(config, guard).join("\n"))) } }
                dt { "Who" } dd { (who(refusal)) }
                @if let Some(caller) = caller { dt { "Known as" } dd { (verbatim(caller)) } }
            }
            @if !own_paths::contain(path) { a.button href=(url("/explain", &again)) { "Explain this request with a token" } }
        }
    }
}

fn not_kept(id: &str) -> Markup {
    html! {
        p.note.warning {
            "This replica keeps no refusal with the id " (verbatim(id)) ". Another replica may have answered, "
            "or newer refusals have replaced it. The logs have the id as " code { "request_id" } "."
        }
    }
}

fn who(refusal: &KeptRefusal) -> Markup {
    html! {
        @match (&refusal.tenant, &refusal.subject) {
            // A link would lead to revoking a name that nobody has.
            (Some(tenant), Some(subject)) if was_clipped(subject) => (verbatim(&format!("{tenant}:{subject}"))),
            (Some(tenant), Some(subject)) => {
                a href=(url("/users", &[("tenant", tenant), ("user", subject)])) { (verbatim(&format!("{tenant}:{subject}"))) }
            }
            (Some(tenant), None) => {
                a href=(url("/tenants", &[("q", tenant)])) { (verbatim(tenant)) } small { "user not known" }
            }
            (None, _) => span.muted { "not known" },
        }
    }
}

fn brief_request(KeptRefusal { method, path, .. }: &KeptRefusal) -> String {
    const CHARACTERS: usize = 60;
    format!(
        "{method} {path:.CHARACTERS$}{}",
        if path.chars().count() > CHARACTERS { "…" } else { "" }
    )
}

fn time_of(refusal: &KeptRefusal) -> UnixTime {
    refusal.at.duration_since(UNIX_EPOCH).map_or(0, clock::seconds)
}
