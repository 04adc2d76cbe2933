//! Makes a `Provider` a transmitter of Shared Signals, with a key of its own.

use super::{Ask, Gateway, Provider, Reply, Signer, TENANT, Value, json, merged, now};

pub struct Transmitter {
    pub issuer: String,
    pub signer: Signer,
}

pub fn with_signals(more: &str) -> String {
    format!("{TENANT}[tenants.acme.signals]\naudience = \"receiver\"\n{more}\n")
}

impl Transmitter {
    pub fn add_to(provider: &Provider) -> Self {
        let (issuer, signer) = (provider.url.clone(), Signer::new("ES256", "signals"));
        let document = json!({ "issuer": issuer, "jwks_uri": format!("{issuer}/signal-keys"), "critical_subject_members": ["device"] });
        provider.server.json("/.well-known/ssf-configuration", document);
        provider.server.json("/signal-keys", json!({ "keys": [signer.jwk()] }));
        Self { issuer, signer }
    }

    pub fn user(&self, sub: &str) -> Value {
        json!({ "format": "iss_sub", "iss": self.issuer, "sub": sub })
    }

    /// `name` is such as `caep/session-revoked`.
    pub fn claims(&self, name: &str, subject: Value, details: Value) -> Value {
        let uri =
            format!("https://schemas.openid.net/secevent/{}", name.replace('/', "/event-type/"));
        json!({ "iss": self.issuer, "aud": "receiver", "iat": now(), "jti": "event", "sub_id": subject, "events": { uri: details } })
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.signer.sign_with(json!({ "typ": "secevent+jwt" }), claims)
    }

    pub fn disabling(&self, sub: &str, changes: Value) -> String {
        self.sign(&merged(self.claims("risc/account-disabled", self.user(sub), json!({})), changes))
    }
}

impl Gateway {
    pub async fn push(&self, tenant: &str, token: &str) -> Reply {
        let request = self.request("POST", &format!("/_auth/signals/{tenant}"));
        request
            .header("content-type", "application/secevent+jwt")
            .body(token.to_owned())
            .reply()
            .await
    }
}
