//! `[routes.NAME]`.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Once};
use std::time::Duration;

use http::Method;

use super::http_values::{host_or_wildcard, methods};

use super::reader::{Node, Result, Table};
use super::route_tokens::{self, RouteTokens};
use super::tenants::Tenants;
use super::{ServerSettings, Upstream, allow, assurance, upstreams};
use crate::files::diagnostic::Diagnostic;
use crate::policy::{Allow, Assurance, Pattern, Policies, Route, RouteTable, VerbatimPath};
use crate::tenant::TenantFilter;

const KEYS: &[&str] = &[
    "path",
    "methods",
    "host",
    "tenants",
    "upstream",
    "allow",
    "strip_prefix",
    "timeout",
    "max_body",
    "end_streams_at_expiry",
    "verbatim_path",
    "token_from",
    "audience",
    "resource",
    "bound_tokens",
    "step_up",
];

/// What a route does with its requests, beside deciding on them.
pub struct Forwarding {
    pub upstream: usize,
    /// How many segments are taken off the front of the path.
    pub stripped_segments: usize,
    pub timeout: Duration,
    pub max_body: Option<u64>,
    pub end_streams_at_expiry: bool,
    pub tokens: RouteTokens,
    /// Each keeps a warning about changed requests to one line for the route.
    pub merged_slashes: Once,
    pub dropped_authorization: Once,
}

/// A route that still waits for its policies, which are checked against all routes' names.
pub struct RouteDraft<'a> {
    pub node: Node<'a>,
    pub pattern: Pattern,
    pub methods: Option<Vec<Method>>,
    /// `None` for `"policy"`.
    pub allow: Option<Allow>,
    assurance: Assurance,
    host: Option<String>,
    tenants: TenantFilter,
    verbatim_path: bool,
    forwarding: Forwarding,
}

type Routes = (RouteTable, Vec<(Arc<Route>, Forwarding)>);

pub fn read<'a>(
    root: &Table<'a>,
    server: &ServerSettings,
    tenants: &Tenants,
    upstreams: &mut Vec<Upstream>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Vec<RouteDraft<'a>>> {
    // Sorted, so that the same fault reads the same at each reload, and is logged once.
    let declared: BTreeMap<String, usize> =
        upstreams.iter().map(|upstream| (upstream.name.clone(), upstream.index)).collect();
    let named_upstream = |node: &Node<'_>| {
        let name = node.text()?;
        let unknown = || {
            node.fault(format!("names `{name}`, and there is no [upstreams.{name}]"))
                .suggest(name, declared.keys())
        };
        declared.get(name).copied().ok_or_else(unknown)
    };
    let closed_roles = tenants.closed_roles();
    let introspecting: HashSet<&str> = tenants
        .all
        .iter()
        .filter(|tenant| tenant.introspection.is_some())
        .map(|tenant| tenant.name.as_str())
        .collect();
    let mut drafts = Vec::new();
    for node in root.named("routes")? {
        let table = node.table(KEYS)?;
        let filter = tenant_filter(&table, tenants)?;
        let takers_of_opaque_tokens = filter.names().map_or(introspecting.len(), |names| {
            names
                .iter()
                .filter(|name| introspecting.contains(name.as_str()))
                .collect::<HashSet<_>>()
                .len()
        });
        if takers_of_opaque_tokens > 1 {
            let fault = node
                .fault("admits several tenants with `introspection`, so it refuses opaque tokens");
            warnings.push(fault.help("leave one of them in its `tenants`"));
        }
        let pattern = pattern(table.required("path", "\"/orders/{*rest}\"")?)?;
        let upstream = if table.get("upstream").is_none() && server.forward_auth.is_some() {
            upstreams.push(Upstream::stand_in(node.key, upstreams.len()));
            upstreams.len() - 1
        } else {
            named_upstream(table.required("upstream", "\"NAME\"")?)?
        };
        let tokens = route_tokens::read(&table, server, &upstreams[upstream], tenants, &filter)?;
        let allow = table
            .optional("allow", |node| allow::read(node, tenants, closed_roles.as_ref(), warnings))?
            .flatten();
        drafts.push(RouteDraft {
            forwarding: forwarding(&table, &pattern, &upstreams[upstream], tokens)?,
            verbatim_path: table.flag("verbatim_path", false)?,
            pattern,
            methods: table.optional("methods", methods)?,
            assurance: assurance::read(&table, allow.as_ref(), &upstreams[upstream])?,
            allow,
            host: table.optional("host", host_or_wildcard)?,
            tenants: filter,
            node,
        });
    }
    Ok(drafts)
}

pub fn finish(
    drafts: Vec<RouteDraft<'_>>,
    policies: &Policies,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Routes> {
    let (mut table, mut routes) = (RouteTable::default(), Vec::new());

    for (index, draft) in drafts.into_iter().enumerate() {
        let RouteDraft {
            node,
            pattern,
            methods,
            allow,
            assurance,
            host,
            tenants,
            verbatim_path,
            forwarding,
        } = draft;
        let allow = match allow {
            Some(allow) => allow,
            None => Allow::Policy(Box::new(policies.slice(node.key))),
        };
        if matches!(&allow, Allow::Policy(slice) if !slice.has_permit()) {
            warnings.push(
                node.fault("has no policy that permits anything, so it refuses everyone")
                    .help("write one, or set `allow`"),
            );
        }
        let route = Arc::new(Route {
            name: node.key.to_owned(),
            index,
            pattern,
            methods,
            host,
            tenants,
            allow,
            assurance,
            verbatim_path: verbatim_path
                .then_some(VerbatimPath { stripped_segments: forwarding.stripped_segments }),
        });
        table.insert(route.clone()).map_err(|tie| {
            node.fault(format!("ties with the route `{}`: neither is more specific", tie.name))
                .help("give them different paths, methods or hosts; letter case and a trailing slash do not count")
        })?;
        routes.push((route, forwarding));
    }
    route_tokens::share_scopes(
        routes.iter_mut().map(|(route, forwarding)| (&**route, &mut forwarding.tokens)),
    );
    Ok((table, routes))
}

fn forwarding(
    table: &Table<'_>,
    pattern: &Pattern,
    upstream: &Upstream,
    tokens: RouteTokens,
) -> Result<Forwarding> {
    let segments = |node: &Node<'_>| {
        let not_a_prefix = || {
            node.fault("is not the start of the route's `path`")
                .help("for \"/api/{*rest}\", write \"/api\"")
        };
        pattern.segments_in(node.text()?).ok_or_else(not_a_prefix)
    };
    Ok(Forwarding {
        upstream: upstream.index,
        stripped_segments: table.optional("strip_prefix", segments)?.unwrap_or(0),
        timeout: table.optional("timeout", upstreams::timeout)?.unwrap_or(upstream.timeout),
        max_body: table.optional("max_body", Node::bytes)?,
        end_streams_at_expiry: table.flag("end_streams_at_expiry", true)?,
        tokens,
        merged_slashes: Once::new(),
        dropped_authorization: Once::new(),
    })
}

pub fn tenant_filter(table: &Table<'_>, tenants: &Tenants) -> Result<TenantFilter> {
    let names = table.optional("tenants", |node| node.list(|item| tenant_name(item, tenants)))?;
    Ok(names.map(TenantFilter::only).unwrap_or_default())
}

fn pattern(node: &Node<'_>) -> Result<Pattern> {
    let text = node.text()?;
    if text == "/_auth" || text.starts_with("/_auth/") {
        return Err(node
            .fault("is under /_auth, where the gateway has its own endpoints")
            .help("choose another path"));
    }
    Pattern::parse(text).map_err(|cause| {
        node.fault(format!("cannot be used: {cause}"))
            .help("a path looks like \"/orgs/{org}/reports/{*rest}\"")
    })
}

fn tenant_name(node: &Node<'_>, tenants: &Tenants) -> Result<String> {
    let name = node.string()?;
    if !tenants.knows(&name) {
        return Err(node
            .fault(format!("names `{name}`, which is not a tenant"))
            .suggest(&name, tenants.names()));
    }
    Ok(name)
}
