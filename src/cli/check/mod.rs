//! `claimgate check`.

mod findings;
mod keys;
mod provider;
mod registration;
mod signals;

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;

use self::findings::Findings;
use self::keys::KeyReport;
use self::registration::Registration;
use super::{Outcome, Result, report};
use crate::config::Config;
use crate::grant::GrantRegistry;
use crate::grant::store::{self, Access};
use crate::login::RelyingParty;
use crate::mint::KeyringStore;
use crate::tenant::TenantDirectory;

/// The arguments of `claimgate check`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Do not reach providers or the store
    #[arg(long)]
    offline: bool,
    /// Exit with 1 on any warning, as a deployment pipeline should
    #[arg(long)]
    strict: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    ok: bool,
    tenants: usize,
    upstreams: usize,
    routes: usize,
    policies: usize,
    #[serde(flatten)]
    findings: Findings,
    key_sets: Vec<KeyReport>,
    /// Each tenant's first. `register` has them all.
    redirect_uris: BTreeMap<String, String>,
    register: Vec<Registration>,
}

pub async fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let directory = TenantDirectory::new(&config.tenants, None, None);
    let warnings = config.warnings.iter().map(ToString::to_string).collect();
    let mut findings = Findings { warnings, ..Findings::default() };
    let key_sets = keys::review(&directory, arguments.offline, &mut findings).await;
    let mut register = Vec::new();
    if !arguments.offline {
        review_providers(&config, &directory, &mut findings).await;
        for party in RelyingParty::all(&config.tenants, &config.logins, &directory) {
            register.push(Registration::of(&party, &config).await);
        }
        signals::review(&config, &mut findings).await;
        review_store(&config, &mut findings).await;
    }
    if arguments.strict && !findings.warnings.is_empty() {
        findings
            .errors
            .push(format!("--strict takes no warnings, and there are {}", findings.warnings.len()));
    }
    let first_uri =
        |uris: &Registration| Some((uris.tenant.clone(), uris.redirect_uris.first()?.clone()));
    let found = Report {
        ok: findings.errors.is_empty() && key_sets.iter().all(|keys| keys.error.is_none()),
        tenants: config.tenants.len(),
        upstreams: config.upstreams.len(),
        routes: config.routes.len(),
        policies: config.policy_count,
        redirect_uris: register.iter().filter_map(first_uri).collect(),
        findings,
        key_sets,
        register,
    };
    if arguments.json {
        report(format_args!("{:#}", serde_json::json!(found)));
    } else {
        found.print(settings);
    }
    Ok(Outcome::of(found.ok))
}

async fn review_providers(config: &Config, directory: &TenantDirectory, findings: &mut Findings) {
    for table in &config.tenants {
        let login = config.logins.get(&table.name).map(AsRef::as_ref);
        if login.is_none() && table.introspection.is_none() && table.graph.is_none() {
            continue;
        }
        for tenant in directory.named_tenants(table) {
            provider::review(&tenant, login, findings).await;
        }
    }
}

async fn review_store(config: &Config, findings: &mut Findings) {
    let review = async {
        let registry = GrantRegistry::open(&config.store, Access::ReadOnly).await?;
        KeyringStore::of(&config.store, &registry.records).read().await?;
        store::review(&config.store.location).await
    };
    match review.await {
        Ok(warnings) => findings.warnings.extend(warnings),
        Err(error) => findings.errors.push(error.to_string()),
    }
}

impl Report {
    fn print(&self, settings: &Path) {
        let Self { tenants, upstreams, routes, policies, findings, .. } = self;
        report(format!(
            "{} loads. Tenants: {tenants}, upstreams: {upstreams}, routes: {routes}, policies: {policies}.",
            settings.display()
        ));
        self.key_sets.iter().for_each(KeyReport::print);
        self.register.iter().for_each(Registration::print);
        for (label, texts) in [
            ("note", &findings.notes),
            ("warning", &findings.warnings),
            ("error", &findings.errors),
        ] {
            texts.iter().for_each(|text| report(format!("\n{label}: {text}")));
        }
    }
}
