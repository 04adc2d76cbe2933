//! `[tenants.NAME]`: a preset's defaults under the tenant's own settings.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::issuers::{self, Issuers};
use super::login::{self, TokenPlaces};
use super::overlaps::Overlaps;
use super::provider_access::{AssertionStyle, ProviderAccess, unnamed_key_warning};
use super::reader::{Node, Result, Table};
use super::{DAY, HOUR, MINUTE, ServerSettings, claim_rules, claims, key_sources, signals};
use crate::base::issuer::gateway_issuer;
use crate::base::provider_client::ProviderClient;
use crate::files::diagnostic::Diagnostic;
use crate::login::LoginSettings;
use crate::tenant::keys::{KeyOrigin, KeyPolicy};
use crate::tenant::preset::{GENERIC, PRESETS, Preset};
use crate::tenant::{Allowed, Dpop, RevokeBy, TenantSettings};
use crate::token::ClaimRules;

const KEYS: &[&str] = &[
    "provider",
    "issuer",
    "allowed",
    "audience",
    "clock_skew",
    "require",
    "claims",
    "attributes",
    "roles",
    "discovery_url",
    "jwks_url",
    "jwks_file",
    "public_key_file",
    "secret",
    "secret_encoding",
    "ca_file",
    "fetch_token",
    "allow_http",
    "key_refresh_min",
    "key_refresh_max",
    "key_max_age",
    "graph",
    "introspection",
    "login",
    "token_header",
    "token_cookie",
    "id_token_audience",
    "max_token_lifetime",
    "advertise",
    "dpop",
    "dpop_nonce",
    "revoke_by",
    "signals",
];

/// All `[tenants]` tables, read and checked against each other.
pub struct Tenants {
    pub all: Vec<Arc<TenantSettings>>,
    pub attributes: BTreeSet<String>,
    pub logins: HashMap<String, Arc<LoginSettings>>,
    pub token_places: TokenPlaces,
    pub default_client: Arc<ProviderClient>,
    by_name: HashMap<String, Arc<TenantSettings>>,
}

pub fn read(
    root: &Table<'_>,
    server: &ServerSettings,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Tenants> {
    let default_client = Arc::default();
    let own_issuer = gateway_issuer(server.public_url(server.listen));
    let (mut all, mut overlaps) = (Vec::new(), Overlaps::default());
    let (mut logins, mut token_places) = (HashMap::new(), TokenPlaces::default());
    for node in root.named("tenants")? {
        let table = node.table(KEYS)?;
        let preset = table.optional("provider", preset)?.unwrap_or(&GENERIC);
        let issuers = issuers::read(&table, preset)?;
        if let Some(own) =
            issuers.spellings.iter().find(|spelling| spelling.pattern.admits(&own_issuer))
        {
            return Err(own
                .node
                .fault("is this gateway's own issuer")
                .help("internal tokens are for backends; name the provider here"));
        }
        let rules = claim_rules::read(&table, preset, warnings)?;
        overlaps.add(node.key, &issuers, &rules)?;
        let (tenant, login) = tenant(&table, preset, issuers, rules, &default_client, warnings)?;
        let tenant = Arc::new(tenant);
        token_places.add(&table, &tenant)?;
        logins.extend(login.map(|login| (tenant.name.clone(), Arc::new(login))));
        all.push(tenant);
    }
    Ok(Tenants {
        attributes: all
            .iter()
            .flat_map(|tenant| tenant.mapping.attributes.keys().cloned())
            .collect(),
        by_name: all.iter().map(|tenant| (tenant.name.clone(), tenant.clone())).collect(),
        default_client,
        logins,
        token_places,
        all,
    })
}

impl Tenants {
    /// Whether the name is a table's, or that of a tenant which a table makes.
    pub fn knows(&self, name: &str) -> bool {
        self.by_name
            .get(TenantSettings::table_of(name))
            .is_some_and(|table| table.name == name || table.makes(name))
    }

    /// Whether it is `tenant:something` with a tenant that exists.
    pub fn knows_qualified(&self, qualified: &str) -> bool {
        let tenant = qualified.split_once(':').map(|(tenant, _)| tenant).unwrap_or_default();
        self.by_name.get(TenantSettings::table_of(tenant)).is_some_and(|table| table.makes(tenant))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|tenant| tenant.name.as_str())
    }

    /// All the roles that exist, if every tenant has a table of them.
    pub fn closed_roles(&self) -> Option<BTreeSet<&str>> {
        let tables: Option<Vec<_>> =
            self.all.iter().map(|tenant| tenant.mapping.role_table.as_ref()).collect();
        Some(tables?.into_iter().flat_map(BTreeMap::keys).map(String::as_str).collect())
    }
}

fn tenant(
    table: &Table<'_>,
    preset: &'static Preset,
    issuers: Issuers<'_>,
    rules: ClaimRules,
    default_client: &Arc<ProviderClient>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<(TenantSettings, Option<LoginSettings>)> {
    let mut access = ProviderAccess::read(table, default_client)?;
    access.assertion = AssertionStyle::of(preset, issuers.first());
    let with_keys = key_sources::read(table, &issuers, preset, &access)?;
    access.has_discovery =
        with_keys.iter().all(|(_, source)| matches!(source.origin, KeyOrigin::Discovery(_)));
    if let Some(node) =
        table.get("introspection").filter(|_| !matches!(issuers.allowed, Allowed::NotATemplate))
    {
        return Err(node
            .fault("cannot be used with a template, since an opaque token does not say whose it is")
            .help("write that tenant out"));
    }
    if let Some(node) =
        table.get("signals").filter(|_| !matches!(issuers.allowed, Allowed::NotATemplate))
    {
        return Err(node
            .fault("cannot be used with a template, since a stream belongs to one tenant")
            .help("write that tenant out"));
    }
    if let Some(node) = table.get("login").filter(|_| matches!(issuers.allowed, Allowed::Any)) {
        return Err(node.fault("needs to know its tenants").help("list them in `allowed`"));
    }
    let login = table
        .optional("login", |node| login::read(node, preset, &access, &rules.audiences, warnings))?;
    let own_clients = ["login", "introspection", "graph"].iter().filter_map(|key| table.get(key));
    warnings
        .extend(own_clients.filter_map(|client| unnamed_key_warning(client, &access.assertion)));
    let mut clients = table.optional("id_token_audience", Node::strings)?.unwrap_or_default();
    clients.extend(login.iter().map(|login| login.credentials.id.clone()));
    let refresh_max = table.seconds("key_refresh_max", HOUR, 1..=DAY)?;
    let advertise = table.flag("advertise", true)?;
    let revoke_by = table.optional("revoke_by", |node| {
        node.choice(&[("iat", RevokeBy::IssuedAt), ("auth_time", RevokeBy::AuthTime)])
    })?;
    let revoke_by = revoke_by.unwrap_or(RevokeBy::IssuedAt);
    let dpop = table.optional("dpop", |node| {
        node.choice(&[("allowed", Dpop::Allowed), ("required", Dpop::Required), ("off", Dpop::Off)])
    })?;
    let mut tenant = TenantSettings {
        dpop: dpop.unwrap_or(Dpop::Allowed),
        dpop_nonce: table.flag("dpop_nonce", false)?,
        revoke_by,
        signals: None,
        id_rules: rules.for_id_tokens(clients),
        // Nothing bounds how long tokens go on coming from one login.
        longest_credential_life: rules
            .max_lifetime
            .filter(|_| revoke_by == RevokeBy::IssuedAt)
            .map(|life| life.max(login.as_ref().map_or(0, |login| login.lifetime))),
        advertised_issuer: issuers.first().filter(|_| advertise),
        name: table.node.key.to_owned(),
        preset,
        issuers: with_keys,
        allowed: issuers.allowed,
        key_policy: KeyPolicy {
            refresh_min: table.seconds(
                "key_refresh_min",
                MINUTE.min(refresh_max),
                1..=refresh_max,
            )?,
            refresh_max,
            max_age: table.seconds("key_max_age", DAY, 2..=30 * DAY)?,
        },
        mapping: claims::mapping(table, preset, &rules, warnings)?,
        rules,
        graph: table.optional("graph", |node| access.graph(node))?,
        introspection: table.optional("introspection", |node| access.introspection(node))?,
    };
    tenant.signals =
        table.optional("signals", |node| signals::read(node, &tenant, &access))?.map(Box::new);
    Ok((tenant, login))
}

fn preset(node: &Node<'_>) -> Result<&'static Preset> {
    let name = node.text()?;
    Preset::named(name).ok_or_else(|| {
        node.fault(format!("has no preset {name:?}"))
            .suggest(name, PRESETS.iter().map(|preset| preset.name))
    })
}
