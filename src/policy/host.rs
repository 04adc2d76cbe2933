//! A route's `host`: a name, or `*.` and a name for any one label before it.

/// The one wildcard that takes this host.
pub fn wildcard_for(host: &str) -> Option<String> {
    host.split_once('.').map(|(_, parent)| format!("*.{parent}"))
}

pub fn is_wildcard(host: &str) -> bool {
    host.starts_with("*.")
}

/// Whether some request's host fits both.
pub fn overlap(one: &str, other: &str) -> bool {
    let takes = |wildcard: &str, host: &str| wildcard_for(host).is_some_and(|its| its == wildcard);
    one == other || takes(one, other) || takes(other, one)
}
