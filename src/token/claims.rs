//! A token's claims, and the ways that providers spell their values.

use std::borrow::Cow;
use std::fmt;

use compact_str::CompactString;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value};

/// A token's claims. A token has few claims, so a list is quicker to build and search than a map. Of
/// two with one name, the last counts (RFC 7519, section 4).
#[derive(Clone, Debug)]
pub struct Claims(Vec<Member>);

#[derive(Clone, Debug)]
struct Member {
    /// Rules most other names out in one comparison.
    fingerprint: u32,
    name: CompactString,
    value: Value,
}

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
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.member(name).filter(|value| !value.is_null())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|member| member.name.as_str())
    }

    fn member(&self, name: &str) -> Option<&Value> {
        let fingerprint = fingerprint(name);
        let found =
            self.0.iter().rfind(|member| member.fingerprint == fingerprint && member.name == name);
        found.map(|member| &member.value)
    }

    pub fn string(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str()
    }

    /// The first of `names` that holds an identifier.
    pub fn identifier(&self, names: &[&str]) -> Option<Cow<'_, str>> {
        names.iter().find_map(|name| identifier(self.get(name)?))
    }

    /// The claim as a list of texts, whether it is an array or a single value.
    pub fn list(&self, name: &str) -> impl Iterator<Item = Cow<'_, str>> + use<'_> {
        self.get(name).into_iter().flat_map(texts)
    }

    pub fn items(&self, name: &str) -> &[Value] {
        self.get(name).map_or(&[], items)
    }

    /// The claim as JSON, for people to read.
    pub fn show(&self, name: &str) -> String {
        self.get(name).map_or_else(|| "nothing".to_owned(), Value::to_string)
    }
}

impl Member {
    fn new(name: CompactString, value: Value) -> Self {
        Self { fingerprint: fingerprint(&name), name, value }
    }
}

fn fingerprint(name: &str) -> u32 {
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

/// The value as an identifier: a non-empty string or a whole number.
pub fn identifier(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) if !text.is_empty() => Some(text.into()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string().into()),
        _ => None,
    }
}

/// An array's items, or the value itself.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
