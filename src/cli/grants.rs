//! `claimgate grants list`.

use std::path::Path;

use serde_json::json;

use super::{Outcome, Result, known_tenant, read_store, report, template};
use crate::base::clock::rfc3339;
use crate::config::Config;
use crate::grant::{Grant, GrantKind};
use crate::tenant::TenantSettings;

/// The subcommands of `claimgate grants`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// List the browser logins and exchanged tokens that are live
    List {
        /// Only this tenant's
        #[arg(long)]
        tenant: Option<String>,
        /// Only this user's
        #[arg(long, value_name = "SUBJECT", requires = "tenant")]
        user: Option<String>,
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(settings: &Path, Command::List { tenant, user, json }: &Command) -> Result {
    let config = Config::load(settings)?;
    let tenant = match tenant.as_deref() {
        Some(name) if user.is_none() && template(&config, name).is_some() => Some(name),
        name => name.map(|name| known_tenant(&config, name)).transpose()?,
    };
    let registry = read_store(&config).await?;
    let mut grants = match (tenant, user) {
        (Some(tenant), Some(user)) => registry.grants_of_user(tenant, user).await?,
        _ => registry.grants(None).await?,
    };
    grants.retain(|grant| {
        tenant.is_none_or(|name| {
            grant.tenant == name || TenantSettings::table_of(&grant.tenant) == name
        })
    });
    if *json {
        report(format_args!(
            "{:#}",
            json!({ "grants": grants.iter().map(Grant::summary).collect::<Vec<_>>() })
        ));
        return Ok(Outcome::Done);
    }
    for grant in &grants {
        let kind = if grant.kind == GrantKind::BrowserLogin { "login" } else { "token" };
        let (from, until) = (rfc3339(grant.created_at), rfc3339(grant.expires_at));
        report(format!(
            "{kind}  {from}  until {until}  {:?}  client {}  {}",
            grant.owner(),
            grant.client,
            grant.id
        ));
    }
    report(format!("Grants: {}.", grants.len()));
    Ok(Outcome::Done)
}
