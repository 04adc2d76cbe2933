//! `[rate_limits.NAME]`.

use std::sync::Arc;
use std::time::Duration;

use super::DAY;
use super::reader::{Node, Result, Table};
use super::routes::{self, Forwarding};
use super::tenants::Tenants;
use crate::base::limits;
use crate::policy::Route;
use crate::rate::{Per, Quota, RateLimit};

const KEYS: &[&str] = &["per", "requests", "every", "routes", "tenants", "except_roles"];
const PER: [(&str, Per); 4] =
    [("user", Per::User), ("client", Per::Client), ("tenant", Per::Tenant), ("ip", Per::Ip)];

pub fn read(
    root: &Table<'_>,
    routes: &[(Arc<Route>, Forwarding)],
    tenants: &Tenants,
) -> Result<Vec<RateLimit>> {
    let nodes = root.named("rate_limits")?;
    if let Some(node) = nodes.get(limits::RATE_LIMITS) {
        return Err(node
            .fault(format!("is past the limit of {} rate limits", limits::RATE_LIMITS))
            .help("one with `per = \"tenant\"` counts each tenant by itself"));
    }
    nodes.iter().map(|node| limit(node, routes, tenants)).collect()
}

fn limit(
    node: &Node<'_>,
    routes: &[(Arc<Route>, Forwarding)],
    tenants: &Tenants,
) -> Result<RateLimit> {
    let table = node.table(KEYS)?;
    let per = table.required("per", "\"user\"")?.choice(&PER)?;
    if per == Per::Ip
        && let Some(node) = table.get("tenants").or(table.get("except_roles"))
    {
        return Err(node
            .fault("cannot go with `per = \"ip\"`, which counts before it is known who calls")
            .help("narrow the limit by `routes`, or count per user"));
    }
    let requests = table.required("requests", "100")?.number(1..=1_000_000_000)?;
    let every = whole_seconds(table.required("every", "\"1m\"")?)?;
    let indices = table.optional("routes", |node| node.list(|item| route_index(item, routes)))?;
    Ok(RateLimit {
        name: node.key.to_owned(),
        per,
        quota: Quota { requests: requests.unsigned_abs(), every },
        routes: indices.map(|indices| indices.into_iter().collect()),
        tenants: routes::tenant_filter(&table, tenants)?,
        except_roles: table.optional("except_roles", Node::strings)?.unwrap_or_default(),
    })
}

/// `RateLimit-Policy` can say no other.
fn whole_seconds(node: &Node<'_>) -> Result<Duration> {
    let every = node.duration(1..=366 * DAY)?;
    if every.subsec_nanos() != 0 {
        return Err(node
            .fault("is not a whole number of seconds")
            .help("multiply it and `requests` by the same number"));
    }
    Ok(every)
}

fn route_index(node: &Node<'_>, routes: &[(Arc<Route>, Forwarding)]) -> Result<usize> {
    let (name, routes) = (node.text()?, routes.iter().map(|(route, _)| route));
    let unknown = || {
        node.fault(format!("names `{name}`, which is not a route"))
            .suggest(name, routes.clone().map(|route| &route.name))
    };
    routes.clone().find(|route| route.name == name).map(|route| route.index).ok_or_else(unknown)
}
