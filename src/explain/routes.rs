//! Each route in words: who gets in, what limits them, and where a request goes that misses it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use http::Method;
use serde::Serialize;

use crate::base::clock;
use crate::base::encoding::public_random;
use crate::config::Config;
use crate::policy::{Allow, NoRoute, Route, Rule, split_after};

const POLICIES_SHOWN: usize = 20;
const POLICY_CHARACTERS: usize = 1000;
static USUAL_METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

/// What an operator is shown of one route.
#[derive(Serialize)]
pub struct RouteSummary<'c> {
    pub name: &'c str,
    pub path: &'c str,
    /// `None` is any.
    pub methods: Option<Vec<&'c str>>,
    pub host: Option<&'c str>,
    pub is_public: bool,
    /// All of these must hold.
    pub who: Vec<String>,
    pub policies: Vec<PolicyText>,
    /// How many policies there are beside those.
    pub more_policies: usize,
    pub upstream: String,
    pub limits: Vec<String>,
    /// Where a request for this path goes by another method, or on another host.
    pub misses: Vec<String>,
    pub ways_round: Vec<String>,
}

/// A Cedar policy, and where it is written.
#[derive(Serialize)]
pub struct PolicyText {
    pub place: String,
    pub text: String,
}

impl<'c> RouteSummary<'c> {
    pub fn of(config: &'c Config, route: &'c Route) -> Self {
        let (policies, more_policies) = policies(route);
        let ways_round = config.ways_round.found.iter().filter(|(guard, _)| *guard == route.index);
        Self {
            name: &route.name,
            path: &route.pattern.written,
            methods: route
                .methods
                .as_ref()
                .map(|methods| methods.iter().map(Method::as_str).collect()),
            host: route.host.as_deref(),
            is_public: matches!(route.allow, Allow::Anyone),
            who: who_gets_in(config, route),
            policies,
            more_policies,
            upstream: upstream(config, route),
            limits: limits(config, route),
            misses: misses(config, route),
            ways_round: ways_round.map(|(_, warning)| warning.to_string()).collect(),
        }
    }

    /// Such as `GET, HEAD api.example.com/orders/{id}`.
    pub fn requests(&self) -> String {
        let methods =
            self.methods.as_ref().map_or("any method".into(), |methods| methods.join(", "));
        format!("{methods} {}{}", self.host.unwrap_or_default(), self.path)
    }
}

pub fn who_gets_in(config: &Config, route: &Route) -> Vec<String> {
    let mut who = match &route.allow {
        Allow::Anyone => return vec!["anyone, with or without a token".into()],
        Allow::Authenticated => vec!["every authenticated caller".into()],
        Allow::Rule(rule) => by_rule(rule),
        Allow::Policy(slice) if slice.has_permit() => {
            vec!["callers whom the policies permit".into()]
        }
        Allow::Policy(_) => vec!["nobody, since no policy permits anything here".into()],
    };
    who.extend(route.tenants.names().map(|names| format!("of the tenants {names:?}")));
    let audiences = &config.forwarding(route).tokens.audiences;
    if !audiences.is_empty() {
        who.push(format!("with a token for one of the audiences {audiences:?}"));
    }
    if route.assurance.bound_tokens {
        who.push("with a token that is bound to a key or a certificate".into());
    }
    if let Some(step_up) = &route.assurance.step_up {
        for (claim, values) in [("acr", &step_up.acr), ("amr", &step_up.amr)] {
            if !values.is_empty() {
                who.push(format!("logged in with an `{claim}` among {values:?}"));
            }
        }
        who.extend(
            step_up.max_age.map(|age| format!("logged in at most {} ago", clock::span(age))),
        );
    }
    who.iter_mut().skip(1).for_each(|condition| condition.insert_str(0, "and "));
    who
}

fn by_rule(Rule { any_of_roles, any_of_groups, all_of_scopes }: &Rule) -> Vec<String> {
    let mut who = Vec::new();
    if !any_of_roles.is_empty() {
        who.push(format!("callers with one of the roles {any_of_roles}"));
    }
    if !any_of_groups.is_empty() {
        who.push(format!("callers in one of the groups {any_of_groups}"));
    }
    if !all_of_scopes.is_empty() {
        who.push(format!("callers with all of the scopes {all_of_scopes:?}"));
    }
    who
}

fn policies(route: &Route) -> (Vec<PolicyText>, usize) {
    let Allow::Policy(slice) = &route.allow else { return (Vec::new(), 0) };
    let shown = slice.policies().take(POLICIES_SHOWN).map(|policy| {
        let mut text = policy.text.clone();
        if let Some((end, _)) = text.char_indices().nth(POLICY_CHARACTERS) {
            text.replace_range(end.., " …");
        }
        PolicyText { place: policy.place.to_string(), text }
    });
    (shown.collect(), slice.policies().count().saturating_sub(POLICIES_SHOWN))
}

fn upstream(config: &Config, route: &Route) -> String {
    let upstream = config.upstream_of(route);
    let servers: Vec<_> = upstream.servers.iter().map(|server| server.address.as_str()).collect();
    let place = if servers.is_empty() {
        "behind the front proxy".into()
    } else {
        format!("at {}", servers.join(", "))
    };
    let mut text =
        format!("`{}` {place} gets {}", upstream.name, upstream.credential.description());
    let stripped = config.forwarding(route).stripped_segments;
    if stripped > 0 {
        let (prefix, _) = split_after(&route.pattern.written, stripped);
        text += &format!(", and the path without `{prefix}`");
    }
    text
}

fn limits(config: &Config, route: &Route) -> Vec<String> {
    let forwarding = config.forwarding(route);
    let rates = config.rate_limits.iter().filter(|limit| limit.covers(&[route]));
    let mut limits: Vec<_> = rates.map(ToString::to_string).collect();
    limits.extend(forwarding.max_body.map(|bytes| format!("bodies of up to {bytes} bytes")));
    if !config.upstream_of(route).servers.is_empty() {
        limits.push(format!(
            "the backend may be silent for {}",
            humantime::format_duration(forwarding.timeout)
        ));
    }
    limits
}

/// Each request is put to the real route table, so none is reported that could not be sent.
fn misses(config: &Config, route: &Route) -> Vec<String> {
    if route.methods.is_none() && route.host.is_none() {
        return Vec::new();
    }
    // No route has this name, so it stands for all that a pattern leaves open.
    let other = hex::encode(public_random());
    let host_of = |route: &Route| route.host.as_ref().map(|host| host.replace('*', &other));
    let own_methods = route.methods.as_deref().unwrap_or(&USUAL_METHODS);
    let (mut by_method, mut by_host) = (Outcomes::default(), Outcomes::default());
    for (rival, _) in &config.routes {
        for path in route.pattern.examples_shared_with(&rival.pattern, &other) {
            let find = |method: &Method, host: &str| config.route_table.find(method, host, &path);
            let is_ours = |method: &Method, host: &str| {
                find(method, host).is_ok_and(|found| found.index == route.index)
            };
            let rivals_host = host_of(rival).unwrap_or_else(|| other.clone());
            let own_host = host_of(route).unwrap_or_else(|| rivals_host.clone());
            if !own_methods.iter().any(|method| is_ours(method, &own_host)) {
                continue;
            }
            for method in USUAL_METHODS.iter().filter(|method| !route.takes(method)) {
                by_method.add(method, find(method, &own_host));
            }
            if route.host.is_some() {
                for host in [&rivals_host, &other].into_iter().filter(|host| **host != own_host) {
                    let missing = own_methods.iter().filter(|method| !is_ours(method, host));
                    missing.for_each(|method| by_host.add(method, find(method, host)));
                }
            }
        }
    }
    by_method.lines("").chain(by_host.lines(" on another host")).collect()
}

/// For each method, all that may become of a request.
#[derive(Default)]
struct Outcomes<'m>(BTreeMap<&'m str, BTreeSet<String>>);

impl<'m> Outcomes<'m> {
    fn add(&mut self, method: &'m Method, found: Result<&Arc<Route>, NoRoute>) {
        self.0.entry(method.as_str()).or_default().insert(match found {
            Ok(route) => format!("taken by `{}`", route.name),
            Err(none) => format!("refused with {}", none.refusal.code.status().as_u16()),
        });
    }

    /// Methods that fare alike share a line.
    fn lines(self, place: &str) -> impl Iterator<Item = String> {
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for (method, outcomes) in self.0 {
            alike.entry(Vec::from_iter(outcomes).join(", or ")).or_default().push(method);
        }
        alike
            .into_iter()
            .map(move |(outcomes, methods)| format!("{}{place}: {outcomes}", methods.join(", ")))
    }
}
