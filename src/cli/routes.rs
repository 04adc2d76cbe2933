//! `claimgate routes`.

use std::path::Path;

use serde_json::json;

use super::{Outcome, Result, report};
use crate::config::Config;
use crate::explain::RouteSummary;

/// The arguments of `claimgate routes`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let routes = config.route_table.by_precedence();
    let routes: Vec<_> = routes.iter().map(|route| RouteSummary::of(&config, route)).collect();
    if let Some(warning) = &config.ways_round.incomplete {
        eprintln!("warning: {warning}");
    }
    if arguments.json {
        report(format_args!("{:#}", json!({ "routes": routes })));
        return Ok(Outcome::Done);
    }
    for (number, route) in (1..).zip(&routes) {
        report(format!("{number}. {}: {}", route.name, route.requests()));
        print("who", &route.who);
        for policy in &route.policies {
            print("policy", &[format!("{}\n{}", policy.place, policy.text)]);
        }
        if route.more_policies > 0 {
            print("policy", &[format!("and {} more", route.more_policies)]);
        }
        print("upstream", std::slice::from_ref(&route.upstream));
        print("limits", &route.limits);
        print("misses", &route.misses);
        print("way round", &route.ways_round);
        report("");
    }
    report(format!("Routes: {}. A request goes to the first that takes it.", routes.len()));
    Ok(Outcome::Done)
}

fn print(label: &str, texts: &[String]) {
    let labels = std::iter::once(label).chain(std::iter::repeat(""));
    for (label, line) in labels.zip(texts.iter().flat_map(|text| text.lines())) {
        report(format!("   {label:<9}  {line}"));
    }
}
