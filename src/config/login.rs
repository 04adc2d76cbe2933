//! `[tenants.NAME.login]`, and the other places where a browser app keeps a token.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderName;
use url::Url;

use super::provider_access::{
    ClientAuth, OWN_PARAMETERS, ProviderAccess, client_table, credentials, params,
};
use super::reader::{Node, Result, Table};
use super::{DAY, HOUR, http_values};
use crate::files::diagnostic::Diagnostic;
use crate::login::{LOGIN_PARAMETERS, LoginSettings, PROMPT, Parameters, cookies};
use crate::tenant::TenantSettings;
use crate::tenant::keys::Endpoint;
use crate::tenant::preset::{OfflineAccess, Preset, Quirk};

const KEYS: &[&str] = &[
    "scopes",
    "params",
    "pass_params",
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
    warnings: &mut Vec<Diagnostic>,
) -> Result<LoginSettings> {
    let table = client_table(node, KEYS)?;
    let credentials = credentials(&table, ClientAuth::Basic, &access.assertion)?;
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
    let userinfo = table.flag("userinfo", preset.userinfo)?;
    let pass_params = table.optional("pass_params", |node| {
        node.items().iter().map(|item| passed_name(item, &params, warnings)).collect()
    })?;
    Ok(LoginSettings {
        scopes: scopes(&table, preset)?,
        drops_unlisted_scopes: table.get("scopes").is_none() && preset.lists_all_scopes,
        params,
        pass_params: pass_params.unwrap_or_default(),
        userinfo,
        own_callback: table.optional("own_callback", Node::boolean)?,
        idle_timeout: table.seconds("idle_timeout", 12 * HOUR, 2..=LONGEST_LIFETIME)?,
        lifetime: table.seconds("lifetime", 7 * DAY, 2..=LONGEST_LIFETIME)?,
        after_logout: table.optional("after_logout", after_logout)?,
        label: table.optional("label", Node::string)?,
        endpoints: endpoints(&table, access, userinfo)?,
        credentials,
    })
}

fn endpoints(
    table: &Table<'_>,
    access: &ProviderAccess,
    userinfo: bool,
) -> Result<Vec<(Endpoint, Url)>> {
    let mut endpoints = Vec::new();
    for (endpoint, is_needed) in [
        (Endpoint::Authorization, true),
        (Endpoint::Token, true),
        (Endpoint::Userinfo, userinfo),
        (Endpoint::Revocation, false),
        (Endpoint::EndSession, false),
    ] {
        let key = endpoint.setting().trim_start_matches("login.");
        let url = if is_needed {
            access.endpoint(table, key)?
        } else {
            table.optional(key, |url| access.url(url))?
        };
        endpoints.extend(url.map(|url| (endpoint, url)));
    }
    Ok(endpoints)
}

fn scopes(table: &Table<'_>, preset: &Preset) -> Result<Vec<String>> {
    let offline_access = preset.refresh_tokens.offline_access;
    let usual = preset
        .login_scopes
        .iter()
        .copied()
        .chain((offline_access == OfflineAccess::Needed).then_some("offline_access"));
    let mut scopes = table
        .optional("scopes", http_values::scopes)?
        .unwrap_or_else(|| usual.map(String::from).collect());
    scopes.retain(|scope| {
        scope != "openid"
            && !(scope == "offline_access" && offline_access == OfflineAccess::Rejected)
    });
    scopes.insert(0, "openid".into());
    Ok(scopes)
}

/// Providers may ignore a name's letter case, and PHP reads `.` and `[` as `_`.
fn passed_name(
    node: &Node<'_>,
    fixed: &Parameters,
    warnings: &mut Vec<Diagnostic>,
) -> Result<String> {
    let name = node.string()?;
    let as_read = name.to_ascii_lowercase().replace(['.', '[', ' '], "_");
    if OWN_PARAMETERS.contains(&as_read.as_str()) || LOGIN_PARAMETERS.contains(&as_read.as_str()) {
        return Err(node
            .fault(format!("has {name:?}, which is the gateway's own"))
            .help("remove it"));
    }
    if name != PROMPT && fixed.iter().any(|(set, _)| set.eq_ignore_ascii_case(&name)) {
        let fault = node.fault(format!(
            "has {name:?}, which `params` or the preset fixes, so it is never passed"
        ));
        warnings.push(fault.help("remove it from one of the two"));
    }
    Ok(name)
}

fn after_logout(node: &Node<'_>) -> Result<String> {
    let target = node.string()?;
    if !["/", "https://", "http://"].iter().any(|start| target.starts_with(start)) {
        return Err(node.fault("is neither a path nor a URL").help("write it like \"/goodbye\""));
    }
    Ok(target)
}

fn token_header(node: &Node<'_>) -> Result<HeaderName> {
    let name = node.header_name()?;
    if ["authorization", "cookie", "host"].contains(&name.as_str()) {
        return Err(node
            .fault("names a header that has another job")
            .help("`Authorization` is always read; a cookie goes in `token_cookie`"));
    }
    Ok(name)
}

impl TokenPlaces {
    pub fn add(&mut self, table: &Table<'_>, tenant: &Arc<TenantSettings>) -> Result<()> {
        let header = table.optional("token_header", token_header)?;
        if let Some(name) = header.or(tenant.preset.token_header.map(HeaderName::from_static)) {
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
