//! The first page: this replica's traffic, store, keys and settings.

use maud::{Markup, html};

use super::layout::{Page, Tone, badge, number, prose, relative, verbatim};
use super::visit::Visit;
use super::{charts, refusals, tenants};
use crate::base::clock;
use crate::config::Config;
use crate::files::diagnostic::Diagnostic;
use crate::refusal::Refusal;
use crate::server::state::LastLoad;
use crate::sync::locks::lock;

const WARNINGS_SHOWN: usize = 20;
const REFUSALS_SHOWN: usize = 5;

pub fn show(visit: &Visit) -> Result<Page, Refusal> {
    let (shared, periods) = (&visit.shared, visit.shared.history.periods());
    let load = lock(&shared.last_load).clone();
    let latest = shared.recent_refusals.newest_first();
    let content = html! {
        p #stale .note.warning role="status" hidden { "This replica does not answer. What follows is out of date." }
        div #live {
            p.lead {
                "This replica only: " (verbatim(&shared.address.to_string()))
                @if let Some(host) = host_name() { " on " (verbatim(&host)) }
                ", version " (env!("CARGO_PKG_VERSION")) ", started " (relative(shared.started_at))
                ". The page updates itself."
            }
            div.columns.charts {
                section.card {
                    h2 { "Requests" small { "last 15 minutes, by the gateway's decision" } }
                    (charts::requests(&periods))
                }
                section.card {
                    h2 { "Latency" small { "estimated, with the backend's time" } }
                    (charts::latency(&periods))
                }
            }
            div.columns.thirds { (store(visit)) (keys(visit)) (settings(&visit.gate.config, &load)) }
            (warnings(&visit.gate.config.warnings, &load))
            section.card {
                h2 { "Latest refusals" a href="/console/refusals" { "See all" } }
                (refusals::table(&latest[..latest.len().min(REFUSALS_SHOWN)], "Nothing has been refused."))
            }
        }
    };
    Ok(Page::new("Overview", content))
}

fn store(visit: &Visit) -> Markup {
    let (registry, now) = (&visit.gate.registry, clock::now());
    let lag = registry.lag(now);
    let (tone, state) = match lag {
        _ if !registry.revocations.are_current(now) => (Tone::Bad, "Out of reach: callers get 503"),
        _ if registry.revocations.are_catching_up() => (Tone::Warning, "Catching up"),
        ..=2 => (Tone::Good, "Current"),
        _ => (Tone::Warning, "Behind"),
    };
    html! {
        section.card {
            h2 { "Store" (badge(tone, state)) }
            dl {
                dt { "Place" } dd { (verbatim(&visit.shared.restart_only.store.location.to_string())) }
                dt { "Revocations" } dd { (number(registry.revocations.count() as u64)) }
                dt { "Revocation lag" } dd { (lag) " s" }
            }
        }
    }
}

fn keys(visit: &Visit) -> Markup {
    let rows = tenants::rows(&visit.gate);
    let in_trouble = rows.iter().filter(|row| row.tone < Tone::Good).count();
    let worst = rows.iter().map(|row| row.tone).min().unwrap_or(Tone::Good);
    let oldest = rows.iter().filter_map(|row| row.keys.as_ref()?.fetched_at).min();
    html! {
        section.card {
            h2 { "Keys" @if in_trouble == 0 { (badge(Tone::Good, "Loaded")) } @else { (badge(worst, "Need a look")) } }
            dl {
                dt { "Issuers" } dd { a href="/console/tenants" { (number(rows.len() as u64)) " trusted" } }
                dt { "In trouble" } dd { (number(in_trouble as u64)) }
                dt { "Oldest fetch" } dd { @if let Some(oldest) = oldest { (relative(oldest)) } @else { "none" } }
            }
        }
    }
}

fn settings(config: &Config, load: &LastLoad) -> Markup {
    let (tone, state) = if load.fault.is_some() {
        (Tone::Bad, "Reload failed")
    } else if !load.needs_restart.is_empty() {
        (Tone::Warning, "Restart needed")
    } else {
        (Tone::Good, "In force")
    };
    html! {
        section.card {
            h2 { "Settings" (badge(tone, state)) }
            dl {
                dt { "Last reload" }
                dd {
                    @if let Some((time, _)) = &load.fault { "failed " (relative(*time)) }
                    @else if let Some(time) = load.reloaded_at { (relative(time)) }
                    @else { "none since the start" }
                }
                dt { "Routes" }
                dd { a href="/console/routes" { (number(config.routes.len() as u64)) " in force" } }
                dt { "Warnings" } dd { (number(config.warnings.len() as u64)) }
            }
        }
    }
}

fn warnings(warnings: &[Diagnostic], load: &LastLoad) -> Markup {
    html! {
        @if let Some((time, fault)) = &load.fault {
            p.note.bad { "The reload " (relative(*time)) " failed, so the earlier settings stay in force." br; (prose(fault)) }
        }
        @if !load.needs_restart.is_empty() {
            p.note.warning { "These changes need a restart: " (verbatim(&load.needs_restart.join(", "))) }
        }
        @for warning in warnings.iter().take(WARNINGS_SHOWN) { p.note.warning { (prose(&warning.to_string())) } }
        @if warnings.len() > WARNINGS_SHOWN {
            p.note.warning { code { "claimgate check" } " lists " (warnings.len() - WARNINGS_SHOWN) " more warnings." }
        }
    }
}

fn host_name() -> Option<String> {
    let name =
        std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
    Some(name.ok()?.trim().to_owned())
}
