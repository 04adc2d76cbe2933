//! Fetches each tenant's keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::StreamExt;
use http::StatusCode;
use serde::Serialize;

use super::findings::Findings;
use crate::base::limits;
use crate::base::provider_client::ProviderError;
use crate::cli::report;
use crate::tenant::keys::{Endpoint, KeySet, SkippedKey};
use crate::tenant::{TenantDirectory, TenantSettings};

const NO_USABLE_KEY: &str = "it has no usable key. If the provider signs with HS256, it publishes none: set `secret`, or have it sign with a key pair";

/// What one source of a tenant's keys has.
#[derive(Serialize)]
pub struct KeyReport {
    tenant: String,
    source: String,
    usable: Vec<UsableKey>,
    skipped: Vec<SkippedKey>,
    pub error: Option<String>,
}

#[derive(Serialize)]
struct UsableKey {
    kid: Option<String>,
    algorithms: Vec<&'static str>,
    thumbprint: String,
}

pub async fn review(
    directory: &TenantDirectory,
    offline: bool,
    findings: &mut Findings,
) -> Vec<KeyReport> {
    let mut sets: BTreeMap<(String, String), (&TenantSettings, &Arc<KeySet>)> = BTreeMap::new();
    for known in directory.candidates() {
        let source = known.keys.source.origin.to_string();
        sets.insert((known.tenant.name.clone(), source), (&known.tenant.settings, &known.keys));
    }
    for template in directory.open_templates() {
        let name = format!("{}.*", template.table.name);
        let Some(keys) = template.shared_keys() else {
            findings
                .warnings
                .push(format!("{name} admits any value, so its keys were not checked"));
            continue;
        };
        sets.insert((name, keys.source.origin.to_string()), (&template.table, keys));
    }
    sets.retain(|_, (_, keys)| !offline || keys.source.origin.url().is_none());
    let due = sets.values().map(|(_, keys)| Arc::clone(keys)).filter(|keys| keys.claim_refresh(0));
    futures_util::stream::iter(due)
        .for_each_concurrent(limits::BACKGROUND_KEY_FETCHES, KeySet::refresh)
        .await;

    let mut reports = Vec::new();
    for ((tenant, source), (settings, keys)) in sets {
        findings.warnings.extend(other_issuer_warning(&tenant, settings, keys));
        reports.push(KeyReport::of(tenant, source, settings, keys));
    }
    reports
}

fn other_issuer_warning(tenant: &str, settings: &TenantSettings, keys: &KeySet) -> Option<String> {
    let issuer = keys.state().metadata.as_ref()?.access_token_issuer.clone()?;
    let is_known = settings.issuers.iter().any(|(ours, _)| ours.admits(&issuer));
    (!is_known)
        .then(|| format!("{tenant}'s access tokens have the issuer {issuer:?}; add it to `issuer`"))
}

fn mend_for(error: &ProviderError, keys: &KeySet) -> Option<String> {
    let discovery = keys.source.origin.discovery().filter(|found| found.jwks_url.is_none())?;
    match &keys.state().metadata {
        Some(metadata) => {
            let inner = discovery.inner_url(metadata.url_of(Endpoint::Keys)?)?;
            Some(format!("To fetch the keys from where the document is, set `jwks_url = {inner:?}`"))
        }
        None if error.is_unreachable => Some(
            "If the gateway reaches the provider at another URL, as inside Docker, keep `issuer` and set `discovery_url` to the document there".into(),
        ),
        None if error.status == Some(StatusCode::NOT_FOUND) => {
            Some("Check `issuer`. If the document is elsewhere, set `discovery_url`; if there is none, `jwks_url`".into())
        }
        None => None,
    }
}

impl KeyReport {
    fn of(tenant: String, source: String, settings: &TenantSettings, keys: &KeySet) -> Self {
        let state = keys.state();
        let usable = state.keys.usable.iter().map(|key| UsableKey {
            kid: key.label.id.clone(),
            algorithms: key.algorithm_names(),
            thumbprint: key.label.thumbprint.clone(),
        });
        let failure = state.failure.as_ref().map(|error| match mend_for(error, keys) {
            Some(mend) => format!("{error}. {mend}"),
            None => error.to_string(),
        });
        // A provider of opaque tokens need not have keys.
        let lacks_keys = state.keys.usable.is_empty() && settings.introspection.is_none();
        let error = failure.or(lacks_keys.then(|| NO_USABLE_KEY.into()));
        Self {
            tenant,
            source,
            usable: usable.collect(),
            skipped: state.keys.skipped.clone(),
            error,
        }
    }

    pub fn print(&self) {
        let name =
            |kid: &Option<String>| kid.as_ref().map_or("(no kid)".into(), |kid| format!("{kid:?}"));
        report(format!("\n{}: {}", self.tenant, self.source));
        for key in &self.usable {
            report(format!("  usable   {}  {}", name(&key.kid), key.algorithms.join(" ")));
        }
        for key in &self.skipped {
            report(format!("  skipped  {}  {}", name(&key.kid), key.reason));
        }
        if let Some(error) = &self.error {
            report(format!("  error    {error}"));
        }
    }
}
