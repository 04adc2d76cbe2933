//! Finds the master that holds the store in a Redis Cluster. All of the store's keys are in one slot.

use std::net::IpAddr;

use redis::aio::MultiplexedConnection;
use redis::{RedisError, RedisResult, Value};
use url::Url;

/// What one node knows of its cluster.
pub struct ClusterView {
    /// `None` if no node serves the slot, or this one is cut off from the rest.
    pub master: Option<Url>,
    /// Those to ask when the one in the settings is gone.
    pub nodes: Vec<Url>,
}

/// `asked` is where `node` is connected to, and lends the scheme and password to each URL.
pub async fn view(
    node: &mut MultiplexedConnection,
    asked: &Url,
    key: &str,
) -> RedisResult<ClusterView> {
    let slot: i64 = redis::cmd("CLUSTER").arg("KEYSLOT").arg(key).query_async(node).await?;
    let ranges: Vec<Value> = redis::cmd("CLUSTER").arg("SLOTS").query_async(node).await?;
    let own_address = only_address_of(asked).await;
    let mut view = ClusterView { master: None, nodes: Vec::new() };
    for range in &ranges {
        let Some([Value::Int(first), Value::Int(last), members @ ..]) = range.as_sequence() else {
            continue;
        };
        let url_of = |member| member_url(member, asked, own_address);
        if (first..=last).contains(&&slot) {
            view.master = members.first().and_then(url_of);
        }
        view.nodes.extend(members.iter().filter_map(url_of));
    }
    // Not every managed service tells its state.
    let state: RedisResult<String> = redis::cmd("CLUSTER").arg("INFO").query_async(node).await;
    if state.is_ok_and(|state| state.contains("cluster_state:fail")) {
        view.master = None;
    }
    view.nodes.sort();
    view.nodes.dedup();
    Ok(view)
}

/// Whether the node did nothing, because the slot is elsewhere or on its way there.
pub fn is_redirect(error: &RedisError) -> bool {
    matches!(error.code(), Some("MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN"))
}

/// The prefix with a hash tag, which puts every key that starts with it into one slot.
pub fn in_one_slot(prefix: &str) -> String {
    let tag = prefix.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    if tag.is_some_and(|(tag, _)| !tag.is_empty()) {
        prefix.to_owned()
    } else {
        format!("{{{prefix}}}")
    }
}

fn member_url(member: &Value, asked: &Url, own_address: Option<IpAddr>) -> Option<Url> {
    let [host, Value::Int(port), ..] = member.as_sequence()? else { return None };
    let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
    let mut url = asked.clone();
    url.set_port(Some(u16::try_from(*port).ok()?)).ok()?;
    // A node that names no host is at the one that was asked.
    let Some(host) = host.filter(|host| !host.is_empty()) else { return Some(url) };
    // A certificate is for the name, not for the address behind it.
    if own_address.is_none() || host.parse().ok() != own_address {
        set_host(&mut url, &host).ok()?;
    }
    Some(url)
}

pub fn set_host(url: &mut Url, host: &str) -> Result<(), url::ParseError> {
    url.set_host(Some(&if host.contains(':') { format!("[{host}]") } else { host.to_owned() }))
}

/// Only TLS needs it. A name with several addresses cannot stand for one node.
async fn only_address_of(url: &Url) -> Option<IpAddr> {
    let host = url.host_str().filter(|_| url.scheme() == "rediss")?;
    let mut addresses: Vec<_> =
        tokio::net::lookup_host((host, 0)).await.ok()?.map(|address| address.ip()).collect();
    if addresses.iter().any(IpAddr::is_ipv4) {
        addresses.retain(IpAddr::is_ipv4);
    }
    addresses.dedup();
    addresses.pop().filter(|_| addresses.is_empty())
}
