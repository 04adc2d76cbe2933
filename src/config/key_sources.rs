//! Where the keys are for each spelling of a tenant's issuer.

use super::issuers::{Issuers, Spelling};
use super::provider_access::{HTTP_HELP, ProviderAccess};
use super::reader::{Node, Result, Table};
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::tenant::Allowed;
use crate::tenant::issuer::{IssuerPattern, PLACEHOLDER};
use crate::tenant::keys::{Discovery, KeyOrigin, KeySource, SecretEncoding, SharedSecrets};
use crate::tenant::preset::{Preset, Quirk};

const KEY_SOURCES: [&str; 5] =
    ["discovery_url", "jwks_url", "jwks_file", "public_key_file", "secret"];

pub fn read(
    table: &Table<'_>,
    issuers: &Issuers<'_>,
    preset: &Preset,
    access: &ProviderAccess,
) -> Result<Vec<(IssuerPattern, KeySource)>> {
    let fetch_token = table.optional("fetch_token", Node::secret)?;
    let configured = configured_origin(table, issuers, access)?;
    let needs_discovery = ["login", "introspection"].iter().any(|key| table.get(key).is_some());
    let mut sources = Vec::new();
    for spelling in &issuers.spellings {
        let origin = match (&configured, preset.keys_url) {
            (Some(origin), _) => origin.clone(),
            (None, Some(url)) if !needs_discovery => presets_origin(url, spelling, access)?,
            (None, _) => discovered_origin(issuers, spelling, preset, access)?,
        };
        if matches!(issuers.allowed, Allowed::Any) && origin.urls().any(has_placeholder_in_host) {
            return Err(spelling
                .node
                .fault("with `allowed = [\"*\"]` would let a token choose the host that keys are fetched from")
                .help("list the allowed values, or set a `jwks_url` with a fixed host"));
        }
        let source = KeySource {
            origin,
            client: access.client.clone(),
            fetch_token: fetch_token.clone(),
            allow_http: access.allow_http,
        };
        sources.push((spelling.pattern.clone(), source));
    }
    Ok(sources)
}

fn configured_origin(
    table: &Table<'_>,
    issuers: &Issuers<'_>,
    access: &ProviderAccess,
) -> Result<Option<KeyOrigin>> {
    if let (Some(encoding), None) = (table.get("secret_encoding"), table.get("secret")) {
        return Err(encoding.fault("needs a `secret`").help("add one, or remove this line"));
    }
    let url = |node| checked_url(node, issuers, access);
    let given: Vec<_> = KEY_SOURCES.iter().filter_map(|key| table.get(key)).collect();
    let node = match given[..] {
        [] => return Ok(None),
        [only] => only,
        [document, keys] if (document.key, keys.key) == ("discovery_url", "jwks_url") => {
            return Ok(Some(discovery(issuers, url(document)?, Some(url(keys)?))));
        }
        [.., first, second] => {
            return Err(second
                .fault(format!("and `{}` both say where the keys are", first.key))
                .help("keep one"));
        }
    };
    let origin = match node.key {
        "discovery_url" => discovery(issuers, url(node)?, None),
        "jwks_url" => KeyOrigin::JwksUrl(url(node)?),
        "jwks_file" => KeyOrigin::JwksFile(node.path()?),
        "public_key_file" => KeyOrigin::PublicKeyFile(node.path()?),
        _ => KeyOrigin::Secrets(secrets(node, table)?),
    };
    let keys = origin.read_local().map_err(|fault| node.caused_by(&fault))?;
    if origin.url().is_none() && keys.usable.is_empty() {
        let reasons: Vec<_> = keys.skipped.iter().map(|key| key.reason.as_str()).collect();
        let help = if reasons.is_empty() { "its list is empty".into() } else { reasons.join("; ") };
        return Err(node.fault("holds no usable key").help(help));
    }
    Ok(Some(origin))
}

fn checked_url(node: &Node<'_>, issuers: &Issuers<'_>, access: &ProviderAccess) -> Result<String> {
    let url = node.string()?;
    if url.contains(PLACEHOLDER) && matches!(issuers.allowed, Allowed::NotATemplate) {
        return Err(node.fault("has `{tenant}`, but the issuer has not"));
    }
    access
        .check(&url.replace(PLACEHOLDER, "value"))
        .map_err(|cause| node.fault(cause).help(HTTP_HELP))?;
    Ok(url)
}

fn secrets(node: &Node<'_>, table: &Table<'_>) -> Result<SharedSecrets> {
    let encoding = table.optional("secret_encoding", |node| node.choice(&SecretEncoding::ALL))?;
    let encoding = encoding.unwrap_or(SecretEncoding::Text);
    let secret = |item: &Node<'_>| {
        let secret = item.long_secret(SharedSecrets::LEAST_BYTES)?;
        let Some(bytes) = encoding.decode(&secret) else {
            return Err(item
                .fault(format!("is not {}", encoding.name()))
                .help("check `secret_encoding`"));
        };
        if bytes.len() < SharedSecrets::LEAST_BYTES {
            return Err(item
                .fault(format!(
                    "decodes to fewer than {} bytes, so it could be guessed",
                    SharedSecrets::LEAST_BYTES
                ))
                .help("have the issuer use a longer one; `openssl rand -base64 32` makes one"));
        }
        Ok(secret)
    };
    let secrets = node.list(secret)?;
    if secrets.len() > limits::KEYS_TRIED_PER_TOKEN {
        return Err(node
            .fault(format!(
                "has more than the {} that a token is tried against",
                limits::KEYS_TRIED_PER_TOKEN
            ))
            .help("remove those that no longer sign"));
    }
    Ok(SharedSecrets { secrets, encoding })
}

fn presets_origin(
    url: &str,
    spelling: &Spelling<'_>,
    access: &ProviderAccess,
) -> Result<KeyOrigin> {
    let url = url.replace("{issuer}", spelling.pattern.as_str());
    access
        .check(&url.replace(PLACEHOLDER, "value"))
        .map_err(|cause| keys_out_of_reach(spelling, &cause))?;
    Ok(KeyOrigin::JwksUrl(url))
}

/// A spelling that cannot be fetched from, such as `accounts.google.com`, borrows the keys of the
/// first that can.
fn discovered_origin(
    issuers: &Issuers<'_>,
    spelling: &Spelling<'_>,
    preset: &Preset,
    access: &ProviderAccess,
) -> Result<KeyOrigin> {
    let check =
        |spelling: &Spelling<'_>| access.check(spelling.pattern.with_value("value").as_str());
    let has_own = spelling.is_written && preset.quirk != Quirk::AdfsAccessTokenIssuer;
    let mut candidates = has_own.then_some(spelling).into_iter().chain(&issuers.spellings);
    let Some(base) = candidates.find(|found| check(found).is_ok()) else {
        return Err(keys_out_of_reach(spelling, &check(spelling).err().unwrap_or_default()));
    };
    let mut url = Discovery::url_for(&base.pattern);
    if preset.quirk == Quirk::EntraDirectories {
        url = url.replace(PLACEHOLDER, "common");
    }
    Ok(discovery(issuers, url, None))
}

fn keys_out_of_reach(spelling: &Spelling<'_>, cause: &str) -> Diagnostic {
    spelling
        .node
        .fault(format!("{cause}, so its keys cannot be discovered"))
        .help(format!("{HTTP_HELP}; or set `jwks_url`, `jwks_file`, `public_key_file` or `secret`"))
}

fn discovery(issuers: &Issuers<'_>, url: String, jwks_url: Option<String>) -> KeyOrigin {
    let issuers = issuers.spellings.iter().map(|spelling| spelling.pattern.clone()).collect();
    KeyOrigin::Discovery(Discovery { url, issuers, jwks_url })
}

fn has_placeholder_in_host(url: &str) -> bool {
    let origin =
        |value| url::Url::parse(&url.replace(PLACEHOLDER, value)).map(|url| url.origin()).ok();
    origin("a").is_none() || origin("a") != origin("b")
}
