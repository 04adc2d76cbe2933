//! A verified caller as the cache holds it, with the work done for them so far.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http::HeaderValue;

use super::token_cache;
use crate::base::encoding::sha256;
use crate::base::{clock, limits};
use crate::config::Config;
use crate::grant::{Lineage, Mark, Revocations, Target};
use crate::mint::MintMemo;
use crate::policy::{PolicyMemo, Requester};
use crate::refusal::Refusal;
use crate::refusal::trace::Trace;
use crate::tenant::{Identity, RevokeBy};
use crate::token::ProofKey;

/// A verified identity, with the decisions and internal tokens that are cached for it.
// The order is kept, so that what each request reads is on few cache lines.
#[repr(C)]
pub struct Caller {
    pub identity: Arc<Identity>,
    /// The revocations' epoch at which none covered this caller.
    unrevoked_at_epoch: AtomicU64,
    was_reused: AtomicBool,
    /// Its size in bytes once all its memos are full.
    pub(super) weight: u32,
    pub(super) minted: MintMemo,
    decisions: PolicyMemo,
    pub lineage: Lineage,
    pub login: Option<LoginFacts>,
    pub(super) proof_key: ProofKey,
    /// A bit for each cause that `report_possible_theft` has logged.
    reported: AtomicU64,
}

/// What is known of a caller who came with a browser login.
pub struct LoginFacts {
    /// The id of the login's grant.
    pub id: String,
    pub access_token: Option<HeaderValue>,
}

/// What may come to be remembered for each caller under these settings.
#[derive(Clone, Copy)]
pub struct CacheWeights {
    tokens: usize,
    entity_attributes: Option<usize>,
}

/// The structures and the cache's own entry; a token and a Cedar entity with nothing in any list.
const FIXED_BYTES: usize = 1536;
const BARE_TOKEN_BYTES: usize = 768;
const BARE_ENTITY_BYTES: usize = 4096;
/// Enough for an RSA key that is parsed for each of its algorithms.
const PROOF_KEY_BYTES: usize = 8192;
/// What a string takes beside its text: in the identity, and as a value or a parent in Cedar.
const STRING_BYTES: usize = 24;
const CEDAR_VALUE_BYTES: usize = 256;

impl CacheWeights {
    pub fn of(config: &Config) -> Self {
        Self {
            tokens: config.upstreams.len().min(limits::MEMOS_PER_TOKEN),
            entity_attributes: config.kept_entity_attributes,
        }
    }
}

impl Caller {
    pub(super) fn of_token(identity: Identity, weights: CacheWeights) -> Self {
        let lineage = Lineage::of(&identity);
        Self::new(identity, lineage, None, weights)
    }

    pub(super) fn new(
        identity: Identity,
        lineage: Lineage,
        login: Option<LoginFacts>,
        weights: CacheWeights,
    ) -> Self {
        let access_token =
            login.iter().flat_map(|login| &login.access_token).map(HeaderValue::len).sum::<usize>();
        let held = identity.footprint();
        let claims = held.text_bytes + held.strings * STRING_BYTES;
        let entity = weights.entity_attributes.map_or(0, |attributes| {
            let values = attributes + held.strings + held.attribute_values;
            BARE_ENTITY_BYTES + held.text_bytes + values * CEDAR_VALUE_BYTES
        });
        // A token has the claims in base64.
        let token = BARE_TOKEN_BYTES + held.text_bytes * 4 / 3 + held.strings * 4;
        let proof_key = if identity.binding().is_some() { PROOF_KEY_BYTES } else { 0 };
        let weight =
            FIXED_BYTES + proof_key + access_token + claims + entity + weights.tokens * token;
        Self {
            identity: Arc::new(identity),
            lineage,
            login,
            decisions: PolicyMemo::default(),
            minted: MintMemo::default(),
            weight: u32::try_from(weight).unwrap_or(u32::MAX),
            proof_key: ProofKey::default(),
            was_reused: AtomicBool::new(false),
            reported: AtomicU64::new(0),
            unrevoked_at_epoch: AtomicU64::new(0),
        }
    }

    /// `None` unless the caller came with a browser login.
    pub fn tenant_of_login(&self) -> Option<&str> {
        self.login.as_ref().map(|_| self.identity.profile().tenant.name.as_str())
    }

    pub fn as_requester(&self) -> Requester<'_> {
        Requester { identity: &self.identity, memo: &self.decisions }
    }

    /// A browser login's access token, as an `Authorization` value.
    pub(super) fn access_token(&self) -> Option<HeaderValue> {
        self.login.as_ref()?.access_token.clone()
    }

    pub fn is_revoked(&self, revocations: &Revocations) -> bool {
        // Read before the look-up, so that a revocation made during it is not taken as seen.
        let epoch = revocations.epoch();
        if self.unrevoked_at_epoch.load(Ordering::Relaxed) == epoch {
            return false;
        }
        let revoked = revocations.cover(&self.lineage);
        if !revoked {
            self.unrevoked_at_epoch.store(epoch, Ordering::Relaxed);
        }
        revoked
    }

    pub(super) fn owning(&self, refusal: Refusal) -> Refusal {
        let profile = self.identity.profile();
        refusal.owned_by(&profile.tenant.name, Some(&profile.subject))
    }

    pub(super) fn user_mark(&self) -> Mark {
        let profile = self.identity.profile();
        Target::User { tenant: &profile.tenant.name, subject: &profile.subject }.mark()
    }

    /// Once for each token and cause, since audit lines are never dropped and a thief could cause many.
    pub(super) fn report_possible_theft(&self, why: &str) {
        let cause = 1 << (sha256(why.as_bytes())[0] % 64);
        if self.reported.fetch_or(cause, Ordering::Relaxed) & cause == 0 {
            let who = self.identity.profile().qualified_name();
            tracing::info!(target: "audit", who, why, "a bound token came without a valid proof");
        }
    }

    /// What an operator could otherwise expect in vain of a revocation.
    pub(super) fn note_how_it_is_revoked(&self, trace: &mut Trace) {
        let profile = self.identity.profile();
        let settings = &profile.tenant.settings;
        if settings.revoke_by == RevokeBy::AuthTime {
            const BY_IAT: &str = "the token has no `auth_time`, so it is judged by its `iat`, and a refresh escapes a revocation";
            trace.note("revoked", || match profile.authentication.time {
                Some(time) => format!("judged by its login, at {}", clock::rfc3339(time)),
                None => BY_IAT.into(),
            });
        }
        if settings.signals.is_some() && self.identity.identifiers().emails.is_empty() {
            trace.note("revoked", || "the token has no email, so a signal that names its user by email misses it; `claims.email` says where to find one".into());
        }
    }

    pub fn describe(&self) -> String {
        let profile = self.identity.profile();
        let list = |names| serde_json::to_string(names).unwrap_or_default();
        format!(
            "{:?}, roles {}, groups {}{}, scopes {}",
            profile.qualified_name(),
            list(&profile.roles),
            list(&profile.groups),
            if profile.lacks_groups() { " and more that are not known" } else { "" },
            list(&profile.scopes),
        )
    }
}

impl token_cache::Entry for Caller {
    fn bytes(&self) -> u32 {
        self.weight
    }

    fn was_reused(&self) -> &AtomicBool {
        &self.was_reused
    }
}
