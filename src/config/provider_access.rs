//! How a provider is reached: its URLs, its certificate authority, and the gateway's client there.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::reader::{Node, Result, Table};
use super::{HOUR, certificates, http_values};
use crate::base::provider_client::{ProviderClient, check_url, is_loopback};
use crate::files::diagnostic::Diagnostic;
use crate::tenant::issuer::canonical;
use crate::tenant::keys::pem;
use crate::tenant::preset::{ClientAssertion, Preset};
use crate::tenant::provider::{ClientCredentials, ClientProof, ServiceToken};
use crate::tenant::{Graph, GraphSettings, Introspection, IntrospectionSettings};
use crate::token::{JwtSigner, SigningAlgorithm, SigningKey};

pub const HTTP_HELP: &str = "plain http is taken on loopback, or with `allow_http = true`";
const CLIENT_KEYS: [&str; 7] = [
    "client_id",
    "client_secret",
    "client_auth",
    "private_key_file",
    "key_id",
    "certificate_file",
    "assertion_audience",
];
/// Those that the gateway sets itself, or that would undo what it sets.
pub const OWN_PARAMETERS: [&str; 14] = [
    "grant_type",
    "response_type",
    "response_mode",
    "client_id",
    "client_secret",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
    "request",
    "request_uri",
    "client_assertion",
];

/// How a tenant's provider is reached, for the settings that name one of its URLs.
pub struct ProviderAccess {
    pub client: Arc<ProviderClient>,
    pub allow_http: bool,
    pub has_discovery: bool,
    pub assertion: AssertionStyle,
}

/// How a preset wants the assertion of `private_key_jwt`.
#[derive(Default)]
pub struct AssertionStyle {
    audience: Option<String>,
    is_entras: bool,
}

impl AssertionStyle {
    pub fn of(preset: &Preset, issuer: Option<String>) -> Self {
        let issuer = issuer.as_deref().map(canonical);
        let audience = match preset.client_assertion {
            ClientAssertion::ForEndpoint | ClientAssertion::WithCertificate => None,
            ClientAssertion::ForIssuer => issuer.map(String::from),
            ClientAssertion::ForIssuerWithSlash => issuer.map(|issuer| format!("{issuer}/")),
        };
        Self { audience, is_entras: preset.client_assertion == ClientAssertion::WithCertificate }
    }
}

/// The value of `client_auth`: how the gateway authenticates to a provider.
#[derive(Clone, Copy)]
pub enum ClientAuth {
    Basic,
    Body,
    PrivateKeyJwt,
    None,
}

impl ProviderAccess {
    /// From a table's `ca_file` and `allow_http`.
    pub fn read(table: &Table<'_>, default_client: &Arc<ProviderClient>) -> Result<Self> {
        let private = table
            .optional("ca_file", certificates::read)?
            .map(|ca| Arc::new(ProviderClient::trusting_only(&ca)));
        let client = private.unwrap_or_else(|| default_client.clone());
        Ok(Self {
            client,
            allow_http: table.flag("allow_http", false)?,
            has_discovery: false,
            assertion: AssertionStyle::default(),
        })
    }

    pub fn check(&self, url: &str) -> std::result::Result<Url, String> {
        check_url(url, |url| self.allow_http || is_loopback(url))
    }

    pub fn url(&self, node: &Node<'_>) -> Result<Url> {
        self.check(node.text()?).map_err(|cause| node.fault(cause).help(HTTP_HELP))
    }

    /// An endpoint that must be set unless discovery can name it.
    pub fn endpoint(&self, table: &Table<'_>, key: &str) -> Result<Option<Url>> {
        if !self.has_discovery {
            table.required(key, "\"https://...\"").map_err(|fault| fault.help(format!("a tenant whose keys are set by hand reads no discovery document; add `discovery_url` beside its `jwks_url`, or else `{key}`")))?;
        }
        table.optional(key, |url| self.url(url))
    }

    pub fn introspection(&self, node: &Node<'_>) -> Result<Introspection> {
        let table = client_table(node, &["url", "cache"])?;
        Ok(Introspection::new(IntrospectionSettings {
            url: self.endpoint(&table, "url")?,
            credentials: credentials(&table, ClientAuth::Basic, &self.assertion)?,
            cache: cache_time(&table, 30)?,
        }))
    }

    pub fn graph(&self, node: &Node<'_>) -> Result<Graph> {
        let table = client_table(node, &["url", "token_url", "cache"])?;
        let url = match table.get("url") {
            Some(url) => self.url(url)?,
            None => self.check("https://graph.microsoft.com").map_err(|cause| node.fault(cause))?,
        };
        Ok(Graph::new(GraphSettings {
            url,
            token_url: self.endpoint(&table, "token_url")?,
            credentials: credentials(&table, ClientAuth::Body, &self.assertion)?,
            cache: cache_time(&table, 300)?,
        }))
    }

    /// An upstream's `client_credentials`.
    pub fn service_token(
        node: &Node<'_>,
        default_client: &Arc<ProviderClient>,
    ) -> Result<Arc<ServiceToken>> {
        let table =
            client_table(node, &["token_url", "scopes", "params", "ca_file", "allow_http"])?;
        Self::read(&table, default_client)?.client_token(&table)
    }

    /// From a table with a client, its `token_url`, and perhaps `scopes` and `params`.
    pub fn client_token(&self, table: &Table<'_>) -> Result<Arc<ServiceToken>> {
        let url = self.url(table.required("token_url", "\"https://login.example.com/token\"")?)?;
        let mut parameters = params(table)?;
        parameters.extend(
            table
                .optional("scopes", http_values::scopes)?
                .map(|scopes| ("scope".to_owned(), scopes.join(" "))),
        );
        let credentials = credentials(table, ClientAuth::Basic, &self.assertion)?;
        Ok(ServiceToken::new(self.client.clone(), credentials, url, parameters))
    }
}

/// A table with the keys of a client at a provider, and these.
pub fn client_table<'a>(node: &Node<'a>, keys: &[&str]) -> Result<Table<'a>> {
    node.table(&[&CLIENT_KEYS, keys].concat())
}

pub fn credentials(
    table: &Table<'_>,
    with_secret: ClientAuth,
    style: &AssertionStyle,
) -> Result<ClientCredentials> {
    let methods = [
        ("basic", ClientAuth::Basic),
        ("body", ClientAuth::Body),
        ("private_key_jwt", ClientAuth::PrivateKeyJwt),
        ("none", ClientAuth::None),
    ];
    let implied = if table.get("private_key_file").is_some() {
        ClientAuth::PrivateKeyJwt
    } else {
        with_secret
    };
    let secret = || {
        let node = table.required("client_secret", "{ env = \"CLIENT_SECRET\" }");
        node.map_err(|fault| {
            fault.help(
                "add it, or `private_key_file`, or `client_auth = \"none\"` for a public client",
            )
        })?
        .secret()
    };
    let id = table.required("client_id", "\"claimgate\"")?.string()?;
    let proof =
        match table.optional("client_auth", |node| node.choice(&methods))?.unwrap_or(implied) {
            ClientAuth::Basic => ClientProof::Basic(secret()?),
            ClientAuth::Body => ClientProof::Body(secret()?),
            ClientAuth::PrivateKeyJwt => ClientProof::PrivateKeyJwt {
                signer: Arc::new(signer(table, style)?),
                audience: table
                    .optional("assertion_audience", Node::string)?
                    .or(style.audience.clone()),
            },
            ClientAuth::None => ClientProof::None,
        };
    Ok(ClientCredentials { id, proof })
}

pub fn params(table: &Table<'_>) -> Result<Vec<(String, String)>> {
    let param = |entry: &Node<'_>| match OWN_PARAMETERS.contains(&entry.key) {
        true => Err(entry.fault("is set by the gateway").help("remove it; scopes go in `scopes`")),
        false => Ok((entry.key.to_owned(), entry.scalar()?)),
    };
    table.entries("params")?.iter().map(param).collect()
}

fn signer(table: &Table<'_>, style: &AssertionStyle) -> Result<JwtSigner> {
    let node = table.required("private_key_file", "\"keys/client.pem\"")?;
    let (key, id) = (signing_key(node)?, table.optional("key_id", Node::string)?);
    let signer = JwtSigner::new(&key, id.clone())
        .map_err(|error| node.fault(format!("holds a key that cannot sign: {error}")))?;
    let is_keys = |der: &Vec<u8>| pem::from_der(der).is_ok_and(|public| public == key.public);
    let certificate = match table.get("certificate_file") {
        Some(file) => {
            let found = certificates::read(file)?.into_iter().find(is_keys);
            Some(found.ok_or_else(|| {
                file.fault("has no certificate for the key in `private_key_file`")
            })?)
        }
        // Key Vault exports the key and its certificate as one file.
        None if style.is_entras => {
            certificates::read(node).unwrap_or_default().into_iter().find(is_keys)
        }
        None => None,
    };
    Ok(match certificate {
        Some(der) if style.is_entras => signer.with_certificate(&der).for_entra(id),
        Some(der) => signer.with_certificate(&der),
        None => signer,
    })
}

fn signing_key(node: &Node<'_>) -> Result<SigningKey> {
    let block = certificates::private_key(node)?;
    let key = SigningAlgorithm::ALL
        .iter()
        .find_map(|(_, algorithm)| SigningKey::from_der(*algorithm, block.contents()).ok());
    key.ok_or_else(|| {
        node.fault("holds a key that cannot sign")
            .help("use RSA of 2048 bits or more, P-256 or Ed25519")
    })
}

fn cache_time(table: &Table<'_>, default_seconds: i64) -> Result<Duration> {
    Ok(Duration::from_secs(table.seconds("cache", default_seconds, 1..=HOUR)?.unsigned_abs()))
}

/// Entra does not know a key by the thumbprint that is the default `kid`.
pub fn unnamed_key_warning(client: &Node<'_>, style: &AssertionStyle) -> Option<Diagnostic> {
    let entries = client.entries().ok().filter(|_| style.is_entras)?;
    let find = |key| entries.iter().find(|entry| entry.key == key);
    let key_file = find("private_key_file")?;
    let is_named = find("key_id").or(find("certificate_file")).is_some()
        || certificates::read(key_file).is_ok();
    let fault = key_file.fault("has no certificate, by which Entra knows the key");
    (!is_named).then(|| fault.help("add `certificate_file`, with the one that you uploaded"))
}
