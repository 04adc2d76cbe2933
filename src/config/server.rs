//! Listeners, and what else belongs to the process as a whole.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use ipnet::IpNet;
use tokio_rustls::rustls::ServerConfig;
use url::Url;

use super::client_certificates::{self, CertificateSource};
use super::reader::{Node, Result, Table};
use super::{DAY, HOUR, certificates};
use crate::base::limits;
use crate::files::diagnostic::Diagnostic;
use crate::files::secret::Secret;

const DEFAULT_LISTEN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);
const SHORTEST_ADMIN_TOKEN: usize = 16;

/// The settings that say how the gateway listens, and whom it trusts.
pub struct ServerSettings {
    pub listen: SocketAddr,
    pub configured_url: Option<Url>,
    pub tls: Option<Arc<ServerConfig>>,
    pub client_certificates: Option<CertificateSource>,
    pub workers: usize,
    pub trusted_proxies: Vec<IpNet>,
    /// Other sites that may use the gateway's cookies.
    pub trusted_origins: HashSet<String>,
    pub cors: Option<Cors>,
    pub log_decisions: LogDecisions,
    pub refusal_lines_per_second: usize,
    pub admin_listen: Option<SocketAddr>,
    pub admin_token: Option<Secret>,
    pub forward_auth: Option<ForwardAuthSettings>,
    pub limits: Capacity,
    /// A client that closes its sending side is taken to be still reading.
    pub half_close: bool,
    pub shutdown_delay: Duration,
    pub shutdown_grace: Duration,
}

/// Which requests get a line in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogDecisions {
    All,
    Denied,
    None,
}

/// `[forward_auth]`: where a front proxy asks, and which proxy it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ForwardAuthSettings {
    pub listen: SocketAddr,
    pub proxy: FrontProxy,
}

/// The proxy in front that calls forward-auth, which decides how a call is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrontProxy {
    Nginx,
    Traefik,
    Caddy,
    Envoy,
}

/// Limits on how much may be open at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    pub connections: usize,
    pub requests: usize,
    pub idle_seconds: i64,
}

/// Which pages on other origins may call the gateway.
pub struct Cors {
    /// `None` is any.
    pub origins: Option<HashSet<String>>,
    pub credentials: bool,
    pub expose_headers: HeaderValue,
    pub max_age: i64,
}

impl ServerSettings {
    /// `bound` differs from `listen` when that has port 0.
    #[expect(clippy::expect_used, reason = "an address without a zone is a valid host")]
    pub fn public_url(&self, bound: SocketAddr) -> Url {
        let (scheme, address) = (
            if self.tls.is_some() { "https" } else { "http" },
            SocketAddr::new(bound.ip(), bound.port()),
        );
        self.configured_url
            .clone()
            .unwrap_or_else(|| format!("{scheme}://{address}").parse().expect("a valid URL"))
    }

    pub fn has_console(&self) -> bool {
        self.admin_token.is_some()
    }

    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|network| network.contains(&address))
    }
}

pub fn read(root: &Table<'_>, warnings: &mut Vec<Diagnostic>) -> Result<ServerSettings> {
    let client_certificates = client_certificates::read(root, warnings)?;
    let asks_for_certificates = matches!(client_certificates, Some(CertificateSource::Tls));
    let admin = root.section("admin", &["listen", "token"])?;
    let admin_listen =
        root.optional("admin", |_| address(admin.required("listen", "\"127.0.0.1:9090\"")?))?;
    let decisions = [
        ("denied", LogDecisions::Denied),
        ("all", LogDecisions::All),
        ("none", LogDecisions::None),
    ];
    let log = root.section("log", &["decisions", "refusals_per_second"])?;
    let log_decisions = log.optional("decisions", |node| node.choice(&decisions))?;
    let cors = root.optional("cors", cors)?;
    let mut trusted_origins = root.optional("trusted_origins", origins)?.unwrap_or_default();
    trusted_origins.extend(
        cors.iter().filter(|cors| cors.credentials).flat_map(|cors| cors.origins.clone()).flatten(),
    );
    let shutdown = root.section("shutdown", &["delay", "grace"])?;
    Ok(ServerSettings {
        listen: root.optional("listen", address)?.unwrap_or(DEFAULT_LISTEN),
        configured_url: root.optional("public_url", origin)?,
        tls: root
            .optional("tls", |node| certificates::server_config(node, asks_for_certificates))?,
        client_certificates,
        workers: root.count(
            "workers",
            std::thread::available_parallelism().map_or(1, usize::from),
            1..=1024,
        )?,
        trusted_proxies: root
            .optional("trusted_proxies", |node| node.items().iter().map(network).collect())?
            .unwrap_or_default(),
        trusted_origins,
        cors,
        log_decisions: log_decisions.unwrap_or(LogDecisions::Denied),
        refusal_lines_per_second: log.count(
            "refusals_per_second",
            limits::REFUSAL_LINES_PER_SECOND,
            1..=1_000_000_000,
        )?,
        admin_listen,
        admin_token: admin.optional("token", |node| node.long_secret(SHORTEST_ADMIN_TOKEN))?,
        forward_auth: root.optional("forward_auth", forward_auth)?,
        half_close: root.flag("half_close", false)?,
        limits: capacity(&root.section("limits", &["connections", "requests", "idle"])?)?,
        shutdown_delay: shutdown
            .optional("delay", |node| node.duration(0..=HOUR))?
            .unwrap_or_default(),
        shutdown_grace: shutdown
            .optional("grace", |node| node.duration(0..=HOUR))?
            .unwrap_or(Duration::from_secs(25)),
    })
}

fn capacity(table: &Table<'_>) -> Result<Capacity> {
    Ok(Capacity {
        connections: table.count("connections", limits::CONNECTIONS, 1..=10_000_000)?,
        requests: table.count("requests", limits::REQUESTS_IN_FLIGHT, 1..=10_000_000)?,
        idle_seconds: table.seconds("idle", limits::IDLE_SECONDS, 1..=DAY)?,
    })
}

fn forward_auth(node: &Node<'_>) -> Result<ForwardAuthSettings> {
    use FrontProxy::{Caddy, Envoy, Nginx, Traefik};
    let table = node.table(&["listen", "proxy"])?;
    let proxy = table.required("proxy", "\"nginx\"")?.choice(&[
        ("nginx", Nginx),
        ("traefik", Traefik),
        ("caddy", Caddy),
        ("envoy", Envoy),
    ])?;
    Ok(ForwardAuthSettings {
        listen: address(table.required("listen", "\"127.0.0.1:8081\"")?)?,
        proxy,
    })
}

fn cors(node: &Node<'_>) -> Result<Cors> {
    let table = node.table(&["origins", "credentials", "expose_headers", "max_age"])?;
    let (listed, credentials) = (
        table.required("origins", "[\"https://app.example.com\"]")?,
        table.flag("credentials", false)?,
    );
    let any = listed.strings()? == ["*"];
    if any && credentials {
        return Err(listed
            .fault("with `credentials` would let every site act as your users")
            .help("list the origins"));
    }
    let exposed =
        table.optional("expose_headers", |node| node.list(Node::header_name))?.unwrap_or_default();
    let exposed: Vec<_> = [
        "www-authenticate",
        "x-request-id",
        "retry-after",
        "dpop-nonce",
        "ratelimit",
        "ratelimit-policy",
    ]
    .into_iter()
    .chain(exposed.iter().map(http::HeaderName::as_str))
    .collect();
    Ok(Cors {
        origins: if any { None } else { Some(origins(listed)?) },
        credentials,
        expose_headers: HeaderValue::try_from(exposed.join(", "))
            .map_err(|error| node.fault(error.to_string()))?,
        max_age: table.seconds("max_age", 600, 0..=DAY)?,
    })
}

fn address(node: &Node<'_>) -> Result<SocketAddr> {
    let text = node.scalar()?.replace("localhost:", "127.0.0.1:");
    text.parse().map_err(|_| {
        node.fault("is not an IP address with a port")
            .help("write \"127.0.0.1:8080\" for this machine only, or \"0.0.0.0:8080\" for every interface")
    })
}

fn network(node: &Node<'_>) -> Result<IpNet> {
    let text = node.text()?;
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        node.fault(format!("has {text:?}, which is not an address or a network"))
            .help("write \"10.0.0.0/8\" or \"10.1.2.3\"")
    })
}

fn origins(node: &Node<'_>) -> Result<HashSet<String>> {
    node.items().iter().map(|item| Ok(origin(item)?.origin().ascii_serialization())).collect()
}

pub fn origin(node: &Node<'_>) -> Result<Url> {
    let is_bare =
        |url: &Url| url.as_str().strip_suffix('/') == Some(&url.origin().ascii_serialization());
    let url = Url::parse(node.text()?)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && !url.as_str().contains('*'));
    url.filter(is_bare).ok_or_else(|| {
        node.fault("must be http or https and a host, with no path, query or wildcard")
            .help("write it like \"https://api.example.com\" or \"http://127.0.0.1:3000\"")
    })
}
