//! The gate's two answers, and the credential that a backend gets with an admission.

use std::sync::Arc;

use http::{HeaderValue, Method};

use super::batch;
use super::caller::Caller;
use super::login_cache::CachedLogin;
use super::open_request::OpenRequest;
use crate::base::clock::UnixTime;
use crate::config::{Upstream, UpstreamCredential};
use crate::mint::{MintRequest, Minter};
use crate::policy::{NoRoute, Permit, Route};
use crate::rate::Allowance;
use crate::refusal::{Code, Refusal};

/// A request that was let in, with what is needed to forward it.
pub struct Admission<'g> {
    pub permit: Permit<'g>,
    pub upstream: &'g Upstream,
    /// `None` if the permit is anonymous.
    pub caller: Option<Arc<Caller>>,
    pub login: Option<Arc<CachedLogin>>,
    /// For deciding again while the request goes on.
    pub open: Arc<OpenRequest>,
    /// The request's `DPoP` header was for the gateway.
    pub used_dpop: bool,
    /// Of the tightest rate limit that counted it.
    pub allowance: Option<Allowance<'g>>,
    /// The provider's token, if the upstream is to get it.
    pub(super) original: Option<HeaderValue>,
}

/// A refusal, with as much as was known when it was made.
pub struct Denial<'g> {
    pub refusal: Refusal,
    pub route: Option<&'g Route>,
    pub caller: Option<Arc<Caller>>,
    pub allowed_methods: Vec<Method>,
}

impl Admission<'_> {
    /// The `Authorization` that the upstream gets, if any.
    pub async fn upstream_authorization(
        &self,
        minter: &Minter,
        now: UnixTime,
    ) -> Result<Option<HeaderValue>, Refusal> {
        let upstream = self.upstream;
        match (&upstream.credential, &self.caller) {
            (UpstreamCredential::Internal, Some(caller)) => {
                if let Some(minted) = minter.reusable(&caller.minted, upstream.index, now) {
                    return Ok(Some(minted));
                }
                batch::yield_to_ready_requests().await;
                let request = MintRequest {
                    permit: &self.permit,
                    lineage: &caller.lineage,
                    upstream: upstream.index,
                    audience: &upstream.audience,
                };
                let minted = minter.authorization(request, &caller.minted, now);
                batch::yield_to_ready_requests().await;
                minted
            }
            (UpstreamCredential::ClientCredentials(token), _) => {
                let failed = |_| {
                    Code::ProviderUnavailable
                        .because("the gateway cannot get its own token for the backend")
                };
                Box::pin(token.authorization()).await.map(Some).map_err(failed)
            }
            _ => Ok(self.original.clone()),
        }
    }

    /// The caller's browser login, if the upstream gets the provider's own access token for it.
    pub fn login_whose_token_is_sent(&self) -> Option<&Arc<CachedLogin>> {
        match self.upstream.credential {
            UpstreamCredential::Original => self.login.as_ref(),
            _ => None,
        }
    }
}

impl<'g> Denial<'g> {
    pub(super) fn on(route: &'g Route, refusal: Refusal, caller: Option<Arc<Caller>>) -> Self {
        Self { refusal, route: Some(route), caller, allowed_methods: Vec::new() }
    }
}

impl From<NoRoute> for Denial<'_> {
    fn from(NoRoute { refusal, allowed_methods }: NoRoute) -> Self {
        Self { refusal, route: None, caller: None, allowed_methods }
    }
}

impl From<Refusal> for Denial<'_> {
    fn from(refusal: Refusal) -> Self {
        NoRoute::from(refusal).into()
    }
}
