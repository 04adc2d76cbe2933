//! The one pipeline: route, credential, tenant, verify, identity, revoked?, policy, permit.

mod admission;
mod authorise;
mod batch;
mod caller;
pub mod client_certificate;
mod counting;
mod credential;
mod exchange;
mod kept_token;
mod login_cache;
pub mod method_override;
mod open_request;
pub mod own_paths;
mod possession;
mod refused_tokens;
mod revocation;
mod seen_proofs;
mod signal_polling;
mod signals;
mod site;
mod token_cache;
mod token_evidence;
pub mod token_from;
mod token_place;
mod webdav;

pub use admission::{Admission, Denial};
pub use caller::Caller;
pub use exchange::{ActiveToken, ExchangeError, ExchangeRequest};
pub use login_cache::CachedLogin;
pub use open_request::{OpenRequest, Phase};
pub use possession::Arrival;
pub use revocation::{Owners, Revocable};
pub use signals::{SignalCounts, delivery_error};

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, Method};
use url::Url;

use self::authorise::Presented;
use self::caller::CacheWeights;
use self::credential::{Authenticated, Credential};
use self::login_cache::LoginCache;
use self::refused_tokens::RefusedTokens;
use self::seen_proofs::SeenProofs;
use self::token_cache::TokenCache;
use self::token_place::TokenPlace;
use crate::base::clock::UnixTime;
use crate::base::encoding::{Digest, sha256};
use crate::base::limits;
use crate::config::{Config, UpstreamCredential};
use crate::grant::GrantRegistry;
use crate::grant::store::Location;
use crate::login::LoginService;
use crate::policy::{Allow, Permit, Route};
use crate::rate::{Allowance, Guesses, RateLimits};
use crate::refusal::challenge::Demand;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::sync::counter::Counter;
use crate::tenant::keys::KeyArchive;
use crate::tenant::{TenantDirectory, TenantFilter};

/// One version of the settings at work. A reload makes a new one, with nothing cached.
pub struct Gate {
    pub config: Arc<Config>,
    pub directory: Arc<TenantDirectory>,
    pub registry: GrantRegistry,
    pub logins: LoginCache,
    pub public_url: Url,
    pub cache_counts: Arc<CacheCounts>,
    pub signal_counts: Arc<SignalCounts>,
    pub seen_proofs: Arc<SeenProofs>,
    pub rate_limits: RateLimits,
    pub guesses: Arc<Guesses>,
    callers: TokenCache<Caller>,
    refused_tokens: RefusedTokens,
    /// Counts the reloads before this one.
    generation: u64,
    /// Its requests are made up, so they are no events.
    is_dry_run: bool,
}

/// How often a token was found in the cache, and how often it had to be verified.
#[derive(Default)]
pub struct CacheCounts {
    pub hits: Counter,
    pub misses: Counter,
    /// It was known to be no good.
    pub refused: Counter,
}

/// A request as the gate sees it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    /// In lower case, without a port.
    pub host: &'a str,
    /// As the backend gets it.
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub ip: IpAddr,
    /// The trusted proxies that `ip` and `host` were learnt from.
    pub proxies: &'a [IpAddr],
    pub headers: &'a HeaderMap,
    pub arrival: Arrival<'a>,
    /// The gateway sends it a second time, so rate limits have counted it.
    pub is_resent: bool,
}

impl Gate {
    pub fn new(config: Config, registry: GrantRegistry, public_url: Url) -> Self {
        Self::build(config, LoginService::new(registry.clone()), registry, public_url, None)
    }

    /// Keeps the key sets that are still in use, and nothing that was decided.
    pub fn with_settings(&self, config: Config) -> Self {
        Self::build(
            config,
            self.logins.service.clone(),
            self.registry.clone(),
            self.public_url.clone(),
            Some(self),
        )
    }

    /// The same settings, keys and revocations, with caches of its own. It looks at the rate limits, and counts nothing.
    pub fn for_dry_run(&self) -> Self {
        let is_https = self.public_url.scheme() == "https";
        Self {
            config: self.config.clone(),
            directory: self.directory.clone(),
            registry: self.registry.clone(),
            logins: LoginCache::new(
                &self.config,
                &self.directory,
                self.logins.service.clone(),
                is_https,
            ),
            public_url: self.public_url.clone(),
            cache_counts: Arc::default(),
            signal_counts: Arc::default(),
            seen_proofs: Arc::new(SeenProofs::new(limits::REMEMBERED_PROOFS)),
            rate_limits: self.rate_limits.for_dry_run(),
            guesses: self.guesses.clone(),
            callers: TokenCache::new(0),
            refused_tokens: RefusedTokens::new(),
            generation: self.generation,
            is_dry_run: true,
        }
    }

    fn build(
        config: Config,
        service: LoginService,
        registry: GrantRegistry,
        public_url: Url,
        previous: Option<&Self>,
    ) -> Self {
        let archive: Arc<dyn KeyArchive> = Arc::new(registry.records.clone());
        let directory = TenantDirectory::new(
            &config.tenants,
            Some(&archive),
            previous.map(|gate| &*gate.directory),
        );
        Self {
            logins: LoginCache::new(&config, &directory, service, public_url.scheme() == "https"),
            cache_counts: previous.map(|gate| gate.cache_counts.clone()).unwrap_or_default(),
            signal_counts: previous.map(|gate| gate.signal_counts.clone()).unwrap_or_default(),
            seen_proofs: previous.map_or_else(
                || Arc::new(SeenProofs::new(limits::REMEMBERED_PROOFS)),
                |gate| gate.seen_proofs.clone(),
            ),
            rate_limits: RateLimits::new(
                &config.rate_limits,
                matches!(config.store.location, Location::Redis(_)),
                previous.map(|gate| &gate.rate_limits),
            ),
            guesses: previous.map(|gate| gate.guesses.clone()).unwrap_or_default(),
            refused_tokens: RefusedTokens::new(),
            callers: TokenCache::new(config.cache_bytes),
            generation: previous.map_or(0, |gate| gate.generation + 1),
            is_dry_run: false,
            config: Arc::new(config),
            directory: Arc::new(directory),
            registry,
            public_url,
        }
    }

    pub async fn admit(
        &self,
        request: Request<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Admission<'_>, Denial<'_>> {
        let routed = self.route(request.method, request.host, request.path)?;
        let route = &**routed.route;
        trace.note("route", || format!("{} ({})", route.name, route.pattern.written));

        let method_override = method_override::of(request.headers)
            .map_err(|refusal| Denial::on(route, refusal, None))?;
        let other_method = method_override.as_ref();
        let of_address = self.count_address(route, request, other_method, trace)?;

        // A cookie must pass the checks of whichever method is the stricter.
        let unsafe_override = method_override.as_ref().filter(|method| !method.is_safe());
        let strictest = Request { method: unsafe_override.unwrap_or(request.method), ..request };
        let from = self.config.forwarding(route).tokens.from;
        let mut authenticated =
            match self.authenticate(strictest, from, &route.tenants, now, trace).await {
                Ok(authenticated) => Some(authenticated),
                Err(refusal) => {
                    go_on_as_anonymous(route, refusal, None, trace)?;
                    None
                }
            };
        if let Some(known) = &authenticated
            && let Err(refusal) = self.check_route_takes(route, presented(known, now), trace)
        {
            go_on_as_anonymous(
                route,
                refusal,
                authenticated.take().map(|known| known.caller),
                trace,
            )?;
        }

        let presented = authenticated.as_ref().map(|known| presented(known, now));
        let decision = self
            .authorise(&routed, other_method, request.ip, presented, trace)
            .and_then(|permit| {
                self.authorise_destination(&routed, other_method, request, presented, trace)?;
                Ok(permit)
            });
        let permit = match decision {
            Ok(permit) => permit,
            Err(refusal) => {
                return Err(Denial::on(route, refusal, authenticated.map(|known| known.caller)));
            }
        };
        if permit.identity().is_none() {
            authenticated = None;
        }
        let mut admission =
            self.admission(permit, request, method_override.clone(), authenticated, now);
        let of_caller = self.count_caller(&admission, request, other_method, trace)?;
        admission.allowance = Allowance::tighter(of_address, of_caller);
        Ok(admission)
    }

    pub fn check_not_revoked(&self, caller: &Caller, now: UnixTime) -> Result<(), Refusal> {
        let is_revoked = caller.is_revoked(&self.registry.revocations);
        if is_revoked
            && let Some(logged_in_at) = caller.identity.profile().authentication.time
            && self.registry.revocations.latest_for(&caller.lineage) >= Some(logged_in_at)
            && let Some(max_age) =
                self.registry.max_age_after_revocation(&caller.identity, &caller.lineage, now)
        {
            let refusal = Code::TokenRevoked.because(
                "the token stems from a login that was revoked; the user must log in again",
            );
            let demand = Demand::Login { acr_values: Vec::new(), max_age: Some(max_age) };
            return Err(caller.owning(refusal.demanding(demand)));
        }
        self.refuse_if_revoked(is_revoked, now).map_err(|refusal| caller.owning(refusal))
    }

    pub fn cached_tokens(&self) -> u64 {
        self.callers.count() as u64
    }

    fn admission<'g>(
        &'g self,
        permit: Permit<'g>,
        request: Request<'_>,
        method_override: Option<Method>,
        authenticated: Option<Authenticated<'_>>,
        now: UnixTime,
    ) -> Admission<'g> {
        let upstream = self.config.upstream_of(permit.route());
        let open = Arc::new(OpenRequest::new(
            self,
            permit.route(),
            request,
            method_override,
            authenticated.as_ref(),
            now,
        ));
        let mut admission = Admission {
            permit,
            upstream,
            caller: None,
            login: None,
            open,
            original: None,
            used_dpop: false,
            allowance: None,
        };
        let Some(authenticated) = authenticated else { return admission };
        if matches!(upstream.credential, UpstreamCredential::Original) {
            admission.original = authenticated.providers_token();
        }
        admission.used_dpop =
            matches!(authenticated.credential, Credential::Token(_, TokenPlace::Dpop));
        if let Credential::Login(login) = authenticated.credential {
            admission.login = Some(login);
        }
        admission.caller = Some(authenticated.caller);
        admission
    }

    /// Whose token it is, revoked or not. An opaque one goes only to a tenant that `tenants` admits.
    async fn identify(
        &self,
        token: &str,
        tenants: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Arc<Caller>, Refusal> {
        let digest = sha256(token.as_bytes());
        if let Some(caller) = self.cached_caller(&digest, tenants, now) {
            return Ok(caller);
        }
        if let Some(refusal) = self.refused_tokens.get(&digest, now) {
            self.cache_counts.refused.increment();
            return Err(refusal);
        }
        batch::yield_to_ready_requests().await;
        // Another request may have verified this token during the yield.
        if let Some(caller) = self.cached_caller(&digest, tenants, now) {
            return Ok(caller);
        }
        self.cache_counts.misses.increment();
        // Boxed, so that the usual request does not carry the slow path's state around.
        let identity = Box::pin(self.directory.identify(token, tenants, now, trace))
            .await
            .map_err(|refusal| self.with_token_evidence(refusal, token))
            .inspect_err(|refusal| {
                self.refused_tokens.remember_if_final(digest, token, refusal, now)
            })?;
        let caller = Arc::new(Caller::of_token(identity, CacheWeights::of(&self.config)));
        self.callers.insert(digest, caller.clone());
        Ok(caller)
    }

    fn cached_caller(
        &self,
        digest: &Digest,
        tenants: &TenantFilter,
        now: UnixTime,
    ) -> Option<Arc<Caller>> {
        let caller = self.callers.get(digest)?;
        if !caller.identity.still_holds(now) {
            self.callers.remove(digest);
            return None;
        }
        if !self.would_ask_same_tenant(&caller, tenants) {
            return None;
        }
        self.cache_counts.hits.increment();
        Some(caller)
    }

    fn refuse_if_revoked(&self, is_revoked: bool, now: UnixTime) -> Result<(), Refusal> {
        if is_revoked {
            return Err(Code::TokenRevoked.because("the token was revoked"));
        }
        if !self.registry.revocations.are_current(now) {
            return Err(Code::StoreUnavailable
                .because("the store has been out of reach for too long to know what is revoked"));
        }
        Ok(())
    }

    fn would_ask_same_tenant(&self, caller: &Caller, tenants: &TenantFilter) -> bool {
        let name = &caller.identity.profile().tenant.name;
        !caller.identity.is_opaque()
            || self.directory.introspecting(tenants).is_ok_and(|only| only.tenant.name == *name)
    }
}

/// A malformed request is refused even where anyone is allowed, and so is one that only lacks a nonce.
fn go_on_as_anonymous<'g>(
    route: &'g Route,
    refusal: Refusal,
    caller: Option<Arc<Caller>>,
    trace: &mut Trace,
) -> Result<(), Denial<'g>> {
    let must_be_told =
        refusal.code == Code::RequestInvalid || matches!(refusal.demand(), Some(Demand::Nonce(_)));
    if must_be_told || !matches!(route.allow, Allow::Anyone) {
        return Err(Denial::on(route, refusal, caller));
    }
    trace.note("identity", || format!("anonymous: {}", refusal.detail));
    Ok(())
}

fn presented<'a>(authenticated: &'a Authenticated<'_>, at: UnixTime) -> Presented<'a> {
    let place = match &authenticated.credential {
        Credential::Token(_, place) => Some(place),
        Credential::Login(_) => None,
    };
    Presented { requester: authenticated.caller.as_requester(), place, at }
}
