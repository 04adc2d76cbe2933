//! The files that `init` writes.

use std::collections::BTreeMap;

use toml::Value;

use crate::tenant::preset::Preset;

pub const POLICY: &str = r#"// Every caller with a valid token may use the API. To narrow that, name a role:
//   permit (principal in Role::"admin", action, resource == Route::"api");
permit (principal, action, resource == Route::"api");
"#;
pub const SECRET_VARIABLE: &str = "TOKEN_SECRET";

/// The tenant that is about to be written.
#[derive(Clone, Default)]
pub struct Draft {
    pub provider: String,
    pub issuer: String,
    pub audience: String,
    pub allowed: Vec<String>,
    pub require: BTreeMap<String, Vec<String>>,
    /// Any further keys of its table.
    pub more: BTreeMap<&'static str, Value>,
}

impl Draft {
    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.more.insert(key, value.into());
    }

    pub fn settings(&self, upstream: &str) -> String {
        let provider =
            Preset::named(&self.provider).map_or(self.provider.as_str(), |preset| preset.name);
        let mut lines = vec![
            ("provider", quoted(provider)),
            ("issuer", quoted(&self.issuer)),
            ("audience", quoted(&self.audience)),
        ];
        if !self.allowed.is_empty() {
            lines.push(("allowed", self.allowed.clone().into()));
        }
        if !self.require.is_empty() {
            lines.push(("require", self.require.clone().into()));
        }
        lines.extend(self.more.clone());
        let tenant: String =
            lines.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        format!(
            r#"listen = "127.0.0.1:8080"
# public_url = "https://api.example.com"   # as clients and backends reach the gateway

[tenants.main]
{tenant}
[upstreams.api]
url = {}
preserve_host = true   # so that its redirects, links and CSRF checks use the public address

# The policies in policies/ decide who may use this route.
[routes.api]
path = "/{{*rest}}"
upstream = "api"
"#,
            quoted(upstream)
        )
    }

    pub fn cases(&self) -> String {
        let usual =
            Preset::named(&self.provider).and_then(|preset| preset.subject.first().copied());
        let subject =
            self.more.get("claims.subject").and_then(Value::as_str).or(usual).unwrap_or("sub");
        let tenant = self
            .allowed
            .first()
            .map_or("main".into(), |value| format!("main.{}", value.replace('*', "example")));
        format!(
            r#"[[case]]
name = "a caller with a token gets in"
tenant = "{tenant}"
claims = {{ {subject:?} = "user-1" }}
request = {{ method = "GET", path = "/" }}
expect = "allow"

[[case]]
name = "a caller without one does not"
request = {{ method = "GET", path = "/" }}
expect = "deny"
"#
        )
    }
}

fn quoted(text: &str) -> Value {
    text.trim().into()
}
