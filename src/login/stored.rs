//! A login as the store keeps it, sealed. All of it is part of the stored format.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::base::clock::UnixTime;
use crate::grant::Grant;
use crate::token::Claims;

/// Who logged in and where, which only the ID token says.
pub const LOGIN_CLAIMS: [&str; 3] = ["iss", "sub", "sid"];

/// A browser login as the store keeps it. Its fields are part of the stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredLogin {
    #[serde(flatten)]
    pub grant: Grant,
    pub tokens: Tokens,
    pub last_used_at: UnixTime,
    /// While it lasts, one process alone may refresh.
    pub lease: Option<Lease>,
    /// After a failed refresh.
    pub retry_at: UnixTime,
    /// The last refresh that a backend's 401 caused.
    pub forced_at: UnixTime,
}

/// One replica's right to refresh a login, so that a refresh token is used only once.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub holder: String,
    pub until: UnixTime,
}

/// What the provider gave, and the claims that were verified in it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tokens {
    pub access_token: Option<String>,
    pub refresh_token: Option<String>,
    pub id_token: String,
    pub nonce: String,
    pub scope: String,
    pub id_claims: Map<String, Value>,
    pub userinfo: Map<String, Value>,
    pub access_claims: Map<String, Value>,
    pub obtained_at: UnixTime,
    pub expires_at: UnixTime,
    /// The last refresh brought no new one. The provider has vouched for the login since it signed
    /// that token, so the key need no longer be published.
    #[serde(default)]
    pub id_token_is_old: bool,
    #[serde(default)]
    pub access_token_is_old: bool,
    /// The claims of an access token that is addressed to the gateway and does not verify.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unverified_claims: Vec<String>,
}

impl Tokens {
    pub fn refresh_at(&self) -> UnixTime {
        self.obtained_at + ((self.expires_at - self.obtained_at) / 2).max(1)
    }

    /// A refresh's ID token is about the same login, and need not repeat how that was made.
    pub fn replace_id_token(&mut self, id_token: String, claims: Claims) {
        let earlier = std::mem::replace(&mut self.id_claims, claims.into_members());
        for (name, value) in earlier {
            if ["auth_time", "acr", "acrs", "amr"].contains(&name.as_str()) {
                self.id_claims.entry(name).or_insert(value);
            }
        }
        self.id_token = id_token;
    }

    /// What the user would call their account.
    pub fn account_name(&self) -> Option<String> {
        let claims = self.claims("");
        claims.identifier(&["email", "preferred_username", "upn", "name", "sub"]).map(String::from)
    }

    /// The newest tokens that claims were taken from.
    pub fn signed(&self) -> impl Iterator<Item = &str> {
        let id_token = (!self.id_token_is_old).then_some(&self.id_token);
        let has_claims = !self.access_claims.is_empty() && !self.access_token_is_old;
        id_token
            .into_iter()
            .chain(self.access_token.iter().filter(move |_| has_claims))
            .map(String::as_str)
    }

    /// The sources that a refresh always renews win, except on who logged in and where.
    pub fn claims(&self, client: &str) -> Claims {
        let mut members = self.id_claims.clone();
        members.extend(self.userinfo.clone());
        members.extend(self.access_claims.clone());
        for name in LOGIN_CLAIMS {
            members.extend(self.id_claims.get(name).map(|value| (name.to_owned(), value.clone())));
        }
        if !members.contains_key("scp") {
            members.entry("scope").or_insert_with(|| self.scope.as_str().into());
        }
        members.entry("client_id").or_insert_with(|| client.into());
        // They are unknown, not absent, and this is how a token says so.
        let unknown: Vec<_> =
            self.unverified_claims.iter().filter(|name| !members.contains_key(*name)).collect();
        if !unknown.is_empty()
            && let Value::Object(names) = members.entry("_claim_names").or_insert(Map::new().into())
        {
            names.extend(unknown.into_iter().map(|name| (name.clone(), "access_token".into())));
        }
        Claims::new(members)
    }
}
