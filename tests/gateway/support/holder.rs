//! A client that holds a DPoP key.

use std::sync::atomic::{AtomicU64, Ordering};

use aws_lc_rs::digest::{SHA256, digest};
use reqwest::RequestBuilder;

use super::{Signer, Value, World, b64, client_builder, json, merged, now};

pub struct Holder(pub Signer);

pub fn sha256_b64(bytes: impl AsRef<[u8]>) -> String {
    b64(digest(&SHA256, bytes.as_ref()))
}

impl Holder {
    pub fn new(algorithm: &'static str) -> Self {
        Self(Signer::new(algorithm, "unused"))
    }

    pub fn jwk(&self) -> Value {
        merged(self.0.jwk(), json!({ "kid": null, "alg": null, "use": null }))
    }

    /// The claim that binds a token to this key.
    pub fn binding(&self) -> Value {
        let sorted: std::collections::BTreeMap<String, Value> =
            serde_json::from_value(self.jwk()).unwrap();
        json!({ "cnf": { "jkt": sha256_b64(serde_json::to_string(&sorted).unwrap()) } })
    }

    pub fn token(&self, world: &World, changes: Value) -> String {
        world.token(merged(self.binding(), changes))
    }

    pub fn proof(&self, method: &str, url: &str, token: &str, changes: Value) -> String {
        self.proof_with(json!({}), method, url, token, changes)
    }

    pub fn proof_with(
        &self,
        header: Value,
        method: &str,
        url: &str,
        token: &str,
        changes: Value,
    ) -> String {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let jti = format!("proof-{}", SERIAL.fetch_add(1, Ordering::Relaxed));
        let usual = json!({ "jti": jti, "htm": method, "htu": url, "iat": now(), "ath": sha256_b64(token) });
        self.0.sign_with(
            merged(json!({ "typ": "dpop+jwt", "jwk": self.jwk() }), header),
            &merged(usual, changes),
        )
    }

    pub fn request(&self, method: &str, url: &str, token: &str) -> RequestBuilder {
        with_proof(method, url, token, &self.proof(method, url, token, json!({})))
    }
}

/// On a connection of its own, so that any worker may get it.
pub fn with_proof(method: &str, url: &str, token: &str, proof: &str) -> RequestBuilder {
    let request = client_builder().build().unwrap().request(method.parse().unwrap(), url);
    request.header("authorization", format!("DPoP {token}")).header("dpop", proof)
}
