//! The routes in order of precedence, as `claimgate routes` prints them.

use maud::{Markup, html};

use super::layout::{Page, Tone, badge, prose, search_form, verbatim};
use super::paging::page_of;
use super::visit::{Visit, field};
use crate::explain::RouteSummary;
use crate::policy::Route;
use crate::refusal::Refusal;

pub fn show(visit: &Visit) -> Result<Page, Refusal> {
    let (config, query) = (&visit.gate.config, visit.query());
    let search = field(&query, "q")?;
    let wanted = search.to_lowercase();
    let matches = |route: &Route| {
        let texts = [&route.name, &route.pattern.written, &config.upstream_of(route).name];
        texts.into_iter().chain(&route.host).any(|text| text.to_lowercase().contains(&wanted))
    };
    let mut routes: Vec<_> = (1..).zip(config.route_table.by_precedence()).collect();
    routes.retain(|(_, route)| matches(route));
    let (shown, pages) = page_of(&routes, visit)?;
    let content = html! {
        p.lead { "In order of precedence: a request goes to the first route that takes its path, method and host." }
        (search_form("/routes", "Name, path, host or upstream", search))
        @if let Some(warning) = &config.ways_round.incomplete { p.note.warning { (prose(&warning.to_string())) } }
        @if shown.is_empty() { p.card.muted { "No route matches." } }
        @for (number, route) in shown { (draw(*number, &RouteSummary::of(config, route))) }
        (pages)
    };
    Ok(Page::new("Routes", content))
}

fn draw(number: usize, route: &RouteSummary<'_>) -> Markup {
    html! {
        section.card.route {
            h2 {
                span.rank { (number) } (route.name) (verbatim(&route.requests()))
                @if route.is_public { (badge(Tone::Plain, "Public")) }
                @if !route.ways_round.is_empty() { (badge(Tone::Warning, "Has a way round")) }
            }
            dl {
                (entry("Who gets in", &route.who))
                @if !route.policies.is_empty() {
                    dt { "Policies" }
                    dd {
                        @for policy in &route.policies { small { (policy.place) } pre { (policy.text) } }
                        @if route.more_policies > 0 { small { "and " (route.more_policies) " more" } }
                    }
                }
                (entry("Upstream", std::slice::from_ref(&route.upstream)))
                (entry("Limits", &route.limits))
                (entry("Near misses", &route.misses))
            }
            @for way in &route.ways_round { p.note.warning { (prose(way)) } }
        }
    }
}

fn entry(label: &str, lines: &[String]) -> Markup {
    html! { @if !lines.is_empty() { dt { (label) } dd { @for line in lines { div { (prose(line)) } } } } }
}
