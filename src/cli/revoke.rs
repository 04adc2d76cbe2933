//! `claimgate revoke`.

use std::path::Path;
use std::time::Duration;

use clap::ArgGroup;
use serde_json::json;

use super::{Failure, Outcome, Result, pasted, report};
use crate::base::clock;
use crate::base::issuer::gateway_issuer;
use crate::config::Config;
use crate::gate::{Gate, Owners, Revocable};
use crate::grant::store::Access;
use crate::grant::{Audit, GrantRegistry, Target};
use crate::mint::{KeyringStore, Minter, SigningKeys};
use crate::tenant::TenantFilter;

/// Time for running gateways to notice, so that a script's next request is refused.
const SPREADING_TIME: Duration = Duration::from_millis(150);

/// The arguments of `claimgate revoke`.
#[derive(clap::Args)]
#[command(group(ArgGroup::new("what").required(true)))]
pub struct Arguments {
    /// One access token or ID token, or - to read it from standard input
    #[arg(long, group = "what", allow_hyphen_values = true)]
    token: Option<String>,
    /// One grant, by the id that `claimgate grants list` shows
    #[arg(long, group = "what", value_name = "ID", allow_hyphen_values = true)]
    grant: Option<String>,
    /// One login at the provider, by its `sid`
    #[arg(
        long,
        group = "what",
        value_name = "SID", value_parser = name,
        requires = "tenant",
        allow_hyphen_values = true
    )]
    login: Option<String>,
    /// All that one user was issued until now: the subject, with or without "TENANT:" before it
    #[arg(long, group = "what", value_name = "SUBJECT", value_parser = name, requires = "tenant")]
    user: Option<String>,
    /// The tokens and logins that carry this email, in any letter case
    #[arg(long, group = "what", value_name = "ADDRESS", value_parser = name, requires = "tenant")]
    email: Option<String>,
    /// All that was issued to one client: the provider's with --tenant, or else one of [clients]
    #[arg(long, group = "what", value_name = "ID", value_parser = name)]
    client: Option<String>,
    /// All that the whole tenant, or every tenant of a template, was issued until now
    #[arg(long, group = "what", requires = "tenant")]
    all: bool,
    /// The tenant's name
    #[arg(long)]
    tenant: Option<String>,
    /// Why, for the audit line
    #[arg(long, default_value = "no reason given")]
    reason: String,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(settings: &Path, arguments: &Arguments) -> Result {
    let config = Config::load(settings)?;
    let template = arguments
        .tenant
        .as_deref()
        .filter(|_| arguments.all)
        .and_then(|name| super::template(&config, name));
    let tenant = arguments.tenant.as_deref().filter(|_| template.is_none());
    let tenant = tenant.map(|name| super::known_tenant(&config, name)).transpose()?;
    let token = arguments.token.as_deref().map(pasted::token).transpose()?;
    let (registry, store) = (
        GrantRegistry::open(&config.store, Access::Write).await?,
        config.store.location.to_string(),
    );
    if registry.is_unused() {
        eprintln!(
            "warning: no gateway is running on {store}; if one should be, it uses another store, which this does not reach"
        );
    }
    let who = format!(
        "command line ({})",
        std::env::var("SUDO_USER")
            .or_else(|_| std::env::var("USER"))
            .as_deref()
            .unwrap_or("unknown user")
    );
    let audit = Audit { who: &who, why: &arguments.reason };

    let ended = if let Some(token) = token {
        revoke_token(config, registry, &token, tenant, audit).await?
    } else if let Some(id) = &arguments.grant {
        let grant = registry
            .grant(id)
            .await?
            .ok_or(Failure::runtime(format!("there is no such grant in {store}")))?;
        registry.revoke_grant(&grant, audit).await?
    } else if let Some(table) = template {
        registry.revoke_table(table, audit).await?
    } else if let (Some(tenant), Some(user)) = (tenant, &arguments.user) {
        warn_of_other_tenant(&config, tenant, user);
        registry.revoke_user(tenant, user, audit).await?
    } else if let (Some(tenant), Some(email)) = (tenant, &arguments.email) {
        eprintln!("warning: a token that carries no email is not reached; `--user` reaches all");
        registry.revoke_all(Target::Email { tenant, email }, audit).await?
    } else {
        registry.revoke_all(target(&config, tenant, arguments)?, audit).await?
    };
    tokio::time::sleep(SPREADING_TIME).await;
    report(if arguments.json {
        json!({ "revoked": true, "deleted": ended, "store": store }).to_string()
    } else {
        format!("Revoked. Grants ended: {ended}.\nStored in {store}.")
    });
    Ok(Outcome::Done)
}

fn target<'a>(
    config: &Config,
    tenant: Option<&'a str>,
    arguments: &'a Arguments,
) -> Result<Target<'a>> {
    match (tenant, arguments.login.as_deref(), arguments.client.as_deref()) {
        (Some(tenant), Some(id), _) => Ok(Target::Login { tenant, id }),
        (Some(tenant), _, Some(client)) => Ok(Target::Client { tenant, client }),
        (Some(tenant), None, None) => Ok(Target::Tenant { tenant }),
        (None, _, Some(client)) if config.clients.contains_key(client) => {
            Ok(Target::GatewayClient { client })
        }
        (None, ..) => Err(Failure::Usage(
            "--client names none of [clients]; for a provider's client, add --tenant".into(),
        )),
    }
}

/// A subject may really start so, which is why this is no error.
fn warn_of_other_tenant(config: &Config, tenant: &str, user: &str) {
    let other = user.split_once(':').map(|(other, _)| other).filter(|other| *other != tenant);
    if let Some(other) = other.filter(|other| config.tenants.iter().any(|table| table.makes(other)))
    {
        eprintln!(
            "warning: {user:?} is revoked as a user of {tenant}; for the user of {other}, give --tenant {other}"
        );
    }
}

/// An empty variable in a script must not look like a revocation that worked.
fn name(argument: &str) -> std::result::Result<String, &'static str> {
    if argument.trim().is_empty() { Err("it is empty") } else { Ok(argument.to_owned()) }
}

/// The token is verified first, since that is how its tenant and its id are known.
async fn revoke_token(
    config: Config,
    registry: GrantRegistry,
    token: &str,
    tenant: Option<&str>,
    audit: Audit<'_>,
) -> Result<usize> {
    let keys =
        SigningKeys::read(KeyringStore::of(&config.store, &registry.records), config.mint.clone())
            .await?;
    let public_url = config.public_url();
    let minter = Minter { issuer: gateway_issuer(&public_url), keys: keys.into() };
    let gate = Gate::new(config, registry, public_url);
    let tenants = tenant.map(|name| TenantFilter::only(vec![name.into()])).unwrap_or_default();
    let refused = |refusal: crate::refusal::Refusal| {
        Failure::Runtime(format!(
            "nothing was revoked: {} ({})",
            refusal.detail,
            refusal.code.name()
        ))
    };
    let owners = Owners { tenants: &tenants, is_named: tenant.is_some() };
    let token = match gate.revocable(token, owners, clock::now(), &minter).await {
        Ok(Revocable::Invalid(refusal)) | Err(refusal) => return Err(refused(refusal)),
        // Whoever mistyped or cut short an opaque token would otherwise think that it is revoked.
        Ok(Revocable::Inactive(digest)) => {
            gate.revoke(&Revocable::Inactive(digest), audit).await.map_err(refused)?;
            return Err(Failure::runtime(
                "the provider says that the token is not active; if it should be, copy it again",
            ));
        }
        Ok(token) => token,
    };
    let ended = gate.revoke(&token, audit).await.map_err(refused)?;
    ended.ok_or(Failure::runtime("nothing was revoked: the proxy's internal tokens end with their source; revoke the user instead"))
}
