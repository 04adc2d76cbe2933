//! A login on its way through the provider. It travels sealed in `state`, so the gateway stores
//! nothing for it and any replica can finish it.

use serde::{Deserialize, Serialize};

use super::cookies;
use crate::base::clock::UnixTime;
use crate::base::encoding::{base64url, random, sha256, sha256_of_parts};
use crate::base::limits;
use crate::grant::Records;
use crate::refusal::Refusal;

const PURPOSE: &str = "pending login";

/// A login that waits for the provider's answer. The short names keep the provider's URL short.
#[derive(Serialize, Deserialize)]
pub struct PendingLogin {
    #[serde(rename = "t")]
    pub tenant: String,
    /// An absolute URL that has been checked.
    #[serde(rename = "r")]
    pub return_to: String,
    #[serde(rename = "s")]
    seed: String,
    #[serde(rename = "b")]
    binding: String,
    #[serde(rename = "e")]
    expires_at: UnixTime,
    /// The login that the browser had at the start, which this one is meant to replace.
    #[serde(rename = "p", default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// Whether it comes back to the tenant's own callback.
    #[serde(rename = "o")]
    pub own_callback: bool,
    /// The user asked for another account, so their logins at other tenants give way to this one.
    #[serde(rename = "a", default, skip_serializing_if = "std::ops::Not::not")]
    pub changes_account: bool,
    /// The route whose `step_up` the login is meant to meet.
    #[serde(rename = "u", default, skip_serializing_if = "Option::is_none")]
    pub step_up: Option<String>,
    /// It follows one that the provider answered from a session older than a revocation.
    #[serde(rename = "n", default, skip_serializing_if = "std::ops::Not::not")]
    pub follows_revocation: bool,
}

impl PendingLogin {
    pub fn new(
        tenant: &str,
        own_callback: bool,
        return_to: String,
        binding: &str,
        replaces: Option<String>,
        now: UnixTime,
    ) -> Self {
        Self {
            tenant: tenant.to_owned(),
            return_to,
            seed: base64url(random::<32>()),
            binding: cookies::id_of(binding),
            expires_at: now + limits::PENDING_LOGIN_SECONDS,
            replaces,
            own_callback,
            changes_account: false,
            step_up: None,
            follows_revocation: false,
        }
    }

    pub fn to_state(&self, records: &Records) -> Result<String, Refusal> {
        Ok(records.seal_for(PURPOSE, self)?)
    }

    pub fn from_state(state: &str, records: &Records) -> Option<Self> {
        records.open_for(PURPOSE, state)
    }

    pub fn callback_path(&self) -> String {
        callback_path(&self.tenant, self.own_callback)
    }

    pub fn has_expired(&self, now: UnixTime) -> bool {
        now >= self.expires_at
    }

    pub fn is_bound_to(&self, binding: &str) -> bool {
        self.binding == cookies::id_of(binding)
    }

    pub fn nonce(&self) -> String {
        self.derived("nonce")
    }

    pub(super) fn code_verifier(&self) -> String {
        self.derived("code verifier")
    }

    pub(super) fn code_challenge(&self) -> String {
        base64url(sha256(self.code_verifier().as_bytes()))
    }

    fn derived(&self, label: &str) -> String {
        base64url(sha256_of_parts([label.as_bytes(), self.seed.as_bytes()]))
    }
}

pub fn callback_path(tenant: &str, is_own: bool) -> String {
    if is_own { format!("/_auth/callback/{tenant}") } else { "/_auth/callback".into() }
}
