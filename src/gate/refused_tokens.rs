//! Tokens that can never become good, so that a client that keeps sending one costs no signature check.
//! They are kept apart from the good ones, which a flood of them therefore cannot push out.

use quick_cache::sync::Cache;

use crate::base::clock::UnixTime;
use crate::base::encoding::Digest;
use crate::base::limits;
use crate::refusal::{Code, Refusal};
use crate::token::Jws;

/// By each token's digest, for one version of the settings.
pub struct RefusedTokens(Cache<Digest, (UnixTime, Refusal)>);

impl RefusedTokens {
    pub fn new() -> Self {
        Self(Cache::new(limits::REFUSED_TOKENS_KEPT))
    }

    /// If the clock was set back, a token may be good again.
    pub fn get(&self, digest: &Digest, now: UnixTime) -> Option<Refusal> {
        let (refused_at, refusal) = self.0.get(digest)?;
        (now >= refused_at).then_some(refusal)
    }

    /// Both codes are about claims under a good signature. A wrong signature could be by a key that is
    /// yet to be fetched, and what an opaque token says is the provider's to change.
    pub fn remember_if_final(&self, digest: Digest, token: &str, refusal: &Refusal, now: UnixTime) {
        if matches!(refusal.code, Code::TokenExpired | Code::AudienceMismatch)
            && Jws::resembles(token)
        {
            self.0.insert(digest, (now, refusal.clone()));
        }
    }
}
