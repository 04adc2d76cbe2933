//! Routes that ask the same of callers, so that thousands of them cost a guard one comparison.

use std::collections::{BTreeMap, HashMap};

use http::Method;

use super::Destination;
use super::laxity::{Laxity, may_differ_by_prefix};
use crate::policy::{Allow, Route, host};

/// The routes with one path at the backend, by what they ask.
#[derive(Default)]
pub struct RouteClasses<'a>(BTreeMap<String, RouteClass<'a>>);

/// Routes with the same `allow` and methods. All of them name a host, or all have the same tenants.
#[derive(Default)]
pub struct RouteClass<'a> {
    all: Vec<Destination<'a>>,
    by_host: HashMap<&'a str, Vec<Destination<'a>>>,
}

impl<'a> RouteClasses<'a> {
    pub fn add(&mut self, destination: Destination<'a>) {
        let route = destination.route;
        let allow = match &route.allow {
            Allow::Anyone => "anyone".to_owned(),
            Allow::Authenticated => "authenticated".to_owned(),
            Allow::Rule(rule) => format!("{rule:?}"),
            Allow::Policy(slice) if slice.is_common() => "policy".to_owned(),
            Allow::Policy(_) => format!("policy of {}", route.name),
        };
        let tenants = route.host.is_none().then_some(&route.tenants);
        let class = self
            .0
            .entry(format!(
                "{allow} {:?}",
                (
                    &route.methods,
                    &route.assurance,
                    tenants,
                    destination.sees_host,
                    has_wildcard(route),
                    destination.stripped_segments > 0
                )
            ))
            .or_default();
        class.all.push(destination);
        if let Some(host) = &route.host {
            class.by_host.entry(host).or_default().push(destination);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &RouteClass<'a>> {
        self.0.values()
    }
}

impl<'a> RouteClass<'a> {
    /// Those that may be laxer than the guard.
    pub fn candidates(
        &self,
        guard: &Destination<'_>,
        usual_methods: &[Method],
    ) -> &[Destination<'a>] {
        let Some(first) = self.all.first() else { return &[] };
        let is_laxer = |counts_tenants| {
            let mut methods = first.route.methods.as_deref().unwrap_or(usual_methods).iter();
            methods.any(|method| {
                Laxity::of(first.route, guard.route, method, counts_tenants) != Laxity::None
            })
        };
        let are_all_candidates = match (&guard.route.host, &first.route.host) {
            (Some(_), Some(_)) if has_wildcard(guard.route) || has_wildcard(first.route) => {
                guard.route.tenants.names().is_some() || is_laxer(false)
            }
            (Some(_), Some(_)) => !(guard.sees_host && first.sees_host) && is_laxer(false),
            (None, Some(_)) => guard.route.tenants.names().is_some() || is_laxer(false),
            (_, None) => is_laxer(true),
        };
        let strips = guard.stripped_segments > 0 || first.stripped_segments > 0;
        if are_all_candidates || strips && may_differ_by_prefix(first.route, guard.route) {
            return &self.all;
        }
        guard
            .route
            .host
            .as_deref()
            .and_then(|host| self.by_host.get(host))
            .map_or(&[], Vec::as_slice)
    }
}

fn has_wildcard(route: &Route) -> bool {
    route.host.as_deref().is_some_and(host::is_wildcard)
}
