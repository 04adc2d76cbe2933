//! A settings file to checked, ready-to-use types. No other folder reads raw settings.

mod allow;
mod any_certificate;
mod assurance;
mod bypasses;
mod certificates;
mod claim_rules;
mod claims;
mod client_certificates;
mod clients;
mod http_values;
mod ignored_policies;
mod issuers;
mod key_sources;
mod login;
mod overlaps;
mod policies;
mod policy_tests;
mod provider_access;
mod rate_limits;
mod reader;
mod route_tokens;
mod routes;
mod server;
mod signals;
mod storage;
mod tenants;
mod traces;
mod upstreams;
mod value_sets;
mod values;

pub use client_certificates::{CertificateForm, CertificateSource};
pub use http_values::host_name;
pub use policy_tests::{Case, read_cases};
pub use route_tokens::{Resource, TokenFrom};
pub use routes::Forwarding;
pub use server::{Capacity, Cors, ForwardAuthSettings, FrontProxy, LogDecisions, ServerSettings};
pub use traces::TraceSettings;
pub use upstreams::{Server, Upstream, UpstreamCredential};

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::Method;

use self::bypasses::WaysRound;
use self::login::TokenPlaces;
use self::reader::{Document, Node};
use crate::files::diagnostic::Diagnostic;
use crate::files::text_file::TextFile;
use crate::grant::StoreSettings;
use crate::login::LoginSettings;
use crate::mint::MintSettings;
use crate::policy::{Client, Route, RouteTable, wildcard_for};
use crate::rate::RateLimit;
use crate::tenant::{Dpop, TenantSettings};

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
const DEFAULT_CACHE_BYTES: u64 = 64 << 20;

const SECTIONS: &[&str] = &[
    "listen",
    "public_url",
    "policies",
    "workers",
    "trusted_proxies",
    "log",
    "admin",
    "cache",
    "store",
    "mint",
    "tenants",
    "upstreams",
    "routes",
    "clients",
    "grants",
    "tls",
    "forward_auth",
    "cors",
    "trusted_origins",
    "limits",
    "shutdown",
    "half_close",
    "client_certificates",
    "rate_limits",
    "tracing",
];

/// A settings file and its policies, read and checked.
pub struct Config {
    pub(crate) server: ServerSettings,
    pub(crate) store: StoreSettings,
    pub(crate) mint: MintSettings,
    pub(crate) tracing: Option<TraceSettings>,
    pub(crate) cache_bytes: u64,
    pub(crate) tenants: Vec<Arc<TenantSettings>>,
    /// By the name of the tenant's table.
    pub(crate) logins: HashMap<String, Arc<LoginSettings>>,
    pub(crate) token_places: TokenPlaces,
    pub(crate) clients: HashMap<String, Client>,
    /// What `DELETE /_auth/grants` demands.
    pub(crate) delete_scopes: Vec<String>,
    pub(crate) upstreams: Vec<Upstream>,
    /// Those that carry an identity or a token, which are removed from every request.
    pub(crate) guarded_headers: Vec<String>,
    /// Those that routes name.
    hosts: HashSet<String>,
    /// By each route's `index`.
    pub(crate) routes: Vec<(Arc<Route>, Forwarding)>,
    pub(crate) route_table: RouteTable,
    pub(crate) rate_limits: Vec<RateLimit>,
    /// Whether a URL in any request's `Referer` may hold a token.
    pub(crate) takes_tokens_in_queries: bool,
    /// Whether any tenant does.
    pub(crate) takes_dpop: bool,
    pub(crate) policy_folder: PathBuf,
    pub(crate) policy_count: usize,
    pub(crate) policies_read_address: bool,
    /// If callers' Cedar entities are kept with them, how many attributes each has.
    pub(crate) kept_entity_attributes: Option<usize>,
    /// The settings file, and every file and folder that was read for it.
    pub(crate) sources: Vec<PathBuf>,
    /// Settings that are allowed, and probably not what was meant.
    pub(crate) warnings: Vec<Diagnostic>,
    /// They are among the warnings too.
    pub(crate) ways_round: WaysRound,
}

impl Config {
    /// Reads a settings file and all that it names. It uses no network and writes nothing.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Diagnostic> {
        let path = path.as_ref();
        let file = TextFile::read(path).map_err(|fault| match path.exists() {
            true => fault,
            false => fault
                .help("name the settings file with --config, or write one with `claimgate init`"),
        })?;
        Self::read(&file)
    }

    pub(crate) fn read(file: &TextFile) -> Result<Self, Diagnostic> {
        let document = Document::parse(file)?;
        let root = document.root().table(SECTIONS)?;
        let mut warnings = Vec::new();

        let server = server::read(&root, &mut warnings)?;
        let (store, mint) = storage::read(&root)?;
        let cache_bytes = root.section("cache", &["size"])?.optional("size", Node::bytes)?;
        let tenants = tenants::read(&root, &server, &mut warnings)?;
        let mut upstreams = upstreams::read(&root, &server, &tenants)?;
        let drafts = routes::read(&root, &server, &tenants, &mut upstreams, &mut warnings)?;
        let (policy_folder, policies) = policies::read(&root, &drafts, &tenants, &mut warnings)?;
        let route_nodes: Vec<_> = drafts.iter().map(|draft| draft.node.clone()).collect();
        let (route_table, routes) = routes::finish(drafts, &policies, &mut warnings)?;
        let has_front_proxy = server.forward_auth.is_some();
        let ways_round =
            bypasses::find(&route_table, &routes, &route_nodes, &upstreams, has_front_proxy);
        warnings.extend(
            ways_round
                .found
                .iter()
                .map(|(_, warning)| warning)
                .chain(&ways_round.incomplete)
                .cloned(),
        );
        warnings.extend(route_tokens::password_warning(&routes_with_tokens(&routes), &route_nodes));
        for ((route, _), node) in routes.iter().zip(&route_nodes) {
            warnings.extend(assurance::warning(route, node, &tenants, &server));
        }
        let identity_headers =
            upstreams.iter().flat_map(|upstream| &upstream.identity_headers).map(|(name, _)| name);
        let guarded =
            identity_headers.chain(tenants.token_places.headers.iter().map(|(name, _)| name));
        let guarded: HashSet<_> = guarded
            .map(|name| name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
            .collect();
        Ok(Self {
            clients: clients::read(&root, &tenants)?,
            tracing: traces::read(&root, &mut warnings)?,
            rate_limits: rate_limits::read(&root, &routes, &tenants)?,
            delete_scopes: root
                .section("grants", &["delete_scope"])?
                .optional("delete_scope", http_values::scopes)?
                .unwrap_or_default(),
            guarded_headers: guarded.into_iter().collect(),
            hosts: routes.iter().filter_map(|(route, _)| route.host.clone()).collect(),
            takes_tokens_in_queries: routes.iter().any(|(_, route)| route.tokens.from.query),
            takes_dpop: tenants.all.iter().any(|tenant| tenant.dpop != Dpop::Off),
            sources: [vec![file.path.clone(), policy_folder.clone()], document.named_paths()]
                .concat(),
            kept_entity_attributes: policies.kept_entity_attributes(),
            policies_read_address: policies.read_the_address(),
            server,
            store,
            mint,
            cache_bytes: cache_bytes.unwrap_or(DEFAULT_CACHE_BYTES),
            tenants: tenants.all,
            logins: tenants.logins,
            token_places: tenants.token_places,
            upstreams,
            routes,
            route_table,
            policy_folder,
            policy_count: policies.iter().count(),
            warnings,
            ways_round,
        })
    }

    pub(crate) fn log_warnings(&self) {
        for warning in &self.warnings {
            tracing::warn!(warning = warning.to_string(), "check the settings");
        }
    }

    /// The host of a request that a command makes up.
    pub(crate) fn default_host(&self) -> String {
        self.public_url().host_str().unwrap_or_default().to_owned()
    }

    /// As far as it is known without listening.
    pub(crate) fn public_url(&self) -> url::Url {
        self.server.public_url(self.server.listen)
    }

    pub(crate) fn forwarding(&self, route: &Route) -> &Forwarding {
        &self.routes[route.index].1
    }

    pub(crate) fn has_route_for_host(&self, host: &str) -> bool {
        self.hosts.contains(host) || wildcard_for(host).is_some_and(|it| self.hosts.contains(&it))
    }

    /// By any method, since a browser's preflight carries the URL's token to another route.
    pub(crate) fn takes_query_token_at(&self, host: &str, path: &str) -> bool {
        let mut taking = self.routes.iter().filter(|(_, forwarding)| forwarding.tokens.from.query);
        taking.any(|(route, _)| {
            let methods = route.methods.as_deref().unwrap_or(&[Method::GET, Method::POST]);
            methods.iter().any(|method| {
                self.route_table
                    .route(method, host, path)
                    .is_ok_and(|routed| routed.route.index == route.index)
            })
        })
    }

    pub(crate) fn route_named(&self, name: &str) -> Option<&Route> {
        self.routes.iter().map(|(route, _)| &**route).find(|route| route.name == name)
    }

    pub(crate) fn upstream_of(&self, route: &Route) -> &Upstream {
        &self.upstreams[self.forwarding(route).upstream]
    }
}

fn routes_with_tokens(routes: &[(Arc<Route>, Forwarding)]) -> Vec<(&Route, TokenFrom)> {
    routes.iter().map(|(route, forwarding)| (&**route, forwarding.tokens.from)).collect()
}
