//! Picks the most specific route for a request.
//!
//! The tree is searched with the most lenient reading of the path. If the route found also matches
//! to the letter, then every reading between the two picks it as well; if not, the path is refused.
//! The path counts before the host, since a caller can send any host.
//! Router crates offer neither that search nor `{id}` beside `{*rest}`.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use http::Method;

use super::Allow;
use super::assurance::Assurance;
use super::host::{is_wildcard, overlap, wildcard_for};
use super::path::{lenient_reading, may_end_path};
use super::pattern::{Pattern, Segment, segments_of};
use crate::refusal::{Code, Refusal};
use crate::tenant::TenantFilter;

/// Which requests a route takes, and who may make them.
pub struct Route {
    pub name: String,
    /// Its place in the settings' list of routes.
    pub index: usize,
    pub pattern: Pattern,
    /// `None` is every method.
    pub methods: Option<Vec<Method>>,
    pub host: Option<String>,
    pub tenants: TenantFilter,
    pub allow: Allow,
    pub assurance: Assurance,
    pub verbatim_path: Option<VerbatimPath>,
}

/// Says that a route forwards paths as they were sent.
#[derive(Clone, Copy)]
pub struct VerbatimPath {
    /// Those of its `strip_prefix`, which the backend never reads.
    pub stripped_segments: usize,
}

/// Finds the route for a request's host, method and path.
#[derive(Default)]
pub struct RouteTable(Node);

#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    parameter: Option<Box<Node>>,
    ending_here: Peers,
    taking_the_rest: Peers,
}

/// The routes with one path. In each list, those that name their methods come first.
#[derive(Default)]
struct Peers {
    by_host: HashMap<String, Vec<Arc<Route>>>,
    has_wildcards: bool,
    for_any_host: Vec<Arc<Route>>,
}

/// Why no route takes a request, with the methods that one would take.
pub struct NoRoute {
    pub refusal: Refusal,
    /// For the `Allow` header of a 405.
    pub allowed_methods: Vec<Method>,
}

impl Route {
    pub fn takes(&self, method: &Method) -> bool {
        match &self.methods {
            Some(methods) => methods.contains(method),
            // A backend would echo the internal token to the caller.
            None => method != Method::TRACE,
        }
    }

    pub fn shares_host_with(&self, other: &Self) -> bool {
        match (&self.host, &other.host) {
            (Some(ours), Some(theirs)) => overlap(ours, theirs),
            _ => true,
        }
    }

    fn ties_with(&self, other: &Self) -> bool {
        match (&self.methods, &other.methods) {
            (Some(ours), Some(theirs)) => ours.iter().any(|method| theirs.contains(method)),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }
}

impl RouteTable {
    /// The error is the route that it ties with.
    pub fn insert(&mut self, route: Arc<Route>) -> Result<(), Arc<Route>> {
        let mut node = &mut self.0;
        for segment in &route.pattern.segments {
            node = match segment {
                Segment::Literal(text) => {
                    node.literals.entry(lenient_reading(text).into()).or_default()
                }
                Segment::Parameter(_) => node.parameter.get_or_insert_default(),
            };
        }
        let peers = if route.pattern.rest.is_some() {
            &mut node.taking_the_rest
        } else {
            &mut node.ending_here
        };
        peers.has_wildcards |= route.host.as_deref().is_some_and(is_wildcard);
        let peers = match &route.host {
            Some(host) => peers.by_host.entry(host.clone()).or_default(),
            None => &mut peers.for_any_host,
        };
        if let Some(tie) = peers.iter().find(|peer| peer.ties_with(&route)) {
            return Err(tie.clone());
        }
        peers.push(route);
        peers.sort_by_key(|route| route.methods.is_none());
        Ok(())
    }

    /// Of the routes that take a request, `find` gives the first in this list.
    pub fn by_precedence(&self) -> Vec<&Route> {
        let mut routes = Vec::new();
        self.0.list(&mut routes);
        routes
    }

    /// `path` must be normalised, and `host` in lower case without a port.
    pub fn find(&self, method: &Method, host: &str, path: &str) -> Result<&Arc<Route>, NoRoute> {
        let mut other_methods = None;
        let mut takes = |route: &Route| {
            let taken = route.takes(method);
            if !taken {
                other_methods
                    .get_or_insert_with(Vec::new)
                    .extend(route.methods.iter().flatten().cloned());
            }
            taken
        };
        let refusal = match self.0.find(segments_of(path), host, &mut takes) {
            Some(route)
                if route.pattern.matches_exactly(path)
                    && !self.ends_early_elsewhere(route, host, path, &mut takes) =>
            {
                return Ok(route);
            }
            Some(_) => Code::PathAmbiguous.because(
                "the path differs from a route's only in letter case, escapes or its ending",
            ),
            None if other_methods.is_some() => {
                Code::MethodNotAllowed.because("the route does not take this method")
            }
            None => Code::RouteUnknown.because("no route matches the request"),
        };
        let mut allowed_methods = other_methods.unwrap_or_default();
        allowed_methods.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        allowed_methods.dedup();
        Err(NoRoute { refusal, allowed_methods })
    }

    /// Whether the path, cut at an escaped `?` or `#`, is another route's.
    fn ends_early_elsewhere(
        &self,
        route: &Arc<Route>,
        host: &str,
        path: &str,
        takes: &mut impl FnMut(&Route) -> bool,
    ) -> bool {
        let mut cuts = segments_of(path).enumerate().filter(|(_, segment)| may_end_path(segment));
        path.contains('%')
            && cuts.any(|(index, segment)| {
                let kept = index + usize::from(!lenient_reading(segment).is_empty());
                self.0
                    .find(segments_of(path).take(kept), host, takes)
                    .is_some_and(|other| !Arc::ptr_eq(other, route))
            })
    }
}

impl Node {
    /// Recurses no deeper than the longest pattern, and visits each node at most once.
    fn find<'p>(
        &self,
        mut segments: impl Iterator<Item = &'p str> + Clone,
        host: &str,
        takes: &mut impl FnMut(&Route) -> bool,
    ) -> Option<&Arc<Route>> {
        let specific = match segments.next() {
            None => self.ending_here.find(host, takes),
            Some(segment) => {
                let literal = (!self.literals.is_empty())
                    .then(|| self.literals.get(&*lenient_reading(segment)));
                let mut children = literal.flatten().into_iter().chain(self.parameter.as_deref());
                children.find_map(|child| child.find(segments.clone(), host, takes))
            }
        };
        specific.or_else(|| self.taking_the_rest.find(host, takes))
    }

    fn list<'t>(&'t self, routes: &mut Vec<&'t Route>) {
        routes.extend(self.ending_here.by_precedence());
        let literals: BTreeMap<_, _> = self.literals.iter().collect();
        for child in literals.into_values().chain(self.parameter.as_deref()) {
            child.list(routes);
        }
        routes.extend(self.taking_the_rest.by_precedence());
    }
}

impl Peers {
    /// A route that names its methods wins, then one that names the host, then a wildcard.
    fn find(&self, host: &str, takes: &mut impl FnMut(&Route) -> bool) -> Option<&Arc<Route>> {
        let named = |host: &str| self.by_host.get(host).map_or(&[][..], Vec::as_slice);
        let wildcard = if self.has_wildcards { wildcard_for(host) } else { None };
        let by_wildcard = wildcard.as_deref().map_or(&[][..], named);
        let candidates = named(host).iter().chain(by_wildcard).chain(&self.for_any_host);
        let taking = candidates.filter(|route| takes(route));
        taking.min_by_key(|route| route.methods.is_none())
    }

    fn by_precedence(&self) -> Vec<&Route> {
        let mut routes: Vec<_> = self
            .by_host
            .values()
            .flatten()
            .chain(&self.for_any_host)
            .map(|route| &**route)
            .collect();
        routes.sort_by_key(|route| {
            let host = route.host.as_deref();
            (route.methods.is_none(), host.is_none(), host.is_some_and(is_wildcard), route.index)
        });
        routes
    }
}

impl From<Refusal> for NoRoute {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, allowed_methods: Vec::new() }
    }
}
