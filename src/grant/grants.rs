//! A grant: a stored record that lets a user in.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Lineage;
use crate::base::clock::UnixTime;

/// The stored record of a browser login or an exchanged token, which can be listed and revoked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    pub kind: GrantKind,
    pub tenant: String,
    pub subject: String,
    pub client: String,
    pub audience: Option<String>,
    pub created_at: UnixTime,
    pub expires_at: UnixTime,
    /// A revocation of anything in it ends the grant, whether or not its record is gone yet.
    pub lineage: Lineage,
}

/// What a grant was made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum GrantKind {
    ExchangedToken,
    BrowserLogin,
}

impl Grant {
    pub fn owner_name(tenant: &str, subject: &str) -> String {
        format!("{tenant}:{subject}")
    }

    /// The subjects that an operator may mean by a name. Backends know a user as `tenant:subject`,
    /// and a subject may itself look like that.
    pub fn subjects_named<'a>(
        tenant: &str,
        name: &'a str,
    ) -> impl Iterator<Item = &'a str> + use<'a> {
        let unqualified = name.strip_prefix(tenant).and_then(|rest| rest.strip_prefix(':'));
        // A name that was pasted with a space must not miss its user.
        let trimmed =
            Some(unqualified.unwrap_or(name)).filter(|bare| bare.trim() != *bare).map(str::trim);
        std::iter::once(name).chain(unqualified).chain(trimmed)
    }

    pub fn owner(&self) -> String {
        Self::owner_name(&self.tenant, &self.subject)
    }

    /// What its user and operators are shown.
    pub fn summary(&self) -> Value {
        json!({
            "id": self.id,
            "kind": self.kind,
            "tenant": self.tenant,
            "subject": self.subject,
            "client": self.client,
            "audience": self.audience,
            "created_at": self.created_at,
            "expires_at": self.expires_at,
        })
    }
}
