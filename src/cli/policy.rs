//! `claimgate policy test`.

use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;

use super::{Failure, Outcome, Result, report};
use crate::base::clock;
use crate::config::{Case, Config, read_cases};
use crate::files::text_file;
use crate::policy::{Allow, PolicyMemo};
use crate::refusal::Refusal;
use crate::refusal::trace::Trace;
use crate::tenant::Profile;

/// The subcommands of `claimgate policy`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the cases in policies/tests/*.toml; no keys or network are needed
    Test {
        /// Run these files instead
        files: Vec<PathBuf>,
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Serialize)]
struct Finding {
    name: String,
    place: String,
    passed: bool,
    expected: &'static str,
    found: &'static str,
    reasons: Vec<String>,
}

pub fn run(settings: &Path, Command::Test { files, json }: &Command) -> Result {
    let config = Config::load(settings)?;
    let folder = config.policy_folder.join("tests");
    let files = if files.is_empty() && folder.is_dir() {
        &text_file::list(&folder, "toml")?
    } else {
        files
    };
    if files.is_empty() {
        return Err(Failure::Usage(format!(
            "there are no *.toml files with cases in {}",
            folder.display()
        )));
    }
    let mut findings = Vec::new();
    for file in files {
        findings.extend(read_cases(file, &config)?.iter().map(|case| try_case(case, &config)));
    }
    let failed = findings.iter().filter(|finding| !finding.passed).count();
    let passed = findings.len() - failed;
    if *json {
        report(format_args!(
            "{:#}",
            json!({ "passed": passed, "failed": failed, "cases": findings })
        ));
    } else {
        findings.iter().for_each(Finding::print);
        report(format!("\n{passed} passed, {failed} failed"));
    }
    Ok(Outcome::of(failed == 0))
}

fn try_case(case: &Case, config: &Config) -> Finding {
    let mut trace = Trace::on();
    let refusal = decide(case, config, &mut trace).err();
    let steps = trace.into_steps().into_iter().filter(|step| step.check.is_none());
    let reasons = steps.map(|step| format!("{}: {}", step.stage, step.text));
    let code = refusal.as_ref().map(|refusal| refusal.code);
    Finding {
        name: case.name.clone(),
        place: case.place.to_string(),
        passed: case.expect.is_met_by(code),
        expected: case.expect.name(),
        found: code.map_or("allow", |code| code.name()),
        reasons: reasons.chain(refusal.map(|refusal| refusal.detail.into_owned())).collect(),
    }
}

/// The pipeline's own routing, mapping and decision, on claims that are taken as verified.
fn decide(case: &Case, config: &Config, trace: &mut Trace) -> std::result::Result<(), Refusal> {
    let path = case.path.split('?').next().unwrap_or_default();
    let routed =
        config.route_table.route(&case.method, &case.host, path).map_err(|none| none.refusal)?;
    let route = routed.route;
    trace.note("route", || route.name.clone());
    let profile = case
        .caller
        .as_ref()
        .map(|(tenant, claims)| Profile::read(tenant.clone(), claims, trace))
        .transpose()?;
    // A case that names no audience is taken to have the right one.
    if let (Some(profile), Some((tenant, claims))) = (&profile, &case.caller)
        && tenant.settings.rules.audience_claims.iter().any(|path| path.is_in(claims))
        && !matches!(route.allow, Allow::Anyone)
    {
        profile.check_audience(&config.forwarding(route).tokens.audiences)?;
    }
    if let (Some(profile), Some((_, claims))) = (&profile, &case.caller) {
        route.assurance.check(
            claims.get("cnf").is_some(),
            &profile.authentication,
            clock::now(),
            trace,
        )?;
    }
    routed.decide_each_reading(case.ip, |request| match &profile {
        Some(profile) => request.decide_for(profile, &PolicyMemo::default(), trace),
        None => request.decide_for_anonymous(trace),
    })
}

impl Finding {
    fn print(&self) {
        let Self { name, place, expected, found, .. } = self;
        if self.passed {
            return report(format!("ok    {name}"));
        }
        report(format!("FAIL  {name}\n      {place}: expected {expected}, found {found}"));
        self.reasons.iter().for_each(|reason| report(format!("      {reason}")));
    }
}
