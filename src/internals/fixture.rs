//! A gate without a listener, and an issuer whose keys it reads from a file.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use serde_json::{Value, json};

use crate::base::clock::UnixTime;
use crate::base::encoding::bearer;
use crate::base::issuer::gateway_issuer;
use crate::config::Config;
use crate::gate::{Admission, Arrival, Gate, Request};
use crate::grant::GrantRegistry;
use crate::grant::store::Access;
use crate::mint::{KeyringStore, Minter, SigningKeys};
use crate::refusal::Code;
use crate::refusal::trace::Trace;
use crate::token::{SigningAlgorithm, SigningKey};

const SETTINGS: &str = r#"
[tenants.acme]
issuer = "https://acme.example"
audience = "api"
jwks_file = "jwks.json"
[upstreams.orders]
url = "http://127.0.0.1:1"
[routes.orders]
path = "/orders/{id}"
upstream = "orders"
"#;

pub const READERS_MAY_GET: &str =
    r#"permit (principal in Role::"reader", action == Action::"GET", resource);"#;

/// A gate and a minter without a server, for benchmarks and property tests.
pub struct Fixture {
    pub gate: Gate,
    pub minter: Minter,
    folder: tempfile::TempDir,
}

pub fn new_key(algorithm: SigningAlgorithm) -> SigningKey {
    SigningKey::from_der(algorithm, &algorithm.generate().unwrap()).unwrap()
}

pub fn claims(subject: &str, issued_at: UnixTime) -> Value {
    json!({ "iss": "https://acme.example", "aud": "api", "sub": subject, "roles": ["reader"], "iat": issued_at, "exp": issued_at + 3600 })
}

pub fn headers_with(token: &str) -> HeaderMap {
    bearer(token).into_iter().map(|value| (AUTHORIZATION, value)).collect()
}

pub async fn admit<'g>(
    gate: &'g Gate,
    method: &Method,
    path: &str,
    headers: &HeaderMap,
    now: UnixTime,
) -> Result<Admission<'g>, Code> {
    let request = Request {
        method,
        host: "api.example",
        path,
        query: None,
        ip: Ipv4Addr::LOCALHOST.into(),
        proxies: &[],
        headers,
        is_resent: false,
        arrival: Arrival {
            method,
            path,
            certificate: None,
            via_trusted_proxy: false,
            assumes_possession: false,
        },
    };
    gate.admit(request, now, &mut Trace::off()).await.map_err(|denial| denial.refusal.code)
}

impl Fixture {
    pub async fn new(keys: &[&SigningKey]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("policies")).unwrap();
        write(&folder, "claimgate.toml", SETTINGS);
        write(&folder, "policies/main.cedar", READERS_MAY_GET);
        write(&folder, "jwks.json", &key_set(keys));

        let config = Config::load(folder.path().join("claimgate.toml")).unwrap();
        let registry = GrantRegistry::open(&config.store, Access::Create).await.unwrap();
        // Nothing follows the store here, and tests move the time.
        registry.revocations.confirm_current_until(crate::base::clock::NEVER);
        let keys = SigningKeys::open(
            KeyringStore::of(&config.store, &registry.records),
            config.mint.clone(),
        )
        .await
        .unwrap();
        let (url, keys) = (config.public_url(), Arc::new(keys));
        Self {
            minter: Minter { issuer: gateway_issuer(&url), keys },
            gate: Gate::new(config, registry, url),
            folder,
        }
    }

    /// A gate on the files as they are now, with nothing cached.
    pub fn reloaded(&self) -> Gate {
        self.gate.with_settings(Config::load(self.folder.path().join("claimgate.toml")).unwrap())
    }

    #[cfg(test)]
    pub fn set_policies(&mut self, policies: &str) {
        write(&self.folder, "policies/main.cedar", policies);
        self.gate = self.reloaded();
    }

    #[cfg(test)]
    pub async fn publish(&self, keys: &[&SigningKey]) {
        write(&self.folder, "jwks.json", &key_set(keys));
        for keys in self.gate.directory.key_sets() {
            keys.clone().refresh().await;
        }
    }
}

fn write(folder: &tempfile::TempDir, name: &str, text: &str) {
    std::fs::write(folder.path().join(name), text).unwrap();
}

fn key_set(keys: &[&SigningKey]) -> String {
    json!({ "keys": keys.iter().map(|key| key.public_jwk()).collect::<Vec<_>>() }).to_string()
}
