//! A route's `token_from`, `audience` and `resource`.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use url::Url;

use super::reader::{Node, Result, Table};
use super::tenants::Tenants;
use super::{ServerSettings, Upstream};
use crate::files::diagnostic::Diagnostic;
use crate::policy::{Allow, Route};
use crate::tenant::TenantFilter;

/// Where a route takes tokens, which it takes, and what it tells clients who need one.
pub struct RouteTokens {
    pub from: TokenFrom,
    /// If there are any, a token must be for one of them.
    pub audiences: Vec<String>,
    pub resource: Option<Resource>,
}

/// The places where a route looks for a token, beside those of its tenants.
#[derive(Clone, Copy)]
pub struct TokenFrom {
    /// False where `Authorization` is the application's own.
    pub bearer: bool,
    pub basic: bool,
    pub query: bool,
    pub subprotocol: bool,
}

/// A protected resource (RFC 9728), which several routes may make up.
pub struct Resource {
    /// As it is written, since clients compare it to the letter.
    pub name: String,
    pub url: Url,
    /// Those that the `allow` of any of its routes asks for.
    pub scopes: Arc<[String]>,
}

impl TokenFrom {
    pub const BEARER: Self = Self { bearer: true, basic: false, query: false, subprotocol: false };
}

impl Resource {
    /// What follows the well-known path in the URL of its metadata.
    pub fn path(&self) -> &str {
        if self.url.path() == "/" { "" } else { self.url.path() }
    }
}

pub fn read(
    table: &Table<'_>,
    server: &ServerSettings,
    upstream: &Upstream,
    tenants: &Tenants,
    filter: &TenantFilter,
) -> Result<RouteTokens> {
    let audiences =
        table.optional("audience", |node| node.list(|item| audience(item, tenants, filter)))?;
    Ok(RouteTokens {
        from: token_from(table, server, upstream)?,
        audiences: audiences.unwrap_or_default(),
        resource: table.optional("resource", resource)?,
    })
}

/// A client gets one token for a resource, so it must ask for what all of its routes need.
pub fn share_scopes<'a>(routes: impl Iterator<Item = (&'a Route, &'a mut RouteTokens)>) {
    let mut scopes: HashMap<String, BTreeSet<String>> = HashMap::new();
    let mut resources = Vec::new();
    for (route, tokens) in routes {
        let Some(resource) = &mut tokens.resource else { continue };
        if let Allow::Rule(rule) = &route.allow {
            scopes.entry(resource.name.clone()).or_default().extend(rule.all_of_scopes.clone());
        }
        resources.push(resource);
    }
    for resource in resources {
        resource.scopes = scopes.get(&resource.name).into_iter().flatten().cloned().collect();
    }
}

/// A browser resends a password to other paths of its host, and there it would be forwarded.
pub fn password_warning(routes: &[(&Route, TokenFrom)], nodes: &[Node<'_>]) -> Option<Diagnostic> {
    let forwarding: Vec<_> = routes.iter().filter(|(_, from)| !from.bearer).collect();
    for (route, _) in routes.iter().filter(|(_, from)| from.basic) {
        let Some((other, _)) = forwarding.iter().find(|(other, _)| route.shares_host_with(other))
        else {
            continue;
        };
        let fault = nodes[route.index].fault(format!(
            "takes a token as a password, and a browser may resend it to `{}`, whose backend gets `Authorization` unchanged", other.name
        ));
        return Some(fault.help("give the two routes different hosts"));
    }
    None
}

fn token_from(
    table: &Table<'_>,
    server: &ServerSettings,
    upstream: &Upstream,
) -> Result<TokenFrom> {
    let mut from = TokenFrom { bearer: !upstream.own_authorization, ..TokenFrom::BEARER };
    let places = ["basic", "query", "subprotocol"].map(|name| (name, name));
    for node in table.get("token_from").map(Node::items).unwrap_or_default() {
        let place = node.choice(&places)?;
        if place == "basic" && upstream.own_authorization {
            return Err(node
                .fault("has \"basic\", but its upstream keeps `Authorization` for itself")
                .help("remove \"basic\", or the upstream's `own_authorization`"));
        }
        if place != "basic" && server.forward_auth.is_some() {
            return Err(node
                .fault(format!(
                    "has {place:?}, and with [forward_auth] the gateway cannot take that token out of the request"
                ))
                .help("serve this route from a gateway without [forward_auth]"));
        }
        from.basic |= place == "basic";
        from.query |= place == "query";
        from.subprotocol |= place == "subprotocol";
    }
    Ok(from)
}

fn audience(node: &Node<'_>, tenants: &Tenants, filter: &TenantFilter) -> Result<String> {
    let audience = node.string()?;
    let mut admitted = tenants.all.iter().filter(|tenant| filter.admits_some_of(tenant));
    if !admitted.any(|tenant| tenant.rules.audiences.contains(&audience)) {
        return Err(node
            .fault(format!("has {audience:?}, which none of the route's tenants takes"))
            .help("a route only narrows; add it to the tenant's `audience` too"));
    }
    Ok(audience)
}

fn resource(node: &Node<'_>) -> Result<Resource> {
    let name = node.string()?;
    let is_usable = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.query(), url.fragment()) == (None, None)
            && !url.authority().contains('@')
    };
    let url = Url::parse(&name).ok().filter(is_usable).ok_or_else(|| {
        node.fault("is not a resource's URL")
            .help("write it as clients do, like \"https://api.example.com/mcp\", with no query")
    })?;
    Ok(Resource { name, url, scopes: Arc::default() })
}
