//! `claimgate check`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use futures_util::StreamExt;
use serde::Serialize;

use super::{Outcome, Result, report};
use crate::base::limits;
use crate::config::Config;
use crate::grant::GrantRegistry;
use crate::grant::store::{self, Access};
use crate::login::{RelyingParty, callback_path};
use crate::mint::KeyringStore;
use crate::tenant::keys::{KeySet, SkippedKey};
use crate::tenant::{TenantDirectory, TenantSettings};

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
    warnings: Vec<String>,
    errors: Vec<String>,
    key_sets: Vec<KeyReport>,
    redirect_uris: BTreeMap<String, String>,
}

#[derive(Serialize)]
struct KeyReport {
    tenant: String,
    source: String,
    usable: Vec<UsableKey>,
    skipped: Vec<SkippedKey>,
    error: Option<String>,
}

#[derive(Serialize)]
struct UsableKey {
    kid: Option<String>,
    algorithms: Vec<&'static str>,
    thumbprint: String,
}

pub async fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let mut found = Report {
        ok: true,
        tenants: config.tenants.len(),
        upstreams: config.upstreams.len(),
        routes: config.routes.len(),
        policies: config.policy_count,
        warnings: config.warnings.iter().map(ToString::to_string).collect(),
        errors: Vec::new(),
        key_sets: Vec::new(),
        redirect_uris: BTreeMap::new(),
    };
    let directory = TenantDirectory::new(&config.tenants, None, None);
    found.check_keys(&directory, arguments.offline).await;
    if !arguments.offline {
        for party in RelyingParty::all(&config.tenants, &config.logins, &directory) {
            let path = callback_path(party.name(), party.needs_own_callback().await);
            found.redirect_uris.insert(
                party.name().to_owned(),
                config.public_url().origin().ascii_serialization() + &path,
            );
        }
        found.check_store(&config).await;
    }
    if arguments.strict && !found.warnings.is_empty() {
        found
            .errors
            .push(format!("--strict takes no warnings, and there are {}", found.warnings.len()));
    }
    found.ok = found.errors.is_empty() && found.key_sets.iter().all(|keys| keys.error.is_none());
    if arguments.json {
        report(format_args!("{:#}", serde_json::json!(found)));
    } else {
        found.print(settings);
    }
    Ok(Outcome::of(found.ok))
}

impl Report {
    async fn check_keys(&mut self, directory: &TenantDirectory, offline: bool) {
        let mut sets: BTreeMap<(String, String), (&TenantSettings, &Arc<KeySet>)> = BTreeMap::new();
        for known in directory.candidates() {
            sets.insert(
                (known.tenant.name.clone(), known.keys.source.origin.to_string()),
                (&known.tenant.settings, &known.keys),
            );
        }
        for template in directory.open_templates() {
            let name = format!("{}.*", template.table.name);
            match template.shared_keys() {
                Some(keys) => drop(
                    sets.insert((name, keys.source.origin.to_string()), (&template.table, keys)),
                ),
                None => self
                    .warnings
                    .push(format!("{name} admits any value, so its keys were not checked")),
            }
        }
        sets.retain(|_, (_, keys)| !offline || keys.source.origin.url().is_none());
        let due =
            sets.values().map(|(_, keys)| Arc::clone(keys)).filter(|keys| keys.claim_refresh(0));
        futures_util::stream::iter(due)
            .for_each_concurrent(limits::BACKGROUND_KEY_FETCHES, KeySet::refresh)
            .await;

        for ((tenant, source), (settings, keys)) in sets {
            let state = keys.state();
            let published = state
                .metadata
                .as_ref()
                .and_then(|metadata| metadata.access_token_issuer.as_deref());
            if let Some(issuer) = published
                .filter(|found| !settings.issuers.iter().any(|(ours, _)| ours.admits(found)))
            {
                self.warnings.push(format!(
                    "{tenant}'s access tokens have the issuer {issuer:?}; add it to `issuer`"
                ));
            }
            let usable = state.keys.usable.iter().map(|key| UsableKey {
                kid: key.label.id.clone(),
                algorithms: key.algorithm_names(),
                thumbprint: key.label.thumbprint.clone(),
            });
            // A provider of opaque tokens need not have keys.
            let lacks_keys = state.keys.usable.is_empty() && settings.introspection.is_none();
            let error = state
                .failure
                .as_ref()
                .map(ToString::to_string)
                .or(lacks_keys.then(|| "it has no usable key".into()));
            self.key_sets.push(KeyReport {
                tenant,
                source,
                usable: usable.collect(),
                skipped: state.keys.skipped.clone(),
                error,
            });
        }
    }

    async fn check_store(&mut self, config: &Config) {
        let review = async {
            let registry = GrantRegistry::open(&config.store, Access::ReadOnly).await?;
            KeyringStore::of(&config.store, &registry.records).read().await?;
            store::review(&config.store.location).await
        };
        match review.await {
            Ok(warnings) => self.warnings.extend(warnings),
            Err(error) => self.errors.push(error.to_string()),
        }
    }

    fn print(&self, settings: &Path) {
        let Self { tenants, upstreams, routes, policies, .. } = self;
        report(format!(
            "{} loads. Tenants: {tenants}, upstreams: {upstreams}, routes: {routes}, policies: {policies}.",
            settings.display()
        ));
        let name =
            |kid: &Option<String>| kid.as_ref().map_or("(no kid)".into(), |kid| format!("{kid:?}"));
        for keys in &self.key_sets {
            report(format!("\n{}: {}", keys.tenant, keys.source));
            keys.usable.iter().for_each(|key| {
                report(format!("  usable   {}  {}", name(&key.kid), key.algorithms.join(" ")))
            });
            keys.skipped
                .iter()
                .for_each(|key| report(format!("  skipped  {}  {}", name(&key.kid), key.reason)));
            keys.error.iter().for_each(|error| report(format!("  error    {error}")));
        }
        self.redirect_uris.iter().for_each(|(tenant, uri)| {
            report(format!("\n{tenant}: register the redirect URI {uri}"))
        });
        self.warnings.iter().for_each(|warning| report(format!("\nwarning: {warning}")));
        self.errors.iter().for_each(|error| report(format!("\nerror: {error}")));
    }
}
