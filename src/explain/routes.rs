//! Each route in words: who gets in, what limits them, and where a request goes that misses it.

use std::collections::BTreeMap;

use http::Method;
use serde::Serialize;

use crate::base::clock;
use crate::base::encoding::public_random;
use crate::config::Config;
use crate::policy::{Allow, Route, Rule, split_after};

const POLICIES_SHOWN: usize = 20;
const POLICY_CHARACTERS: usize = 1000;
const USUAL_METHODS: [Method; 7] = [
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
        let ways_round = config.ways_round.iter().filter(|(guard, _)| *guard == route.index);
        Self {
            name: &route.name,
            path: &route.pattern.written,
            methods: route
                .methods
                .as_ref()
                .map(|methods| methods.iter().map(Method::as_str).collect()),
            host: route.host.as_deref(),
            is_public: matches!(route.allow, Allow::Anyone),
            who: who(config, route),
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

fn who(config: &Config, route: &Route) -> Vec<String> {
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

/// Each is put to the real route table, with a name that no route has for all that is left open.
fn misses(config: &Config, route: &Route) -> Vec<String> {
    let other = hex::encode(public_random());
    let path = route.pattern.example(&other);
    let own_host = route.host.as_ref().map_or(other.clone(), |host| host.replace('*', &other));
    let outcome = |method: &Method, host: &str| match config.route_table.find(method, host, &path) {
        Ok(found) => format!("taken by `{}`", found.name),
        Err(none) => format!("refused with {}", none.refusal.code.status().as_u16()),
    };
    let (taken, left): (Vec<_>, Vec<_>) =
        USUAL_METHODS.iter().partition(|method| route.takes(method));
    let mut misses = grouped(left, "", |method| outcome(method, &own_host));
    if route.host.is_some() {
        let taken = route.methods.as_ref().map_or(taken, |methods| methods.iter().collect());
        misses.extend(grouped(taken, " on another host", |method| outcome(method, &other)));
    }
    misses
}

fn grouped(methods: Vec<&Method>, place: &str, outcome: impl Fn(&Method) -> String) -> Vec<String> {
    let mut by_outcome = BTreeMap::<_, Vec<_>>::new();
    for method in methods {
        by_outcome.entry(outcome(method)).or_default().push(method.as_str());
    }
    by_outcome
        .iter()
        .map(|(outcome, methods)| format!("{}{place}: {outcome}", methods.join(", ")))
        .collect()
}
