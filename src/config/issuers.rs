//! A tenant's issuers, its template values, and where the keys for each are.

use super::provider_access::{HTTP_HELP, ProviderAccess};
use super::reader::{Node, Result, Table};
use crate::tenant::Allowed;
use crate::tenant::issuer::{IssuerPattern, PLACEHOLDER, is_template_value};
use crate::tenant::keys::{Discovery, KeyOrigin, KeySource};
use crate::tenant::preset::{Preset, Quirk};

const KEY_SOURCES: [&str; 5] =
    ["discovery_url", "jwks_url", "jwks_file", "public_key_file", "secret"];
/// RFC 7518, section 3.2.
const SHORTEST_HMAC_SECRET: usize = 32;

/// A tenant's issuer in each of its spellings, and the values that a template allows.
pub struct Issuers<'a> {
    pub spellings: Vec<Spelling<'a>>,
    pub allowed: Allowed,
}

/// One way in which a tenant's issuer is written in tokens.
pub struct Spelling<'a> {
    pub node: Node<'a>,
    pub pattern: IssuerPattern,
    pub written_with_slash: bool,
    /// Whether it is written in the file, and not added by the preset.
    is_written: bool,
}

pub fn read<'a>(table: &Table<'a>, preset: &Preset) -> Result<Issuers<'a>> {
    let node = table.required("issuer", "\"https://login.example.com\"")?;
    let mut spellings = node.list(|item| spelling(item, preset))?;
    for (node, alias) in
        spellings.iter().flat_map(|spelling| aliases(spelling, preset)).collect::<Vec<_>>()
    {
        spellings.push(Spelling {
            node,
            pattern: IssuerPattern::new(&alias),
            written_with_slash: false,
            is_written: false,
        });
    }
    let mut seen = std::collections::HashSet::new();
    spellings.retain(|spelling| seen.insert(spelling.pattern.clone()));

    let templates = spellings.iter().filter(|spelling| spelling.pattern.is_template()).count();
    let allowed = match table.get("allowed") {
        _ if templates != 0 && templates != spellings.len() => {
            return Err(node
                .fault("has `{tenant}` in some spellings only")
                .help("put it in all of them or in none"));
        }
        None if templates == 0 => Allowed::NotATemplate,
        Some(allowed) if templates == 0 => {
            return Err(allowed
                .fault("needs an issuer with `{tenant}` in it")
                .help("make the issuer a template, or remove this line"));
        }
        _ => allowed_values(table.required("allowed", "[\"north\", \"south\"]")?)?,
    };
    Ok(Issuers { spellings, allowed })
}

fn spelling<'a>(node: &Node<'a>, preset: &Preset) -> Result<Spelling<'a>> {
    let mut written = node.string()?;
    if preset.quirk == Quirk::EntraDirectories {
        // No token has these as its issuer: each has its own directory in their place.
        for shared in ["/common/", "/organizations/"] {
            written = format!("{}/", written.trim_end_matches('/'))
                .replace(shared, &format!("/{PLACEHOLDER}/"));
        }
        if !node.text()?.ends_with('/') {
            written.pop();
        }
    }
    let pattern = IssuerPattern::new(&written);
    if pattern.as_str().replacen(PLACEHOLDER, "", 1).contains(['{', '}']) {
        return Err(node
            .fault("has braces that are not one `{tenant}`")
            .help("the only placeholder is `{tenant}`"));
    }
    if pattern.as_str().ends_with("/.well-known/openid-configuration") {
        return Err(node
            .fault("is a discovery document's URL")
            .help("use the `issuer` that the document names"));
    }
    Ok(Spelling {
        node: node.clone(),
        pattern,
        written_with_slash: written.ends_with('/'),
        is_written: true,
    })
}

fn aliases<'a>(spelling: &Spelling<'a>, preset: &Preset) -> Vec<(Node<'a>, String)> {
    let issuer = spelling.pattern.as_str();
    let mut aliases: Vec<String> = Vec::new();
    if preset.same_issuer.contains(&issuer) {
        aliases.extend(preset.same_issuer.iter().map(|alias| (*alias).to_owned()));
    }
    if preset.quirk == Quirk::AdfsAccessTokenIssuer
        && let Some((_, rest)) = issuer.split_once("://").filter(|_| issuer.ends_with("/adfs"))
    {
        aliases.push(format!("http://{rest}/services/trust"));
    }
    aliases.into_iter().map(|alias| (spelling.node.clone(), alias)).collect()
}

fn allowed_values(node: &Node<'_>) -> Result<Allowed> {
    let mut values = node.strings()?;
    if values == ["*"] {
        return Ok(Allowed::Any);
    }
    if let Some(value) = values.iter().find(|value| !is_template_value(value)) {
        return Err(node
            .fault(format!("cannot hold {value:?}"))
            .help("a value is up to 64 letters, digits, `-`, `_` and `.`; \"*\" stands alone"));
    }
    values.sort();
    values.dedup();
    Ok(Allowed::Listed(values))
}

impl Issuers<'_> {
    /// The first spelling as it is written, unless it is a template that admits any value.
    pub fn first(&self) -> Option<String> {
        let first = self.spellings.first().filter(|_| !matches!(self.allowed, Allowed::Any))?;
        Some(format!("{}{}", first.pattern, if first.written_with_slash { "/" } else { "" }))
    }

    pub fn with_keys(
        &self,
        table: &Table<'_>,
        preset: &Preset,
        access: &ProviderAccess,
    ) -> Result<Vec<(IssuerPattern, KeySource)>> {
        let fetch_token = table.optional("fetch_token", Node::secret)?;
        let configured = self.configured_origin(table, access)?;
        let with_source = |spelling: &Spelling<'_>| {
            let origin = configured
                .clone()
                .map_or_else(|| self.discovered_origin(spelling, preset, access), Ok)?;
            if matches!(self.allowed, Allowed::Any)
                && origin.url().is_some_and(has_placeholder_in_host)
            {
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
            Ok((spelling.pattern.clone(), source))
        };
        self.spellings.iter().map(with_source).collect()
    }

    fn configured_origin(
        &self,
        table: &Table<'_>,
        access: &ProviderAccess,
    ) -> Result<Option<KeyOrigin>> {
        let mut given = KEY_SOURCES.iter().filter_map(|key| table.get(key));
        let Some(node) = given.next() else { return Ok(None) };
        if let Some(second) = given.next() {
            return Err(second
                .fault(format!("and `{}` both say where the keys are", node.key))
                .help("keep one"));
        }
        let url = || {
            let url = node.string()?;
            if url.contains(PLACEHOLDER) && matches!(self.allowed, Allowed::NotATemplate) {
                return Err(node.fault("has `{tenant}`, but the issuer has not"));
            }
            access
                .check(&url.replace(PLACEHOLDER, "value"))
                .map_err(|cause| node.fault(cause).help(HTTP_HELP))?;
            Ok(url)
        };
        let origin = match node.key {
            "discovery_url" => self.discovery(url()?),
            "jwks_url" => KeyOrigin::JwksUrl(url()?),
            "jwks_file" => KeyOrigin::JwksFile(node.path()?),
            "public_key_file" => KeyOrigin::PublicKeyFile(node.path()?),
            _ => KeyOrigin::Secret(node.long_secret(SHORTEST_HMAC_SECRET)?),
        };
        let keys = origin.read_local().map_err(|fault| node.caused_by(&fault))?;
        if origin.url().is_none() && keys.usable.is_empty() {
            let reasons: Vec<_> = keys.skipped.iter().map(|key| key.reason.as_str()).collect();
            return Err(node.fault("holds no usable key").help(if reasons.is_empty() {
                "its list is empty".into()
            } else {
                reasons.join("; ")
            }));
        }
        Ok(Some(origin))
    }

    /// A spelling that cannot be fetched from, such as `accounts.google.com`, borrows the keys of the
    /// first that can.
    fn discovered_origin(
        &self,
        spelling: &Spelling<'_>,
        preset: &Preset,
        access: &ProviderAccess,
    ) -> Result<KeyOrigin> {
        let check =
            |spelling: &Spelling<'_>| access.check(spelling.pattern.with_value("value").as_str());
        let has_own = spelling.is_written && preset.quirk != Quirk::AdfsAccessTokenIssuer;
        let mut fetchable = has_own
            .then_some(spelling)
            .into_iter()
            .chain(&self.spellings)
            .filter(|found| check(found).is_ok());
        let Some(base) = fetchable.next() else {
            let cause = check(spelling).err().unwrap_or_default();
            return Err(spelling
                .node
                .fault(format!("{cause}, so its keys cannot be discovered"))
                .help(format!(
                    "{HTTP_HELP}; or set `jwks_url`, `jwks_file`, `public_key_file` or `secret`"
                )));
        };
        let url = Discovery::url_for(&base.pattern);
        Ok(self.discovery(if preset.quirk == Quirk::EntraDirectories {
            url.replace(PLACEHOLDER, "common")
        } else {
            url
        }))
    }

    fn discovery(&self, url: String) -> KeyOrigin {
        KeyOrigin::Discovery(Discovery {
            url,
            issuers: self.spellings.iter().map(|spelling| spelling.pattern.clone()).collect(),
        })
    }
}

fn has_placeholder_in_host(url: &str) -> bool {
    let origin =
        |value| url::Url::parse(&url.replace(PLACEHOLDER, value)).map(|url| url.origin()).ok();
    origin("a").is_none() || origin("a") != origin("b")
}
