//! An issuer that signs a token for anyone who asks. Only the demo can start it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Failure;
use super::codes::Codes;
use crate::base::clock;
use crate::base::encoding::random_id;
use crate::token::{JwtSigner, SigningAlgorithm, SigningKey};

/// A made-up identity provider, with its key and its users.
pub struct Issuer {
    pub url: String,
    signer: JwtSigner,
    pub public_key: Value,
    pub users: Vec<Value>,
    pub codes: Codes,
}

pub fn acme_users() -> Vec<Value> {
    vec![
        json!({ "sub": "alice", "email": "alice@acme.example", "groups": ["finance"] }),
        json!({ "sub": "bob", "email": "bob@acme.example", "groups": ["sales"] }),
    ]
}

pub fn globex_users() -> Vec<Value> {
    vec![
        json!({ "sub": "carol", "email": "carol@globex.example", "realm_access": { "roles": ["reader", "analyst"] } }),
    ]
}

impl Issuer {
    pub fn new(url: String, users: Vec<Value>) -> Result<Self, Failure> {
        let algorithm = SigningAlgorithm::RS256;
        let key = SigningKey::from_der(algorithm, &algorithm.generate()?)?;
        Ok(Self {
            url,
            signer: JwtSigner::new(&key, None)?,
            public_key: key.public_jwk(),
            users,
            codes: Codes::default(),
        })
    }

    pub fn token(&self, user: &str) -> Option<String> {
        self.sign(user, access_claims(), 3600)
    }

    pub fn bound_token(&self, user: &str, thumbprint: &str) -> Option<String> {
        let mut claims = access_claims();
        claims["cnf"] = json!({ "jkt": thumbprint });
        self.sign(user, claims, 3600)
    }

    pub fn sign(&self, user: &str, more: Value, seconds: i64) -> Option<String> {
        let now = clock::now();
        let own = json!({ "iss": self.url, "jti": random_id(), "iat": now, "exp": now + seconds });
        let parts = [self.users.iter().find(|claims| claims["sub"] == user)?, &own, &more];
        self.signer
            .sign(
                &parts
                    .into_iter()
                    .filter_map(Value::as_object)
                    .flatten()
                    .collect::<BTreeMap<_, _>>(),
            )
            .ok()
    }
}

fn access_claims() -> Value {
    json!({ "aud": "https://api.example.com", "client_id": "demo", "scope": "orders" })
}
