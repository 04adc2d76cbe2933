//! A token's claims, and the ways that providers spell their values.

use std::borrow::Cow;
use std::fmt;

use compact_str::CompactString;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value};

/// A token has few claims, so a list is quicker to build and search than a map. Of two with one
/// name, the last counts (RFC 7519, section 4).
#[derive(Clone, Debug)]
pub struct Claims(Vec<Member>);

#[derive(Clone, Debug)]
struct Member {
    /// Rules most other names out in one comparison.
    outline: u32,
    name: CompactString,
    value: Value,
}

/// A claim's name, or a JSON Pointer if it starts with `/`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClaimPath(String);

impl Claims {
    pub fn new(members: Map<String, Value>) -> Self {
        Self(members.into_iter().map(|(name, value)| Member::new(name.into(), value)).collect())
    }

    pub fn with(mut self, name: &str, value: Value) -> Self {
        self.0.push(Member::new(name.into(), value));
        self
    }

    pub fn into_members(self) -> Map<String, Value> {
        self.0.into_iter().map(|member| (member.name.into(), member.value)).collect()
    }

    /// `null` counts as absent.
    pub fn get(&self, path: impl AsRef<str>) -> Option<&Value> {
        let path = path.as_ref();
        let value = match path.strip_prefix('/') {
            Some(pointer) => {
                let (first, rest) = pointer.split_at(pointer.find('/').unwrap_or(pointer.len()));
                self.member(&first.replace("~1", "/").replace("~0", "~"))?.pointer(rest)
            }
            None => self.member(path),
        };
        value.filter(|value| !value.is_null())
    }

    fn member(&self, name: &str) -> Option<&Value> {
        let outline = outline(name);
        let found = self.0.iter().rfind(|member| member.outline == outline && member.name == name);
        found.map(|member| &member.value)
    }

    pub fn string(&self, path: impl AsRef<str>) -> Option<&str> {
        self.get(path)?.as_str()
    }

    /// The first of `paths` that holds an identifier: a non-empty string or a whole number.
    pub fn identifier(&self, paths: &[impl AsRef<str>]) -> Option<Cow<'_, str>> {
        paths.iter().find_map(|path| match self.get(path)? {
            Value::String(text) if !text.is_empty() => Some(text.into()),
            Value::Number(number) if !number.is_f64() => Some(number.to_string().into()),
            _ => None,
        })
    }

    /// The claim as a list of texts, whether it is an array or a single value.
    pub fn list(&self, path: impl AsRef<str>) -> impl Iterator<Item = Cow<'_, str>> {
        self.get(path).into_iter().flat_map(texts)
    }

    pub fn items(&self, path: impl AsRef<str>) -> &[Value] {
        self.get(path).map_or(&[], items)
    }

    /// The claim as JSON, for people to read.
    pub fn show(&self, path: impl AsRef<str>) -> String {
        self.get(path).map_or_else(|| "nothing".to_owned(), Value::to_string)
    }
}

impl Member {
    fn new(name: CompactString, value: Value) -> Self {
        Self { outline: outline(&name), name, value }
    }
}

fn outline(name: &str) -> u32 {
    let [first, last] =
        [name.bytes().next(), name.bytes().next_back()].map(Option::unwrap_or_default);
    u32::from_le_bytes([name.len() as u8, first, last, 0])
}

impl<'de> Deserialize<'de> for Claims {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Claims {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = members.next_entry()? {
            self.0.push(Member::new(name, value));
        }
        Ok(self)
    }
}

/// The strings, numbers and booleans in a value that is an array or a single one.
pub fn texts(value: &Value) -> impl Iterator<Item = Cow<'_, str>> {
    items(value).iter().filter_map(|item| match item {
        Value::String(text) => Some(text.into()),
        Value::Number(_) | Value::Bool(_) => Some(item.to_string().into()),
        _ => None,
    })
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl ClaimPath {
    pub fn new(path: impl Into<String>) -> Self {
        Self(path.into())
    }

    pub fn is(&self, name: &str) -> bool {
        self.0.strip_prefix('/').unwrap_or(&self.0) == name
    }

    /// The pointer through these members, whatever characters their names hold.
    pub fn through(members: &[&str]) -> Self {
        let escape = |member: &&str| format!("/{}", member.replace('~', "~0").replace('/', "~1"));
        Self(members.iter().map(escape).collect())
    }
}

impl AsRef<str> for ClaimPath {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}
