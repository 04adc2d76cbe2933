//! `[tenants.NAME.signals]`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use url::Url;

use super::MINUTE;
use super::provider_access::{self, HTTP_HELP, ProviderAccess};
use super::reader::{Node, Result, Table};
use crate::base::limits;
use crate::tenant::issuer::IssuerPattern;
use crate::tenant::keys::{Discovery, KeyOrigin, KeySet, KeySource};
use crate::tenant::{Poll, PollCredential, TenantSettings, Transmitter};
use crate::token::{ENDING_EVENTS, Event, OPTIONAL_EVENTS};

const KEYS: &[&str] = &["audience", "issuer", "jwks_url", "discovery_url", "poll", "also"];
const USUAL_INTERVAL: Duration = Duration::from_secs(2);

pub fn read(
    node: &Node<'_>,
    tenant: &TenantSettings,
    access: &ProviderAccess,
) -> Result<Transmitter> {
    let table = node.table(KEYS)?;
    let audiences = table.required("audience", "\"https://api.example.com\"")?.strings()?;
    let issuers = match table.optional("issuer", Node::strings)? {
        Some(written) => written.iter().map(|issuer| IssuerPattern::new(issuer)).collect(),
        None => tenant.issuers.iter().map(|(issuer, _)| issuer.clone()).collect::<Vec<_>>(),
    };
    if issuers.iter().any(IssuerPattern::is_template) {
        return Err(node
            .fault("cannot have `{tenant}` in its issuer")
            .help("name the one that sends the signals"));
    }
    let key_set = |source| Arc::new(KeySet::new(source, tenant.key_policy, None));
    let source = |origin| KeySource {
        origin,
        client: access.client.clone(),
        fetch_token: None,
        allow_http: access.allow_http,
    };
    let discovered = |url| {
        source(KeyOrigin::Discovery(Discovery { url, issuers: issuers.clone(), jwks_url: None }))
    };
    let keys = match table.optional("jwks_url", |url| access.url(url))? {
        Some(url) => source(KeyOrigin::JwksUrl(url.into())),
        None => discovered(document_url(&table, &issuers, tenant, access)?.into()),
    };
    let tenants_own = tenant.issuers.iter().find(|(issuer, _)| issuers.contains(issuer));
    let fetchable = issuers.iter().find(|issuer| access.check(issuer.as_str()).is_ok());
    let login_keys = match tenants_own {
        Some((_, source)) => Some(source.clone()),
        None => fetchable.map(|issuer| discovered(Discovery::url_for(issuer))),
    };
    Ok(Transmitter {
        audiences,
        keys: key_set(keys),
        login_keys: login_keys.map(key_set),
        also: table
            .optional("also", |node| node.items().iter().map(event_name).collect())?
            .unwrap_or_default(),
        poll: table.optional("poll", |node| poll(node, access))?,
        waiting: Semaphore::new(limits::SIGNALS_AWAITING_KEYS),
        issuers,
    })
}

/// The well-known part goes between the issuer's host and its path.
fn document_url(
    table: &Table<'_>,
    issuers: &[IssuerPattern],
    tenant: &TenantSettings,
    access: &ProviderAccess,
) -> Result<Url> {
    if let Some(url) = table.get("discovery_url") {
        return access.url(url);
    }
    let mut url =
        issuers.iter().find_map(|issuer| access.check(issuer.as_str()).ok()).ok_or_else(|| {
            table
                .node
                .fault("has an issuer whose keys cannot be discovered")
                .help(format!("set `jwks_url`; {HTTP_HELP}"))
        })?;
    url.set_path(&format!(
        "/.well-known/{}{}",
        tenant.preset.signals_document,
        url.path().trim_end_matches('/')
    ));
    Ok(url)
}

fn event_name(node: &Node<'_>) -> Result<String> {
    let written = node.text()?;
    if written.contains(':')
        || OPTIONAL_EVENTS.iter().chain(&ENDING_EVENTS).any(|known| *known == written)
    {
        return Ok(Event::name_of(written).to_owned());
    }
    Err(node
        .fault(format!("has {written:?}, which is neither an event's name nor its URI"))
        .suggest(written, OPTIONAL_EVENTS))
}

fn poll(node: &Node<'_>, access: &ProviderAccess) -> Result<Poll> {
    let table = provider_access::client_table(
        node,
        &["url", "token", "interval", "token_url", "scopes", "params"],
    )?;
    let url = access.url(table.required("url", "\"https://...\"")?)?;
    let credential = match (table.get("token"), table.get("client_id")) {
        (Some(token), None) => PollCredential::Token(token.secret()?),
        (None, Some(_)) => PollCredential::Client(access.client_token(&table)?),
        _ => {
            return Err(node.fault("needs one of `token` and `client_id`").help(
                "give the stream's bearer token, or a client with its secret and `token_url`",
            ));
        }
    };
    let interval = table.optional("interval", |node| node.duration(1..=10 * MINUTE))?;
    Ok(Poll { url, credential, interval: interval.unwrap_or(USUAL_INTERVAL) })
}
