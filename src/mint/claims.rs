//! What an internal token says.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::base::clock::UnixTime;
use crate::base::encoding::{public_random_id, random_id};
use crate::grant::{Lineage, Target};
use crate::policy::{Delegation, Permit};
use crate::tenant::{Identity, Profile};

/// What an upstream's `claims` may list beside attributes.
pub const PROFILE_CLAIMS: [&str; 3] = ["email", "email_verified", "groups"];
/// No attribute may go into a token under one of these names.
pub const RESERVED_CLAIMS: [&str; 16] = [
    "iss",
    "aud",
    "sub",
    "tenant",
    "user_id",
    "roles",
    "scope",
    "client_id",
    "jti",
    "iat",
    "exp",
    "nbf",
    "act",
    "cnf",
    "lineage",
    "groups_unresolved",
];

/// A token that is about to expire is stretched into the clock skew, so that it arrives alive.
const SHORTEST_LIFE_SECONDS: i64 = 5;

/// The gateway as the issuer of internal tokens.
#[derive(Clone, Copy)]
pub struct TokenIssuer<'a> {
    /// Their `iss`.
    pub name: &'a str,
    /// How many seconds they live.
    pub ttl: i64,
}

/// Whom a token is for, and what they get told beyond the usual.
#[derive(Clone, Debug)]
pub struct Audience {
    pub name: String,
    pub claims: Vec<String>,
}

/// The claims of an internal token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InternalClaims {
    pub iss: String,
    pub aud: String,
    pub sub: String,
    pub tenant: String,
    pub user_id: String,
    pub roles: Vec<String>,
    pub scope: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_id: Option<String>,
    pub jti: String,
    pub iat: UnixTime,
    pub exp: UnixTime,
    /// Lets any replica tell, with no record of this token, whether its source was revoked.
    pub lineage: Lineage,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub groups_unresolved: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub act: Option<Value>,
    #[serde(flatten)]
    pub added: Map<String, Value>,
}

impl InternalClaims {
    /// `None` for an anonymous permit.
    pub fn new(
        permit: &Permit<'_>,
        lineage: &Lineage,
        issuer: TokenIssuer<'_>,
        audience: &Audience,
        now: UnixTime,
    ) -> Option<Self> {
        permit.identity().map(|identity| Self::about(identity, lineage, issuer, audience, now))
    }

    pub fn exchanged_for(
        identity: &Identity,
        lineage: &Lineage,
        delegation: &Delegation<'_>,
        issuer: TokenIssuer<'_>,
        audience: &Audience,
        now: UnixTime,
    ) -> Self {
        let source = Self {
            exp: identity.lifetime().expires_at,
            ..Self::about(identity, lineage, issuer, audience, now)
        };
        source.exchanged(delegation, issuer.ttl, audience, now)
    }

    /// A token for another audience, with no more in it and no longer to live than this one.
    pub fn exchanged(
        mut self,
        delegation: &Delegation<'_>,
        ttl: i64,
        audience: &Audience,
        now: UnixTime,
    ) -> Self {
        let (jti, client) = (random_id(), delegation.client());
        let mut act = json!({ "sub": client });
        if let Some(earlier) = self.act.take() {
            act["act"] = earlier;
        }
        self.added.retain(|name, _| audience.claims.contains(name));
        Self {
            aud: delegation.audience().to_owned(),
            scope: delegation.scope().to_owned(),
            client_id: Some(client.to_owned()),
            iat: now,
            exp: self.exp.min(now + ttl),
            lineage: self
                .lineage
                .followed_by(now, [Target::Grant { id: &jti }, Target::GatewayClient { client }]),
            act: Some(act),
            jti,
            ..self
        }
    }

    fn about(
        identity: &Identity,
        lineage: &Lineage,
        issuer: TokenIssuer<'_>,
        audience: &Audience,
        now: UnixTime,
    ) -> Self {
        let (profile, lifetime) = (identity.profile(), identity.lifetime());
        let source_ends =
            lifetime.expires_at.max(lifetime.refused_from.min(now + SHORTEST_LIFE_SECONDS));
        let added = audience
            .claims
            .iter()
            .filter_map(|name| Some((name.clone(), added_claim(profile, name)?)));
        Self {
            iss: issuer.name.to_owned(),
            aud: audience.name.clone(),
            sub: profile.qualified_name(),
            tenant: profile.tenant.name.clone(),
            user_id: profile.subject.clone(),
            roles: profile.roles.iter().map(String::from).collect(),
            scope: profile.scopes.join(" "),
            client_id: profile.client.clone(),
            jti: public_random_id(),
            iat: now,
            exp: source_ends.min(now + issuer.ttl),
            lineage: lineage.clone(),
            groups_unresolved: profile.groups_unresolved(),
            act: None,
            added: added.collect(),
        }
    }

    pub fn to_members(&self) -> Map<String, Value> {
        match serde_json::to_value(self) {
            Ok(Value::Object(members)) => members,
            _ => Map::new(),
        }
    }
}

pub fn added_claim(profile: &Profile, name: &str) -> Option<Value> {
    match name {
        "email" => profile.email.as_ref().map(|email| json!(email)),
        "email_verified" => Some(json!(profile.email_verified)),
        // An incomplete list would read as a complete one.
        "groups" => (!profile.lacks_groups()).then(|| json!(profile.groups)),
        attribute => profile.attribute(attribute),
    }
}
