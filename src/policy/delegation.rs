//! Whether a client may have a token in a user's name.

use std::collections::HashSet;

use crate::files::secret::Secret;
use crate::tenant::{Tenant, TenantFilter};

/// One of `[clients]`.
pub struct Client {
    pub name: String,
    /// Any of them will do, so that one can be replaced without an outage.
    pub secrets: Vec<Secret>,
    /// The `aud` of internal tokens that are addressed to it.
    pub audience: String,
    /// What it may ask tokens for.
    pub audiences: Vec<String>,
    pub tenants: TenantFilter,
}

/// Proof that an exchange was allowed: the token exchange's `Permit`.
pub struct Delegation<'a> {
    client: &'a Client,
    audience: &'a str,
    scope: String,
}

/// What a client asks for in an exchange, beside what the subject token has.
#[derive(Clone, Copy)]
pub struct DelegationRequest<'a> {
    pub tenant: &'a Tenant,
    pub held_scope: &'a str,
    pub audience: Option<&'a str>,
    pub scope: Option<&'a str>,
}

/// What a client asked for in a token exchange and may not have.
pub enum NotDelegated {
    Tenant,
    Audience,
    Scope,
}

impl Client {
    /// Tries every secret, so that the time does not tell which one matched.
    pub fn has_secret(&self, presented: &[u8]) -> bool {
        self.secrets.iter().fold(false, |matched, secret| matched | secret.matches(presented))
    }

    pub fn deals_with(&self, audience: &str) -> bool {
        self.audience == audience || self.audiences.iter().any(|allowed| allowed == audience)
    }
}

impl<'a> Delegation<'a> {
    /// An audience may be left out by a client that has only one; without a scope, all that is held.
    pub fn decide(
        client: &'a Client,
        DelegationRequest { tenant, held_scope, audience, scope }: DelegationRequest<'_>,
    ) -> Result<Self, NotDelegated> {
        if !client.tenants.admits(tenant) {
            return Err(NotDelegated::Tenant);
        }
        let audience = match (audience, &client.audiences[..]) {
            (None, [only]) => only,
            (asked, allowed) => allowed
                .iter()
                .find(|name| Some(name.as_str()) == asked)
                .ok_or(NotDelegated::Audience)?,
        };
        let held: HashSet<&str> = held_scope.split(' ').collect();
        let asked: HashSet<&str> =
            scope.unwrap_or(held_scope).split(' ').filter(|name| !name.is_empty()).collect();
        if !asked.is_subset(&held) {
            return Err(NotDelegated::Scope);
        }
        let scope =
            held_scope.split(' ').filter(|name| asked.contains(name)).collect::<Vec<_>>().join(" ");
        Ok(Self { client, audience, scope })
    }

    pub fn client(&self) -> &str {
        &self.client.name
    }

    pub fn audience(&self) -> &str {
        self.audience
    }

    pub fn scope(&self) -> &str {
        &self.scope
    }
}
