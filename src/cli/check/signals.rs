//! Fetches each transmitter's keys, and says where it is to send.

use std::sync::Arc;

use super::findings::Findings;
use crate::config::Config;
use crate::tenant::keys::KeySet;

/// It does not poll, since that would take events from the gateways.
pub async fn review(config: &Config, findings: &mut Findings) {
    for table in &config.tenants {
        let Some(transmitter) = &table.signals else { continue };
        let (name, site) = (&table.name, config.public_url());
        findings.notes.push(format!(
            "{name}: Shared Signals are pushed to {site}_auth/signals/{name}, and Global Token Revocations to {site}_auth/global-token-revocation/{name}. One that names its user by email misses tokens that have none; `claims.email` says where to find it"
        ));
        if transmitter.poll.is_some() {
            findings.notes.push(format!("{name}: `signals.poll` was not tried, since a poll takes events; `claimgate_signal_polls_total` shows whether it works"));
        }
        let Some(fault) = fault_of(&transmitter.keys).await else { continue };
        let mend = "set `signals.jwks_url` or `signals.discovery_url`";
        match &transmitter.login_keys {
            Some(keys) if transmitter.poll.is_none() && fault_of(keys).await.is_none() => {
                findings.warnings.push(format!("{name}: only Global Token Revocation can be verified, and no Shared Signal: {fault}; {mend}"));
            }
            _ => {
                findings.errors.push(format!("{name}: no signal can be verified: {fault}; {mend}"))
            }
        }
    }
}

async fn fault_of(keys: &Arc<KeySet>) -> Option<String> {
    keys.clone().refresh().await;
    let state = keys.state();
    let lacks_keys =
        state.keys.usable.is_empty().then(|| "the transmitter has no usable key".to_owned());
    state.failure.as_ref().map(ToString::to_string).or(lacks_keys)
}
