//! Warns of each way round a guard, with a request that takes it and the mend.

use std::collections::HashMap;
use std::sync::Arc;

use super::reader::Node;
use super::{Forwarding, Upstream};
use crate::files::diagnostic::Diagnostic;
use crate::policy::{Allow, Bypass, Bypasses, Destination, Route, RouteTable, Way};

/// The ways round guards that a load has found.
pub struct WaysRound {
    /// Each with the `index` of its guard.
    pub found: Vec<(usize, Diagnostic)>,
    /// Set if there may be more.
    pub incomplete: Option<Diagnostic>,
}

/// `nodes` are the routes' own, in their order.
pub fn find(
    table: &RouteTable,
    routes: &[(Arc<Route>, Forwarding)],
    nodes: &[Node<'_>],
    upstreams: &[Upstream],
    has_front_proxy: bool,
) -> WaysRound {
    let backends = backends(upstreams);
    let mut destinations = Vec::new();
    for (route, forwarding) in routes {
        let upstream = &upstreams[forwarding.upstream];
        destinations.push(Destination {
            route,
            backend: upstream.is_declared.then_some(backends[upstream.index]),
            stripped_segments: forwarding.stripped_segments,
            sees_host: upstream.preserve_host || !upstream.is_declared,
        });
    }
    let Bypasses { found, stopped_at } = Bypasses::find(table, &destinations, has_front_proxy);
    let found = found
        .iter()
        .map(|bypass| (bypass.guard.index, describe(bypass, &nodes[bypass.guard.index])))
        .collect();
    let incomplete = stopped_at.map(|route| {
        nodes[route.index]
            .fault(
                "and further routes were not checked for ways round them: too many routes overlap",
            )
            .help("give routes that are for different backends different upstreams")
    });
    WaysRound { found, incomplete }
}

/// For each upstream, the first that shares a server with it, directly or through others.
fn backends(upstreams: &[Upstream]) -> Vec<usize> {
    let mut earlier: Vec<usize> = (0..upstreams.len()).collect();
    let first_of = |earlier: &[usize], mut index: usize| {
        while earlier[index] != index {
            index = earlier[index];
        }
        index
    };
    let mut by_address = HashMap::new();
    for upstream in upstreams {
        for server in &upstream.servers {
            let address = server.address.replace("localhost:", "127.0.0.1:");
            let other = *by_address.entry(address).or_insert(upstream.index);
            let (ours, theirs) = (first_of(&earlier, upstream.index), first_of(&earlier, other));
            earlier[ours.max(theirs)] = ours.min(theirs);
        }
    }
    (0..upstreams.len()).map(|index| first_of(&earlier, index)).collect()
}

fn describe(bypass: &Bypass<'_>, guard: &Node<'_>) -> Diagnostic {
    let Bypass { way, lax, method, host, path, backend_path, .. } = bypass;
    let (name, request) = (&lax.name, format!("`{method} {path}`"));
    let request =
        host.as_ref().map_or(request.clone(), |host| format!("{request} with `Host: {host}`"));
    let admits = match lax.allow {
        Allow::Anyone => "allows anyone",
        _ => "may admit callers whom it refuses",
    };
    match way {
        Way::Method => guard
            .fault(format!("leaves its path's other methods to `{name}`, which {admits}: {request} gets round it"))
            .help(format!(
                "remove `methods` here; or list in `{name}` only the methods that read, such as `methods = [\"GET\"]`; or give this path a route for {method}"
            )),
        Way::Host => {
            let mend = match (&bypass.guard.host, &lax.host) {
                (Some(_), None) => "remove `host` here, or add the same route without it".to_owned(),
                (None, _) => format!("give `{name}` the same `allow`, or another backend"),
                (Some(_), Some(_)) => {
                    "give the two hosts different backends, or set `preserve_host = true` if this one serves each host apart".to_owned()
                }
            };
            guard
                .fault(format!("leaves its path on other hosts to `{name}`, which {admits}: {request} gets round it"))
                .help(format!("a caller can send any `Host`; {mend}"))
        }
        Way::Prefix => guard
            .fault(format!(
                "guards a path that `{name}` reaches too, by `strip_prefix`, and that route {admits}: {request} arrives as `{backend_path}`"
            ))
            .help(format!("narrow the `path` of `{name}`, guard that path under it too, or give it another backend")),
    }
}
