//! A request that was let in and is still going on, such as a stream or a download. It is decided
//! again whenever something that its admission rested on may have changed.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use compact_str::CompactString;
use http::Method;

use super::authorise::Presented;
use super::caller::CacheWeights;
use super::credential::{Authenticated, Credential};
use super::kept_token::KeptToken;
use super::token_place::TokenPlace;
use super::{CachedLogin, Caller, Gate, Request};
use crate::base::clock::{self, UnixTime};
use crate::policy::{PolicyMemo, Requester, Route};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::sync::locks::lock;
use crate::token::{Expiry, Jws, TokenUse};

/// All that is needed to put a request to the gate again.
pub struct OpenRequest {
    method: Method,
    method_override: Option<Box<Method>>,
    host: CompactString,
    path: CompactString,
    ip: IpAddr,
    proxies: Box<[IpAddr]>,
    token: Option<(Mutex<KeptToken>, TokenPlace)>,
    admitted_at: UnixTime,
    decided: Mutex<Decided>,
}

/// What the last admission rested on.
#[derive(Clone)]
struct Decided {
    generation: u64,
    /// `None` for an anonymous caller.
    caller: Option<Arc<Caller>>,
    login: Option<Arc<CachedLogin>>,
    streams_end_at_expiry: bool,
    /// From then on the login is too old for the route's `step_up`, which counts as an expiry.
    too_old_from: UnixTime,
    /// Nobody can vouch for the credential any more, and in this phase the request may outlast it.
    outlives_credential_as: Option<Phase>,
}

/// What kind of answer a request has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// An upload or a download, which runs on past its credential's expiry.
    Transfer,
    /// A WebSocket, an event stream or a gRPC call.
    Stream,
}

impl OpenRequest {
    pub(super) fn new(
        gate: &Gate,
        route: &Route,
        request: Request<'_>,
        method_override: Option<Method>,
        authenticated: Option<&Authenticated<'_>>,
        admitted_at: UnixTime,
    ) -> Self {
        let caller = authenticated.map(|known| known.caller.clone());
        let (token, login) = match authenticated.map(|known| &known.credential) {
            Some(Credential::Token(token, place)) => {
                (Some((KeptToken::new(token, place, request.headers).into(), place.clone())), None)
            }
            Some(Credential::Login(login)) => (None, Some(login.clone())),
            None => (None, None),
        };
        Self {
            method: request.method.clone(),
            method_override: method_override.map(Box::new),
            host: request.host.into(),
            path: request.path.into(),
            ip: request.ip,
            proxies: request.proxies.into(),
            token,
            admitted_at,
            decided: Mutex::new(Decided::new(gate, route, caller, login)),
        }
    }

    /// Whether sending it twice does no more than sending it once, by either of its methods.
    pub fn is_idempotent(&self) -> bool {
        self.method.is_idempotent()
            && self.method_override.as_deref().is_none_or(Method::is_idempotent)
    }

    /// For a request that goes on for a while.
    pub fn release_request_buffer(&self) {
        if let Some((token, _)) = &self.token {
            lock(token).release_buffer();
        }
    }

    pub fn caller(&self) -> Option<Arc<Caller>> {
        lock(&self.decided).caller.clone()
    }

    /// Whether deciding again may call a provider's introspection endpoint.
    pub fn has_opaque_token(&self) -> bool {
        self.caller().is_some_and(|caller| caller.identity.is_opaque())
    }

    /// Whether `decide_again` could give another answer than the last. It is cheap.
    pub fn is_due(&self, gate: &Gate, phase: Phase, now: UnixTime) -> bool {
        let decided = lock(&self.decided);
        if decided.generation != gate.generation {
            return true;
        }
        if let Some(allowed) = decided.outlives_credential_as {
            return allowed != phase;
        }
        let Some(caller) = &decided.caller else { return false };
        let has_expired = now >= caller.identity.lifetime().refused_from.min(decided.too_old_from);
        let has_changed = |login: &Arc<CachedLogin>| {
            now >= login.next_event_at() || !Arc::ptr_eq(&login.last_caller(), caller)
        };
        let ends_with_credential = phase == Phase::Stream && decided.streams_end_at_expiry;
        (has_expired && ends_with_credential)
            || !caller.identity.evidence_holds(now)
            || decided.login.as_ref().is_some_and(has_changed)
    }

    /// Decides under the settings, keys and claims as they are now.
    pub async fn decide_again(&self, gate: &Gate, phase: Phase) -> Result<(), Refusal> {
        let routed =
            gate.route(&self.method, &self.host, &self.path).map_err(|none| none.refusal)?;
        let route = &**routed.route;
        let earlier = lock(&self.decided).clone();
        let mut decided = Decided::new(gate, route, earlier.caller.clone(), earlier.login.clone());
        let may_outlive = phase == Phase::Transfer || !decided.streams_end_at_expiry;
        if let Some(before) = &earlier.caller {
            match self.identify_again(gate, route, before, &mut decided.login, may_outlive).await {
                Ok(caller) => decided.caller = Some(caller),
                Err(refusal) if may_outlive && self.has_only_run_out(before, &refusal, phase) => {
                    // A login whose provider is unreachable is refreshed when that is back.
                    decided.outlives_credential_as = (!refusal.is_server_error()).then_some(phase);
                    let tenant = &before.identity.profile().tenant;
                    let current = gate.directory.tenant_named(&tenant.name);
                    let still_exists = current
                        .is_some_and(|current| current.settings.has_issuers_of(&tenant.settings));
                    if !still_exists {
                        return Err(Code::IssuerUnknown.because("the caller's tenant is gone"));
                    }
                }
                Err(refusal) => return Err(refusal),
            }
        }
        if let (Some(before), Some(caller)) = (&earlier.caller, &decided.caller) {
            // The backend knows the caller by the old name, and revocations would use the new one.
            if before.identity.profile().qualified_name()
                != caller.identity.profile().qualified_name()
            {
                return Err(Code::IssuerUnknown
                    .because("the caller has another name under the new settings"));
            }
            gate.check_not_revoked(caller, clock::now())?;
        }
        // What a proxy said of the client counts only while that proxy is trusted.
        let untrusted = self.proxies.iter().rfind(|proxy| !gate.config.server.trusts(**proxy));
        let ip = untrusted.copied().unwrap_or(self.ip);

        // The caller's own memo may be from other settings, where routes have other numbers.
        let memo = PolicyMemo::default();
        let presented = decided.caller.as_ref().map(|caller| Presented {
            requester: Requester { identity: &caller.identity, memo: &memo },
            place: self.token.as_ref().map(|(_, place)| place),
            at: if may_outlive { self.admitted_at } else { clock::now() },
        });
        if let Some(presented) = presented {
            gate.check_route_takes(route, presented, &mut Trace::off())?;
        }
        gate.authorise(&routed, self.method_override.as_deref(), ip, presented, &mut Trace::off())?;
        *lock(&self.decided) = decided;
        Ok(())
    }

    async fn identify_again(
        &self,
        gate: &Gate,
        route: &Route,
        before: &Caller,
        login: &mut Option<Arc<CachedLogin>>,
        may_outlive: bool,
    ) -> Result<Arc<Caller>, Refusal> {
        if let Some(login) = login {
            *login = gate.logins.adopt(login).await?;
            return login.maintained_caller().await;
        }
        let Some((token, place)) = &self.token else {
            return Err(Code::TokenMissing.because("the request has no bearer token"));
        };
        let (kept, now) = (lock(token).clone(), clock::now());
        let token = kept.text();
        match gate.identify_at(token, place, &route.tenants, now, &mut Trace::off()).await {
            Err(refusal)
                if refusal.code == Code::TokenExpired
                    && may_outlive
                    && !before.identity.is_opaque() =>
            {
                let (token, trace) = (Jws::parse(token)?, &mut Trace::off());
                let identity = gate
                    .directory
                    .identify_signed(token, TokenUse::Access, Expiry::Waived, now, trace)
                    .await?;
                let caller = Caller::of_token(identity, CacheWeights::of(&gate.config));
                gate.check_place(&caller, place)?;
                Ok(Arc::new(caller))
            }
            outcome => outcome,
        }
    }

    /// Whether the refusal says no more than that the credential's time is over. A provider calls an
    /// opaque token inactive then, and the store forgets a login.
    fn has_only_run_out(&self, before: &Caller, refusal: &Refusal, phase: Phase) -> bool {
        let has_expired = clock::now() >= before.identity.lifetime().expires_at;
        let has_ended = matches!(refusal.code, Code::TokenExpired | Code::TokenRevoked);
        match self.token {
            Some(_) => has_expired && has_ended && before.identity.is_opaque(),
            None => {
                has_expired
                    && (refusal.code == Code::ProviderUnavailable
                        || (has_ended && phase == Phase::Transfer))
            }
        }
    }
}

impl Decided {
    fn new(
        gate: &Gate,
        route: &Route,
        caller: Option<Arc<Caller>>,
        login: Option<Arc<CachedLogin>>,
    ) -> Self {
        let too_old_from = caller.as_ref().map_or(clock::NEVER, |caller| {
            route.assurance.refuses_from(&caller.identity.profile().authentication)
        });
        Self {
            too_old_from,
            generation: gate.generation,
            caller,
            login,
            streams_end_at_expiry: gate.config.forwarding(route).end_streams_at_expiry,
            outlives_credential_as: None,
        }
    }
}
