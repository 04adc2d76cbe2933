//! `[upstreams.NAME]`.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use http::{HeaderName, HeaderValue};
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use super::provider_access::ProviderAccess;
use super::reader::{Node, Result, Table};
use super::tenants::Tenants;
use super::{DAY, ServerSettings, certificates, server};
use crate::files::diagnostic::nearest;
use crate::mint::{Audience, PROFILE_CLAIMS, RESERVED_CLAIMS};
use crate::tenant::provider::ServiceToken;

const KEYS: &[&str] = &[
    "url",
    "audience",
    "claims",
    "credential",
    "client_credentials",
    "timeout",
    "http2",
    "ca_file",
    "preserve_host",
    "headers",
    "own_authorization",
    "max_connection_age",
];
const DEFAULT_CONNECTION_AGE: Duration = Duration::from_secs(300);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// The claims of every internal token that a header can carry.
const USUAL_CLAIMS: [&str; 6] = ["sub", "tenant", "user_id", "roles", "scope", "client_id"];

/// A backend: its servers, and what is sent to them with each request.
pub struct Upstream {
    pub name: String,
    /// Its place in the settings' list of upstreams.
    pub index: usize,
    /// False for the stand-in of a route that names no upstream.
    pub is_declared: bool,
    /// Empty where only forward-auth serves it.
    pub servers: Vec<Server>,
    pub audience: Audience,
    pub credential: UpstreamCredential,
    /// The longest that the backend may be silent.
    pub timeout: Duration,
    pub http2: bool,
    pub preserve_host: bool,
    /// `Authorization` is the application's, so the credential goes in `X-Claimgate-Token`.
    pub own_authorization: bool,
    /// An older connection gets no new request, so that a change in DNS comes to count.
    pub max_connection_age: Duration,
    /// Each with the claim that it carries.
    pub identity_headers: Vec<(HeaderName, String)>,
}

/// One address of an upstream.
#[derive(Clone)]
pub struct Server {
    /// `host:port`, to connect to.
    pub address: String,
    pub authority: Authority,
    pub host_header: HeaderValue,
    pub tls: Option<ServerTls>,
}

/// How an https server is reached. The two settings differ in the protocol that they offer.
#[derive(Clone)]
pub struct ServerTls {
    pub name: ServerName<'static>,
    pub http1: Arc<ClientConfig>,
    pub http2: Arc<ClientConfig>,
}

/// Which token an upstream gets.
#[derive(Clone)]
pub enum UpstreamCredential {
    Internal,
    Original,
    ClientCredentials(Arc<ServiceToken>),
    None,
}

impl Upstream {
    /// For a route that only forward-auth serves.
    pub fn stand_in(name: &str, index: usize) -> Self {
        Self {
            name: name.to_owned(),
            index,
            is_declared: false,
            servers: Vec::new(),
            audience: Audience { name: name.to_owned(), claims: Vec::new() },
            credential: UpstreamCredential::Internal,
            timeout: DEFAULT_TIMEOUT,
            http2: false,
            preserve_host: false,
            own_authorization: false,
            max_connection_age: DEFAULT_CONNECTION_AGE,
            identity_headers: Vec::new(),
        }
    }
}

impl UpstreamCredential {
    pub fn description(&self) -> &'static str {
        match self {
            Self::Internal => "an internal token",
            Self::Original => "the caller's own token",
            Self::ClientCredentials(_) => "the gateway's own token from a provider",
            Self::None => "no credential",
        }
    }
}

pub fn read(root: &Table<'_>, server: &ServerSettings, tenants: &Tenants) -> Result<Vec<Upstream>> {
    // Reading the system's authorities takes time and memory, so all upstreams share one copy.
    let system_trust = OnceCell::new();
    root.named("upstreams")?
        .iter()
        .enumerate()
        .map(|(index, node)| upstream(index, node, server, tenants, &system_trust))
        .collect()
}

fn upstream(
    index: usize,
    node: &Node<'_>,
    server: &ServerSettings,
    tenants: &Tenants,
    system_trust: &OnceCell<ClientConfig>,
) -> Result<Upstream> {
    let table = node.table(KEYS)?;
    if server.forward_auth.is_none() {
        table.required("url", "\"http://127.0.0.1:3000\"")?;
    }
    let claims = table.optional("claims", |node| {
        node.items().iter().map(|item| claim(item, &[], tenants)).collect()
    })?;
    let header = |entry: &Node<'_>| {
        Ok((identity_header_name(entry)?, claim(entry, &USUAL_CLAIMS, tenants)?))
    };
    Ok(Upstream {
        is_declared: true,
        servers: table
            .optional("url", |urls| servers(urls, &table, system_trust))?
            .unwrap_or_default(),
        audience: Audience {
            name: table.optional("audience", Node::string)?.unwrap_or_else(|| node.key.to_owned()),
            claims: claims.unwrap_or_default(),
        },
        credential: credential(&table, tenants)?,
        timeout: table.optional("timeout", timeout)?.unwrap_or(DEFAULT_TIMEOUT),
        http2: table.flag("http2", false)?,
        preserve_host: table.flag("preserve_host", false)?,
        own_authorization: table.flag("own_authorization", false)?,
        max_connection_age: table
            .optional("max_connection_age", timeout)?
            .unwrap_or(DEFAULT_CONNECTION_AGE),
        identity_headers: table.entries("headers")?.iter().map(header).collect::<Result<_>>()?,
        ..Upstream::stand_in(node.key, index)
    })
}

pub fn timeout(node: &Node<'_>) -> Result<Duration> {
    let timeout = node.duration(0..=DAY)?;
    if timeout.is_zero() {
        Err(node.fault("cannot be zero").help("the longest is \"24h\""))
    } else {
        Ok(timeout)
    }
}

fn credential(table: &Table<'_>, tenants: &Tenants) -> Result<UpstreamCredential> {
    let choices = [
        ("internal", Some(UpstreamCredential::Internal)),
        ("original", Some(UpstreamCredential::Original)),
        ("none", Some(UpstreamCredential::None)),
        ("client_credentials", None),
    ];
    match (
        table
            .optional("credential", |node| node.choice(&choices))?
            .unwrap_or(Some(UpstreamCredential::Internal)),
        table.get("client_credentials"),
    ) {
        (Some(credential), None) => Ok(credential),
        (Some(_), Some(unused)) => {
            Err(unused.fault("is not used").help("set `credential = \"client_credentials\"`"))
        }
        (None, _) => {
            let node = table.required(
                "client_credentials",
                "{ token_url = \"...\", client_id = \"...\", client_secret = { env = \"...\" } }",
            )?;
            ProviderAccess::service_token(node, &tenants.default_client)
                .map(UpstreamCredential::ClientCredentials)
        }
    }
}

fn servers(
    urls: &Node<'_>,
    table: &Table<'_>,
    system_trust: &OnceCell<ClientConfig>,
) -> Result<Vec<Server>> {
    let own_trust = OnceCell::new();
    let trust = if table.get("ca_file").is_some() { &own_trust } else { system_trust };
    urls.list(|node| {
        let url = server::origin(node)?;
        let no_host = || node.fault("has no usable host");
        let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or_else(no_host)?;
        let mut tls = None;
        if url.scheme() == "https" {
            let config = match trust.get() {
                Some(config) => config,
                None => {
                    let read = certificates::client_config(table)?;
                    trust.get_or_init(|| read)
                }
            };
            let offering = |protocol: &str| {
                let mut config = config.clone();
                config.alpn_protocols = vec![protocol.into()];
                Arc::new(config)
            };
            let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
                .map_err(|_| no_host())?;
            tls = Some(ServerTls { name, http1: offering("http/1.1"), http2: offering("h2") });
        }
        Ok(Server {
            address: format!("{host}:{port}"),
            authority: url.authority().parse().map_err(|_| no_host())?,
            host_header: HeaderValue::from_str(url.authority()).map_err(|_| no_host())?,
            tls,
        })
    })
}

fn identity_header_name(entry: &Node<'_>) -> Result<HeaderName> {
    const TAKEN: [&str; 12] = [
        "authorization",
        "cookie",
        "host",
        "connection",
        "content-length",
        "content-type",
        "transfer-encoding",
        "te",
        "upgrade",
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-proto",
    ];
    let name = HeaderName::try_from(entry.key).ok().filter(|name| !TAKEN.contains(&name.as_str()));
    name.ok_or_else(|| {
        entry
            .fault("is not a header that can carry an identity")
            .help("write it like `X-User = \"sub\"`")
    })
}

fn claim(node: &Node<'_>, also_known: &[&str], tenants: &Tenants) -> Result<String> {
    let name = node.string()?;
    if RESERVED_CLAIMS.contains(&name.as_str()) && !also_known.contains(&name.as_str()) {
        return Err(node
            .fault(format!("cannot name `{name}`, which the gateway sets itself"))
            .help("remove it"));
    }
    let known = || {
        also_known
            .iter()
            .copied()
            .chain(PROFILE_CLAIMS)
            .chain(tenants.attributes.iter().map(String::as_str))
    };
    if !known().any(|known| known == name) {
        let fault = node.fault(format!(
            "has `{name}`, which is not {} or a tenant's attribute",
            [also_known, &PROFILE_CLAIMS].concat().join(", ")
        ));
        return Err(match nearest(&name, known()) {
            Some(near) => fault.help(format!("did you mean `{near}`?")),
            None => {
                fault.help(format!("add `{name} = \"{name}\"` under [tenants.NAME.attributes]"))
            }
        });
    }
    Ok(name)
}
