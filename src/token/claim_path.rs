//! Where the settings say that a claim is, and what a token has there.

use std::borrow::Cow;
use std::fmt;

use serde_json::Value;

use super::Claims;
use super::claims::texts;

/// A claim's name, a path with dots where no claim has that very name, or a JSON Pointer if it
/// starts with `/`. In a path, `*` takes every item, and a step goes on into a string of JSON.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClaimPath(String);

/// What following a path came to. Of several outcomes the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Presence {
    Absent,
    Present,
    /// The token has something there, or on the way there, that does not have the expected shape.
    Unreadable,
}

/// The steps of a path that are still to be taken.
#[derive(Clone, Copy)]
enum Steps<'a> {
    Pointer(&'a str),
    Dotted(&'a str),
    Done,
}

const EVERY_ITEM: &str = "*";

impl ClaimPath {
    pub fn new(path: impl Into<String>) -> Self {
        Self(path.into())
    }

    /// The pointer through these members, whatever characters their names hold.
    pub fn through(members: &[&str]) -> Self {
        let escape = |member: &&str| format!("/{}", member.replace('~', "~0").replace('/', "~1"));
        Self(members.iter().map(escape).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, name: &str) -> bool {
        self.0.strip_prefix('/').unwrap_or(&self.0) == name
    }

    /// Whether the path is this claim, or leads into it.
    pub fn starts_at(&self, name: &str) -> bool {
        self.steps().enter(|member| (member == name).then_some(())).is_some()
    }

    pub fn takes_every_item(&self) -> bool {
        self.parts().skip(1).any(|part| part == EVERY_ITEM)
    }

    pub fn parts(&self) -> impl Iterator<Item = &str> {
        match self.0.strip_prefix('/') {
            Some(pointer) => pointer.split('/'),
            None => self.0.split('.'),
        }
    }

    /// Calls `visit` with each value that the path leads to. `null` counts as absent.
    pub fn follow(&self, claims: &Claims, mut visit: impl FnMut(&Value)) -> Presence {
        match self.steps().enter(|name| claims.get(name)) {
            Some((value, rest)) => rest.follow(value, &mut visit),
            None => Presence::Absent,
        }
    }

    pub fn is_in(&self, claims: &Claims) -> bool {
        self.follow(claims, |_| {}) != Presence::Absent
    }

    /// The strings, numbers and booleans that the path leads to, alone or in lists.
    pub fn texts(&self, claims: &Claims) -> Vec<String> {
        let mut found = Vec::new();
        self.follow(claims, |value| found.extend(texts(value).map(String::from)));
        found
    }

    /// What the token has at the path, or else in the claim that it starts at, for people to read.
    pub fn show(&self, claims: &Claims) -> String {
        let mut found = Vec::new();
        let presence = self.follow(claims, |value| found.push(value.to_string()));
        let start = self.steps().enter(|name| Some((name.to_owned(), claims.get(name)?)));
        match (presence, start) {
            (Presence::Present, _) => found.join(", "),
            (_, Some(((name, value), _))) => format!("{name:?}: {value}"),
            (_, None) => "nothing".into(),
        }
    }

    fn steps(&self) -> Steps<'_> {
        self.0.strip_prefix('/').map_or(Steps::Dotted(&self.0), Steps::Pointer)
    }
}

impl<'a> Steps<'a> {
    fn follow(self, value: &Value, visit: &mut impl FnMut(&Value)) -> Presence {
        if value.is_null() {
            return Presence::Absent;
        }
        let Some((step, rest)) = self.next() else {
            visit(value);
            return Presence::Present;
        };
        if let Some(inner) = value.as_str().and_then(json_in) {
            return self.follow(&inner, visit);
        }
        if step == EVERY_ITEM {
            return rest.follow_every_item(value, visit);
        }
        let entered = match (value, step.parse::<usize>()) {
            (Value::Object(members), _) => self.enter(|name| members.get(name)),
            (Value::Array(items), Ok(index)) => items.get(index).map(|item| (item, rest)),
            // PHP writes an empty object as an empty list.
            (Value::Array(items), Err(_)) if items.is_empty() => None,
            _ => return Presence::Unreadable,
        };
        entered.map_or(Presence::Absent, |(member, rest)| rest.follow(member, visit))
    }

    /// An item that lacks what is looked for is still there, so the whole is not known.
    fn follow_every_item(self, value: &Value, visit: &mut impl FnMut(&Value)) -> Presence {
        let items: Vec<&Value> = match value {
            Value::Array(items) => items.iter().collect(),
            Value::Object(members) => members.values().collect(),
            Value::String(text) if resembles_json(text) => return Presence::Unreadable,
            only => vec![only],
        };
        let mut presence = Presence::Present;
        for item in items {
            if self.follow(item, visit) != Presence::Present {
                presence = Presence::Unreadable;
            }
        }
        presence
    }

    fn next(self) -> Option<(Cow<'a, str>, Self)> {
        match self {
            Self::Pointer(path) => {
                let (step, rest) = split(path, '/', Self::Pointer);
                Some((step.replace("~1", "/").replace("~0", "~").into(), rest))
            }
            Self::Dotted(path) => {
                let (step, rest) = split(path, '.', Self::Dotted);
                Some((step.into(), rest))
            }
            Self::Done => None,
        }
    }

    /// Takes one step into an object. A name may hold dots, so the longest that is there counts.
    fn enter<T>(self, member: impl Fn(&str) -> Option<T>) -> Option<(T, Self)> {
        let Self::Dotted(path) = self else {
            let (name, rest) = self.next()?;
            return Some((member(&name)?, rest));
        };
        if let Some(found) = member(path) {
            return Some((found, Self::Done));
        }
        path.rmatch_indices('.')
            .find_map(|(at, _)| Some((member(&path[..at])?, Self::Dotted(&path[at + 1..]))))
    }
}

fn split<'a>(
    path: &'a str,
    separator: char,
    rest: fn(&'a str) -> Steps<'a>,
) -> (&'a str, Steps<'a>) {
    path.split_once(separator).map_or((path, Steps::Done), |(step, more)| (step, rest(more)))
}

/// The list or object that a string holds as JSON.
pub fn json_in(text: &str) -> Option<Value> {
    text.trim_start().starts_with(['[', '{']).then(|| serde_json::from_str(text).ok())?
}

/// Whether a string is a list or an object written out, as JSON or nearly so: `[staff, sales]`.
pub fn resembles_json(text: &str) -> bool {
    let text = text.trim();
    let is_list = |inside: &str| inside.ends_with(']') || inside.starts_with(['"', '\'', '{']);
    // A GUID in braces is a name.
    let is_object = |inside: &str| inside.contains([':', '=', ',']);
    text.strip_prefix('[').is_some_and(is_list) || text.strip_prefix('{').is_some_and(is_object)
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Presence::{Absent, Present, Unreadable};
    use super::*;

    #[test]
    fn a_path_finds_values_and_tells_absent_from_unreadable() {
        let claims = json!({
            "a.b": "exact", "a": { "b": "nested", "c.d": { "e": 1 }, "null": null },
            "list": [{ "name": "x" }, { "name": "y" }], "partly": [{ "name": "x" }, { "id": 7 }],
            "text": r#"{"list": ["x", "y"]}"#, "cut": r#"["x", "y"#, "a/b": 2, "none": [],
        });
        let claims: Claims = serde_json::from_value(claims).unwrap();
        for (path, presence, expected) in [
            ("a.b", Present, &["exact"][..]),
            ("/a/b", Present, &["nested"]),
            ("a.c.d.e", Present, &["1"]),
            ("/a~1b", Present, &["2"]),
            ("/list/*/name", Present, &["x", "y"]),
            ("list.*.name", Present, &["x", "y"]),
            ("/list/1/name", Present, &["y"]),
            ("/text/list", Present, &["x", "y"]),
            ("text.list.*", Present, &["x", "y"]),
            ("/none/*/name", Present, &[]),
            ("/none/name", Absent, &[]),
            ("a.other", Absent, &[]),
            ("/a/null/deeper", Absent, &[]),
            ("other.b", Absent, &[]),
            ("/partly/*/name", Unreadable, &["x"]),
            ("/list/name", Unreadable, &[]),
            ("/a/b/deeper", Unreadable, &[]),
            ("/cut/*", Unreadable, &[]),
        ] {
            let path = ClaimPath::new(path);
            assert_eq!(path.follow(&claims, |_| {}), presence, "{path}");
            assert_eq!(path.texts(&claims), expected, "{path}");
        }
    }
}
