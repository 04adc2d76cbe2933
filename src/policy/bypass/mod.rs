//! Finds requests that get round a guard: they reach the guarded path at its backend through a laxer
//! route, by another host, by another method, or by a prefix that is stripped.
//!
//! Routes are compared by the paths that their backend sees. Each finding is a request that was put
//! to the real route table, so none is reported that could not be sent.

mod class;
mod laxity;
mod paths;

use std::collections::BTreeMap;

use http::Method;

use self::class::RouteClasses;
use self::laxity::{Laxity, may_differ_by_prefix};
use self::paths::{BackendPath, PathIndex};
use super::{Allow, Route, RouteTable, host};
use crate::base::limits;

/// Those that are tried for a route that lists none. The last stands for all further ones.
const USUAL_METHODS: [&str; 7] = ["GET", "PUT", "POST", "PATCH", "DELETE", "OPTIONS", "PROPFIND"];

/// A route, with where its requests go.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    pub route: &'a Route,
    /// Equal for routes that may reach the same server. `None` if only the front proxy knows.
    pub backend: Option<usize>,
    pub stripped_segments: usize,
    /// The backend is sent the caller's `Host`, so it can tell apart the hosts that routes name.
    pub sees_host: bool,
}

/// A request that a guarded route would have refused, and that a laxer one takes.
pub struct Bypass<'a> {
    pub way: Way,
    pub guard: &'a Route,
    pub lax: &'a Route,
    pub method: Method,
    /// `None` if any will do.
    pub host: Option<String>,
    pub path: String,
    pub backend_path: String,
}

/// What the request changes to get round the guard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Host,
    Method,
    Prefix,
}

/// The bypasses that a search of the routes found.
#[derive(Default)]
pub struct Bypasses<'a> {
    /// At most one of each way for each guard. Mending those shows any others.
    pub found: Vec<Bypass<'a>>,
    /// The first guard that was not searched, since there were too many routes to compare.
    pub stopped_at: Option<&'a Route>,
}

struct Search<'a> {
    table: &'a RouteTable,
    /// A host, a host's first label and a segment that no route names.
    other_host: String,
    other_label: String,
    other_segment: String,
    usual_methods: Vec<Method>,
    comparisons_left: usize,
    outcome: Bypasses<'a>,
}

impl<'a> Bypasses<'a> {
    pub fn find(
        table: &'a RouteTable,
        destinations: &[Destination<'a>],
        has_front_proxy: bool,
    ) -> Self {
        let routes = || destinations.iter().map(|destination| destination.route);
        let hosts = routes().filter_map(|route| route.host.clone()).collect();
        let first_label = |route: &Route| Some(route.host.as_ref()?.split('.').next()?.to_owned());
        let labels = routes().filter_map(first_label).collect();
        let mut search = Search {
            table,
            other_label: paths::unused(&labels, |number| format!("other{number}")),
            other_host: paths::unused(&hosts, |number| format!("other{number}.example")),
            other_segment: paths::unused_segment(routes()),
            usual_methods: USUAL_METHODS.iter().filter_map(|name| name.parse().ok()).collect(),
            comparisons_left: limits::ROUTE_COMPARISONS + 64 * destinations.len(),
            outcome: Self::default(),
        };
        let mut by_backend: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for destination in destinations {
            by_backend.entry(destination.backend).or_default().push(*destination);
        }
        for peers in by_backend.values() {
            search.among(peers);
        }
        if has_front_proxy {
            // It picks the backend by its own rules, whichever route the gateway has picked.
            let as_sent = |destination: &Destination<'a>| Destination {
                stripped_segments: 0,
                sees_host: true,
                ..*destination
            };
            search.among(&destinations.iter().map(as_sent).collect::<Vec<_>>());
        }
        let mut outcome = search.outcome;
        outcome.found.sort_by_key(|bypass| (bypass.guard.index, bypass.way as u8));
        outcome.found.dedup_by_key(|bypass| (bypass.guard.index, bypass.way));
        outcome
    }
}

impl<'a> Search<'a> {
    fn among(&mut self, peers: &[Destination<'a>]) {
        let mut index = PathIndex::<RouteClasses<'a>>::default();
        for peer in peers {
            index.entry(BackendPath::of(peer)).add(*peer);
        }
        for guard in peers.iter().filter(|peer| !matches!(peer.route.allow, Allow::Anyone)) {
            let mut found = Vec::new();
            let is_complete = self.search_round(guard, &index, &mut found).is_some();
            self.outcome.found.append(&mut found);
            if !is_complete {
                self.outcome.stopped_at.get_or_insert(guard.route);
                return;
            }
        }
    }

    /// `None` if the comparisons ran out.
    fn search_round(
        &mut self,
        guard: &Destination<'a>,
        index: &PathIndex<RouteClasses<'a>>,
        found: &mut Vec<Bypass<'a>>,
    ) -> Option<()> {
        for class in
            index.no_more_specific_than(BackendPath::of(guard)).flat_map(RouteClasses::iter)
        {
            self.comparisons_left = self.comparisons_left.checked_sub(1)?;
            for lax in class.candidates(guard, &self.usual_methods) {
                self.comparisons_left = self.comparisons_left.checked_sub(1)?;
                if lax.route.index != guard.route.index {
                    self.compare(guard, lax, found);
                }
                if found.iter().any(|bypass| bypass.way != Way::Method) {
                    return Some(());
                }
            }
        }
        Some(())
    }

    fn compare(&self, guard: &Destination<'a>, lax: &Destination<'a>, found: &mut Vec<Bypass<'a>>) {
        let hosts = (guard.route.host.as_deref(), lax.route.host.as_deref());
        let names_another_host =
            matches!(hosts, (Some(ours), Some(theirs)) if !host::overlap(ours, theirs));
        if names_another_host && guard.sees_host && lax.sees_host {
            return;
        }
        let are_apart = guard.backend.zip(lax.backend).is_some_and(|(ours, theirs)| ours != theirs);
        let mut methods: Vec<_> =
            lax.route.methods.as_ref().unwrap_or(&self.usual_methods).iter().collect();
        // Of the methods that the guard leaves, one that writes makes the better example.
        methods.sort_by_key(|method| !guard.route.takes(method) && method.is_safe());
        for method in methods {
            let laxity = Laxity::of(lax.route, guard.route, method, !names_another_host);
            let hides_path = guard.route.takes(method)
                && !BackendPath::have_same_prefix(guard, lax)
                && may_differ_by_prefix(lax.route, guard.route);
            if laxity == Laxity::None && !hides_path {
                continue;
            }
            let way = match guard.route.takes(method) {
                true if are_apart => continue,
                true if !BackendPath::have_same_prefix(guard, lax) => Way::Prefix,
                true if hosts.0 != hosts.1 => Way::Host,
                false if !names_another_host && leaves_method_open(guard, lax, method, laxity) => {
                    Way::Method
                }
                _ => continue,
            };
            if found.iter().all(|earlier| earlier.way != way) {
                found.extend(self.example(way, guard, lax, method));
            }
        }
    }

    /// A host that the route takes, if it does not take all.
    fn host_for(&self, route: &Route) -> Option<String> {
        route.host.as_ref().map(|host| host.replace('*', &self.other_label))
    }

    fn example(
        &self,
        way: Way,
        guard: &Destination<'a>,
        lax: &Destination<'a>,
        method: &Method,
    ) -> Option<Bypass<'a>> {
        let (guards_host, laxs_host) = (self.host_for(guard.route), self.host_for(lax.route));
        let is_within_lax = match (&guard.route.host, &lax.route.host) {
            (Some(ours), Some(theirs)) => host::is_wildcard(theirs) && host::overlap(ours, theirs),
            (_, theirs) => theirs.is_none(),
        };
        let host = match way {
            Way::Host => laxs_host.as_ref().or(Some(&self.other_host)),
            Way::Method | Way::Prefix if is_within_lax => guards_host.as_ref(),
            Way::Method | Way::Prefix => laxs_host.as_ref(),
        };
        let route_of = |host: Option<&String>, path: &str| {
            let found = self.table.find(method, host.unwrap_or(&self.other_host), path);
            found.ok().map(|route| route.index)
        };
        for example in paths::examples(guard, lax, &self.other_segment) {
            // On the guard's own host and prefix, the request must not be a third route's.
            let usual_route = route_of(guards_host.as_ref(), &example.at_guard);
            let is_guarded = way == Way::Method
                || usual_route == Some(guard.route.index)
                || way == Way::Host && usual_route == Some(lax.route.index);
            if is_guarded && route_of(host, &example.at_lax) == Some(lax.route.index) {
                return Some(Bypass {
                    way,
                    guard: guard.route,
                    lax: lax.route,
                    method: method.clone(),
                    host: host.cloned(),
                    path: example.at_lax,
                    backend_path: example.at_backend,
                });
            }
        }
        None
    }
}

/// Whether a method that the guard does not take goes to the laxer route by oversight.
fn leaves_method_open(
    guard: &Destination<'_>,
    lax: &Destination<'_>,
    method: &Method,
    laxity: Laxity,
) -> bool {
    if lax.route.methods.is_some() {
        // Open reading beside guarded writing is usual, and so is a route for each method of a path.
        let has_same_path = BackendPath::of(guard).is_like(BackendPath::of(lax));
        if method.is_safe() || has_same_path {
            return false;
        }
    }
    // Beside a route for reading, one that asks for something else is most likely the stricter.
    let guards_writing = guard.route.methods.iter().flatten().any(|method| !method.is_safe());
    guards_writing || laxity == Laxity::Plain
}
