//! Each tenant's issuer and keys, those in trouble first.

use std::sync::Arc;

use maud::{Markup, html};

use super::layout::{Page, Tone, badge, prose, relative, search_form, url, verbatim};
use super::paging::page_of;
use super::visit::{Visit, field};
use crate::base::clock::{self, UnixTime};
use crate::gate::Gate;
use crate::refusal::Refusal;
use crate::tenant::Listed;
use crate::tenant::keys::KeySetState;

const KEYS_SHOWN: usize = 8;

/// A tenant under one spelling of its issuer, with how its keys stand.
pub struct Row {
    listed: Listed,
    pub keys: Option<Arc<KeySetState>>,
    pub tone: Tone,
    state: &'static str,
}

pub fn show(visit: &Visit) -> Result<Page, Refusal> {
    let query = visit.query();
    let search = field(&query, "q")?;
    let wanted = search.trim_end_matches('/').to_lowercase();
    let mut rows = rows(&visit.gate);
    rows.retain(|Row { listed, .. }| {
        [&listed.name, &listed.issuer].iter().any(|text| text.to_lowercase().contains(&wanted))
    });
    rows.sort_unstable_by(|one, other| one.order(search).cmp(&other.order(search)));
    let (shown, pages) = page_of(&rows, visit)?;
    let content = html! {
        p.lead { "A token's issuer picks its tenant. Those whose keys are in trouble come first." }
        (search_form("/tenants", "Name or issuer", search))
        section.card {
            @if shown.is_empty() { p.muted { "No tenant matches." } } @else {
                table {
                    thead { tr { th { "Tenant" } th { "Issuer" } th { "Keys" } th { "Last fetch" } } }
                    tbody { @for row in shown { (row.draw()) } }
                }
            }
        }
        (pages)
    };
    Ok(Page::new("Tenants", content))
}

pub fn rows(gate: &Gate) -> Vec<Row> {
    let now = clock::now();
    gate.directory.listing().map(|listed| Row::new(listed, now)).collect()
}

impl Row {
    fn new(listed: Listed, now: UnixTime) -> Self {
        let keys = listed.keys.as_ref().map(|keys| keys.state());
        let (tone, state) = match keys.as_deref() {
            None => (Tone::Plain, "Template"),
            Some(keys) if keys.tried_at.is_none() => (Tone::Warning, "Not fetched yet"),
            Some(keys) if !keys.keys.usable.is_empty() && now < keys.trusted_until => {
                match keys.failure {
                    Some(_) => (Tone::Warning, "Using earlier keys"),
                    None => (Tone::Good, "Loaded"),
                }
            }
            Some(keys) if listed.settings.introspection.is_some() => (
                if keys.failure.is_some() { Tone::Warning } else { Tone::Plain },
                "No key: opaque tokens only",
            ),
            Some(_) => (Tone::Bad, "No usable key"),
        };
        Self { listed, keys, tone, state }
    }

    fn order(&self, search: &str) -> impl Ord {
        (
            self.listed.name != search,
            self.tone.min(Tone::Good),
            &self.listed.name,
            &self.listed.issuer,
        )
    }

    fn draw(&self) -> Markup {
        let Listed { name, issuer, settings, keys: set } = &self.listed;
        html! {
            tr {
                th scope="row" {
                    (verbatim(name))
                    small { (settings.preset.name) " · " a href=(url("/refusals", &[("tenant", name.trim_end_matches(".*"))])) { "refusals" } }
                }
                td data-label="Issuer" {
                    (verbatim(issuer))
                    @if let Some(set) = set { small { "Keys from " (set.source.origin) } }
                }
                td data-label="Keys" { (badge(self.tone, self.state)) @if let Some(keys) = &self.keys { (key_list(keys)) } }
                td data-label="Last fetch" {
                    @if let Some(keys) = &self.keys { (last_fetch(keys)) }
                    @else { span.muted { "Each value is listed once a token of it has passed." } }
                }
            }
        }
    }
}

fn key_list(state: &KeySetState) -> Markup {
    let (usable, skipped) = (&state.keys.usable, &state.keys.skipped);
    let more = usable.len().saturating_sub(KEYS_SHOWN) + skipped.len().saturating_sub(KEYS_SHOWN);
    html! {
        @for key in usable.iter().take(KEYS_SHOWN) {
            small { (verbatim(key.label.id.as_deref().unwrap_or("no id"))) " " (key.algorithm_names().join(" ")) }
        }
        @for key in skipped.iter().take(KEYS_SHOWN) {
            small { (verbatim(key.kid.as_deref().unwrap_or("no id"))) " is skipped: " (prose(&key.reason)) }
        }
        @if more > 0 { small { "and " (more) " more" } }
    }
}

fn last_fetch(state: &KeySetState) -> Markup {
    html! {
        @match (state.tried_at, &state.failure) {
            (None, _) => "none",
            (Some(time), None) => (relative(time)),
            (Some(time), Some(failure)) => {
                "Failed " (relative(time))
                small.error { (prose(&failure.to_string())) }
                @if let Some(fetched_at) = state.fetched_at {
                    small { "The keys are from " (relative(fetched_at)) "; their end: " (relative(state.trusted_until)) "." }
                }
            }
        }
    }
}
