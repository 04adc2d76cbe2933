//! Searches a token for its roles and groups.

use serde_json::Value;

use crate::token::{ClaimPath, Claims, json_in};

pub const ROLE_WORDS: [&str; 4] = ["roles", "role", "authorities", "permissions"];
pub const GROUP_WORDS: [&str; 4] = ["groups", "group", "memberof", "member_of"];
/// Users write these themselves, or they are about other applications than this API.
const NOT_SEARCHED: [&str; 6] = [
    "user_metadata",
    "unsafe_metadata",
    "unsafemetadata",
    "resource_access",
    "_claim_names",
    "act",
];
const DEEPEST: usize = 3;

/// The path to each list of names in a claim that is called one of `words`.
pub fn find(claims: &Claims, words: &[&str]) -> Vec<ClaimPath> {
    let mut found = Vec::new();
    for name in claims.names() {
        if let Some(value) = claims.get(name) {
            search(&[name], value, words, &mut found);
        }
    }
    found
}

fn search(path: &[&str], value: &Value, words: &[&str], found: &mut Vec<ClaimPath>) {
    let Some(name) = path.last().map(|name| name.to_ascii_lowercase()) else { return };
    // A namespaced claim, such as `https://example.com/roles` or `custom:roles`, goes by its end.
    let end = name.rsplit(['/', ':', '.']).next().unwrap_or_default();
    if NOT_SEARCHED.contains(&end) {
        return;
    }
    let parsed = value.as_str().and_then(json_in);
    let value = parsed.as_ref().unwrap_or(value);
    let is_named = |word: &&str| {
        end.strip_suffix(word).is_some_and(|start| start.is_empty() || start.ends_with(['_', '-']))
    };
    if let Value::Object(members) = value {
        for (member, value) in members.iter().filter(|_| path.len() < DEEPEST) {
            search(&[path, &[member]].concat(), value, words, found);
        }
    } else if words.iter().any(is_named) {
        found.extend(path_to_names(path, value));
    }
}

fn path_to_names(path: &[&str], value: &Value) -> Option<ClaimPath> {
    match (path, value.get(0)) {
        (_, Some(Value::Object(item))) => {
            let member = ["name", "authority", "role", "value", "id"]
                .into_iter()
                .find(|name| item.get(*name).is_some_and(Value::is_string))?;
            Some(ClaimPath::through(&[path, &["*", member]].concat()))
        }
        (_, None) if !value.is_string() => None,
        ([name], _) if !name.starts_with('/') => Some(ClaimPath::new(*name)),
        _ => Some(ClaimPath::through(path)),
    }
}
