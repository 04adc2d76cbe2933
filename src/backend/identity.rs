//! The caller that an internal token describes.

use serde::Deserialize;
use serde_json::{Map, Value};

/// The caller that the gateway vouches for. As an extractor it needs a [`Verifier`](super::Verifier) in the router's
/// state. On routes that allow anyone, extract `Option<Identity>`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// `acme:alice`: unique across tenants, so the one to store.
    pub subject: String,
    /// The tenant's name.
    pub tenant: String,
    /// The subject at the tenant's provider.
    pub user_id: String,
    /// The roles, after the tenant's mapping.
    pub roles: Vec<String>,
    /// The OAuth scopes.
    pub scopes: Vec<String>,
    /// The application that the caller used, if the token named one.
    pub client_id: Option<String>,
    /// The caller has groups, and perhaps roles, that the gateway could not learn.
    pub groups_unresolved: bool,
    /// Every claim of the token, those that the upstream's `claims` adds included.
    pub claims: Map<String, Value>,
}

/// The claims that every internal token has.
#[derive(Deserialize)]
struct UsualClaims {
    sub: String,
    tenant: String,
    user_id: String,
    roles: Vec<String>,
    scope: String,
    client_id: Option<String>,
    #[serde(default)]
    groups_unresolved: bool,
}

impl Identity {
    /// `None` if the claims are not an internal token's.
    pub(super) fn from_claims(claims: Map<String, Value>) -> Option<Self> {
        let usual = UsualClaims::deserialize(&claims).ok()?;
        Some(Self {
            subject: usual.sub,
            tenant: usual.tenant,
            user_id: usual.user_id,
            roles: usual.roles,
            scopes: usual.scope.split_whitespace().map(String::from).collect(),
            client_id: usual.client_id,
            groups_unresolved: usual.groups_unresolved,
            claims,
        })
    }

    /// Whether the caller has this role.
    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|held| held == role)
    }

    /// Whether the token has this scope.
    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.iter().any(|held| held == scope)
    }
}
