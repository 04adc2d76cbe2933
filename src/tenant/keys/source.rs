//! Where a key set comes from, and one reading of it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::{Method, header};
use serde_json::{Map, Value};
use url::Url;

use super::discovery::{Discovery, Endpoint, Metadata};
use super::published::KeyList;
use super::secrets::SharedSecrets;
use super::{jwks, pem};
use crate::base::encoding::{Digest, base64url, sha256_of_parts};
use crate::base::provider_client::{Answer, ProviderClient, ProviderError};
use crate::files::diagnostic::{Diagnostic, Place};
use crate::files::secret::Secret;
use crate::files::text_file::{self, TextFile};
use crate::tenant::issuer::PLACEHOLDER;

/// Where keys come from, and how they are fetched. Tenants with equal sources share one key set, and so
/// its fetches.
#[derive(Clone)]
pub struct KeySource {
    pub origin: KeyOrigin,
    pub client: Arc<ProviderClient>,
    pub fetch_token: Option<Secret>,
    pub allow_http: bool,
}

/// Where a tenant's keys come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyOrigin {
    Discovery(Discovery),
    JwksUrl(String),
    JwksFile(PathBuf),
    PublicKeyFile(PathBuf),
    Secrets(SharedSecrets),
}

/// The result of one fetch of keys.
pub struct FetchedKeys {
    pub keys: KeyList,
    /// The set as it came from the network, for the archive.
    pub document: Option<Map<String, Value>>,
    /// What `Cache-Control` allows, in seconds.
    pub max_age: Option<i64>,
}

impl KeySource {
    /// `None` unless the keys come by discovery.
    pub async fn discover(&self) -> Option<Result<Metadata, ProviderError>> {
        let KeyOrigin::Discovery(discovery) = &self.origin else { return None };
        let discover = async {
            let url = parse(&discovery.url)?;
            discovery.read(&self.get(&url).await?, &url, self.allow_http)
        };
        Some(discover.await)
    }

    pub async fn read(&self, metadata: Option<&Metadata>) -> Result<FetchedKeys, ProviderError> {
        let url = match &self.origin {
            KeyOrigin::JwksUrl(url)
            | KeyOrigin::Discovery(Discovery { jwks_url: Some(url), .. }) => parse(url)?,
            KeyOrigin::Discovery(discovery) => {
                metadata.and_then(|metadata| metadata.url_of(Endpoint::Keys)).cloned().ok_or_else(
                    || ProviderError::new(format!("{}: it names no `jwks_uri`", discovery.url)),
                )?
            }
            local => {
                let keys =
                    local.read_local().map_err(|fault| ProviderError::new(fault.to_string()))?;
                return Ok(FetchedKeys { keys, document: None, max_age: None });
            }
        };
        let answer = self.get(&url).await?;
        let document = answer.json()?;
        let keys = jwks::read(&document).map_err(|cause| answer.fault(cause))?;
        let max_age = answer.header(header::CACHE_CONTROL).and_then(max_age);
        Ok(FetchedKeys { keys, document: Some(document), max_age })
    }

    /// The source for one value of a template.
    pub fn with_value(&self, value: &str) -> Self {
        let origin = match &self.origin {
            KeyOrigin::JwksUrl(url) => KeyOrigin::JwksUrl(url.replace(PLACEHOLDER, value)),
            KeyOrigin::Discovery(discovery) => KeyOrigin::Discovery(discovery.with_value(value)),
            shared => shared.clone(),
        };
        Self { origin, ..self.clone() }
    }

    /// The URL, a space, and a digest of all else that tells sources apart: the same URL may give
    /// another tenant other keys.
    pub fn archive_name(&self) -> Option<String> {
        let (origin, trust, token, _) = self.identity();
        let issuers =
            if let KeyOrigin::Discovery(discovery) = origin { &discovery.issuers[..] } else { &[] };
        let access = [trust.unwrap_or_default(), token.unwrap_or_default()];
        let parts = access
            .iter()
            .map(Digest::as_slice)
            .chain(issuers.iter().map(|issuer| issuer.as_str().as_bytes()))
            .chain(origin.urls().skip(1).map(str::as_bytes));
        Some(format!("{} {}", origin.url()?, base64url(sha256_of_parts(parts))))
    }

    async fn get(&self, url: &Url) -> Result<Answer, ProviderError> {
        let authorize = |request: reqwest::RequestBuilder| match &self.fetch_token {
            Some(token) => request.bearer_auth(token.reread().expose()),
            None => request,
        };
        self.client.call(Method::GET, url, authorize).await?.successful()
    }

    fn identity(&self) -> (&KeyOrigin, Option<Digest>, Option<Digest>, bool) {
        (
            &self.origin,
            self.client.trust_digest,
            self.fetch_token.as_ref().map(Secret::source_digest),
            self.allow_http,
        )
    }
}

impl KeyOrigin {
    pub fn url(&self) -> Option<&str> {
        match self {
            Self::Discovery(Discovery { url, .. }) | Self::JwksUrl(url) => Some(url),
            Self::JwksFile(_) | Self::PublicKeyFile(_) | Self::Secrets(_) => None,
        }
    }

    /// That URL, and the keys' own if it is set beside discovery.
    pub fn urls(&self) -> impl Iterator<Item = &str> {
        self.url().into_iter().chain(self.jwks_url_beside_discovery())
    }

    pub fn jwks_url_beside_discovery(&self) -> Option<&str> {
        self.discovery()?.jwks_url.as_deref()
    }

    pub fn discovery(&self) -> Option<&Discovery> {
        if let Self::Discovery(discovery) = self { Some(discovery) } else { None }
    }

    /// The keys that need no network.
    pub fn read_local(&self) -> Result<KeyList, Diagnostic> {
        match self {
            Self::JwksFile(path) => read_jwks_file(path),
            Self::PublicKeyFile(path) => read_public_key_file(path),
            Self::Secrets(secrets) => Ok(secrets.keys()),
            Self::Discovery(_) | Self::JwksUrl(_) => Ok(KeyList::default()),
        }
    }
}

fn read_jwks_file(path: &Path) -> Result<KeyList, Diagnostic> {
    let text = TextFile::read(path)?.text;
    let document = serde_json::from_str::<Value>(&text).map_err(|error| {
        let help = if text.contains("-----BEGIN") {
            "a PEM key belongs under `public_key_file`"
        } else {
            "it should look like {\"keys\": [...]}"
        };
        Place::line(path, error.line()).fault(format!("this is not JSON: {error}")).help(help)
    })?;
    let document = document.as_object().cloned().unwrap_or_default();
    jwks::read(&document).map_err(|cause| Place::file(path).fault(cause))
}

fn read_public_key_file(path: &Path) -> Result<KeyList, Diagnostic> {
    let bytes = text_file::read_bytes(path)?;
    let keys = match pem::from_der(&bytes) {
        Ok(_) => pem::list(&[&bytes]),
        Err(_) => pem::read(&TextFile::decode(path, &bytes)?),
    };
    keys.map_err(|cause| Place::file(path).fault(format!("the key cannot be used: {cause}")))
}

fn parse(url: &str) -> Result<Url, ProviderError> {
    Url::parse(url).map_err(|error| ProviderError::new(format!("{url}: {error}")))
}

fn max_age(cache_control: &str) -> Option<i64> {
    let directives =
        cache_control.split(',').map(|directive| directive.trim().to_ascii_lowercase());
    let allowed = directives.filter_map(|directive| match directive.as_str() {
        "no-cache" | "no-store" => Some(0),
        other => other.strip_prefix("max-age=")?.trim_matches('"').parse().ok(),
    });
    allowed.min()
}

impl fmt::Display for KeyOrigin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Discovery(Discovery { jwks_url: Some(url), .. })
            | Self::Discovery(Discovery { url, .. })
            | Self::JwksUrl(url) => out.write_str(url.split('?').next().unwrap_or(url)),
            Self::JwksFile(path) | Self::PublicKeyFile(path) => path.display().fmt(out),
            Self::Secrets(_) => out.write_str("the tenant's secret"),
        }
    }
}

impl PartialEq for KeySource {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for KeySource {}

impl Hash for KeySource {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

#[cfg(test)]
mod tests {
    use super::max_age;

    #[test]
    fn cache_control_gives_the_shortest_time_named() {
        for (header, seconds) in [
            ("public, Max-Age=600, must-revalidate", Some(600)),
            ("max-age=60, no-cache", Some(0)),
            ("private", None),
            ("max-age=x", None),
        ] {
            assert_eq!(max_age(header), seconds);
        }
    }
}
