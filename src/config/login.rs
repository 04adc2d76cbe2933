//! `[tenants.NAME.login]`, and the other places where a browser app keeps a token.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderName;

use super::provider_access::{ClientAuth, ProviderAccess, client_table, credentials, params};
use super::reader::{Node, Result, Table};
use super::{DAY, HOUR, http_values};
use crate::login::{Endpoints, LoginSettings, cookies};
use crate::tenant::TenantSettings;
use crate::tenant::preset::{OfflineAccess, Preset, Quirk};

const KEYS: &[&str] = &[
    "scopes",
    "params",
    "userinfo",
    "own_callback",
    "idle_timeout",
    "lifetime",
    "after_logout",
    "label",
    "authorization_url",
    "token_url",
    "userinfo_url",
    "revocation_url",
    "logout_url",
];
/// Browsers keep no cookie for longer.
const LONGEST_LIFETIME: i64 = 400 * DAY;

/// The headers and cookies that tenants' tokens come in, each with the tenants that use it.
#[derive(Default)]
pub struct TokenPlaces {
    pub headers: Vec<(HeaderName, Vec<Arc<TenantSettings>>)>,
    pub cookies: HashMap<String, Vec<Arc<TenantSettings>>>,
}

pub fn read(
    node: &Node<'_>,
    preset: &Preset,
    access: &ProviderAccess,
    audiences: &[String],
) -> Result<LoginSettings> {
    let table = client_table(node, KEYS)?;
    let credentials = credentials(&table, ClientAuth::Basic)?;
    let mut params = params(&table)?;
    let api = audiences
        .iter()
        .find(|audience| **audience != credentials.id)
        .filter(|_| preset.quirk == Quirk::AudienceParameter);
    for (name, value) in preset
        .refresh_tokens
        .params
        .iter()
        .copied()
        .chain(api.map(|api| ("audience", api.as_str())))
    {
        if !params.iter().any(|(set, _)| set == name) {
            params.push((name.to_owned(), value.to_owned()));
        }
    }
    let userinfo = table.flag("userinfo", false)?;
    let optional_url = |key| table.optional(key, |url| access.url(url));
    Ok(LoginSettings {
        scope: scope(&table, preset.refresh_tokens.offline_access)?,
        params,
        userinfo,
        own_callback: table.optional("own_callback", Node::boolean)?,
        idle_timeout: table.seconds("idle_timeout", 12 * HOUR, 2..=LONGEST_LIFETIME)?,
        lifetime: table.seconds("lifetime", 7 * DAY, 2..=LONGEST_LIFETIME)?,
        after_logout: table.optional("after_logout", after_logout)?,
        label: table.optional("label", Node::string)?,
        endpoints: Endpoints {
            authorization: access.endpoint(&table, "authorization_url")?,
            token: access.endpoint(&table, "token_url")?,
            userinfo: if userinfo {
                access.endpoint(&table, "userinfo_url")?
            } else {
                optional_url("userinfo_url")?
            },
            revocation: optional_url("revocation_url")?,
            logout: optional_url("logout_url")?,
        },
        credentials,
    })
}

fn scope(table: &Table<'_>, offline_access: OfflineAccess) -> Result<String> {
    let usual = ["profile", "email"]
        .into_iter()
        .chain((offline_access == OfflineAccess::Needed).then_some("offline_access"));
    let mut scopes = table
        .optional("scopes", http_values::scopes)?
        .unwrap_or_else(|| usual.map(String::from).collect());
    scopes.retain(|scope| {
        scope != "openid"
            && !(scope == "offline_access" && offline_access == OfflineAccess::Rejected)
    });
    scopes.insert(0, "openid".into());
    Ok(scopes.join(" "))
}

fn after_logout(node: &Node<'_>) -> Result<String> {
    let target = node.string()?;
    if !["/", "https://", "http://"].iter().any(|start| target.starts_with(start)) {
        return Err(node.fault("is neither a path nor a URL").help("write it like \"/goodbye\""));
    }
    Ok(target)
}

impl TokenPlaces {
    pub fn add(&mut self, table: &Table<'_>, tenant: &Arc<TenantSettings>) -> Result<()> {
        if let Some(node) = table.get("token_header") {
            let name = node.header_name()?;
            if ["authorization", "cookie", "host"].contains(&name.as_str()) {
                return Err(node
                    .fault("names a header that has another job")
                    .help("`Authorization` is always read; a cookie goes in `token_cookie`"));
            }
            match self.headers.iter_mut().find(|(known, _)| *known == name) {
                Some((_, tenants)) => tenants.push(tenant.clone()),
                None => self.headers.push((name, vec![tenant.clone()])),
            }
        }
        if let Some(node) = table.get("token_cookie") {
            let name = node.string()?;
            if cookies::is_gateways(&name) || node.header_name().is_err() {
                return Err(node
                    .fault("is not a name for an app's cookie")
                    .help("names that start with `claimgate_` are the gateway's"));
            }
            self.cookies.entry(name).or_default().push(tenant.clone());
        }
        Ok(())
    }
}
