//! The Cedar schema for one settings file, so that a misspelt name stops the start.

use std::collections::BTreeSet;

use cedar_policy::Schema;
use serde_json::{Map, Value, json};

const STANDARD_METHODS: [&str; 8] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE"];

/// The names that the settings define.
#[derive(Default)]
pub struct SchemaNames {
    pub policy_routes: BTreeSet<String>,
    /// Routes whose `allow` does not consult policies.
    pub other_routes: BTreeSet<String>,
    pub methods: BTreeSet<String>,
    pub parameters: BTreeSet<String>,
    pub attributes: BTreeSet<String>,
}

impl SchemaNames {
    pub(super) fn schema(&self) -> Result<Schema, String> {
        let string = json!({ "type": "String" });
        let strings = json!({ "type": "Set", "element": string });
        let record = |attributes: Value| json!({ "type": "Record", "attributes": attributes });
        let record_of = |names: &BTreeSet<String>, each: &Value| {
            record(names.iter().map(|name| (name.clone(), each.clone())).collect())
        };
        let user = record(json!({
            "tenant": string,
            "subject": string,
            "client": string,
            "email": string,
            "email_verified": { "type": "Boolean" },
            "scopes": strings,
            "attributes": record_of(&self.attributes, &strings),
        }));
        let context = record(json!({
            "path": string,
            "host": string,
            "ip": { "type": "Extension", "name": "ipaddr" },
            "params": record_of(&self.parameters, &string),
        }));
        let action = json!({
            "appliesTo": { "principalTypes": ["User"], "resourceTypes": ["Route"], "context": context }
        });
        let methods = STANDARD_METHODS.into_iter().chain(self.methods.iter().map(String::as_str));
        let actions: Map<_, _> =
            methods.map(|method| (method.to_owned(), action.clone())).collect();
        let types = json!({
            "User": { "memberOfTypes": ["Tenant", "Role", "Group"], "shape": user },
            "Tenant": {}, "Role": {}, "Group": {}, "Route": {},
        });
        Schema::from_json_value(json!({ "": { "entityTypes": types, "actions": actions } }))
            .map_err(|error| error.to_string())
    }
}
