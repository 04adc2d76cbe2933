//! A further claim that the settings name, for policies and backends.

use serde_json::Value;

/// One of a tenant's `attributes`, as the provider sent it.
#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    /// Kept as text, since a tree of JSON values takes many times the room.
    json: Box<str>,
}

impl Attribute {
    pub(super) fn new(name: &str, value: &Value) -> Self {
        Self { name: name.to_owned(), json: value.to_string().into() }
    }

    pub fn value(&self) -> Value {
        serde_json::from_str(&self.json).unwrap_or_default()
    }

    pub(super) fn json(&self) -> &str {
        &self.json
    }
}
