//! A verified caller as the cache holds it, with the work done for them so far.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use http::HeaderValue;

use super::token_cache;
use crate::base::limits;
use crate::config::Config;
use crate::grant::{Lineage, Revocations};
use crate::mint::MintMemo;
use crate::policy::{PolicyMemo, Requester};
use crate::tenant::Identity;

/// A verified identity, with the decisions and internal tokens that are cached for it.
pub struct Caller {
    pub identity: Arc<Identity>,
    pub lineage: Lineage,
    pub login: Option<LoginFacts>,
    decisions: PolicyMemo,
    pub(super) minted: MintMemo,
    /// Its size in bytes once all its memos are full.
    pub(super) weight: u32,
    was_reused: AtomicBool,
    /// The revocations' epoch at which none covered this caller.
    unrevoked_at_epoch: AtomicU64,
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
        let weight = FIXED_BYTES + access_token + claims + entity + weights.tokens * token;
        Self {
            identity: Arc::new(identity),
            lineage,
            login,
            decisions: PolicyMemo::default(),
            minted: MintMemo::default(),
            weight: u32::try_from(weight).unwrap_or(u32::MAX),
            was_reused: AtomicBool::new(false),
            unrevoked_at_epoch: AtomicU64::new(0),
        }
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

    pub(super) fn describe(&self) -> String {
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
