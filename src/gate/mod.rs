//! The one pipeline: route, credential, tenant, verify, identity, revoked?, policy, permit.

mod batch;
mod cache;
mod caller;
mod credential;
mod issuance;
mod logins;
mod open_request;
mod revocation;
mod site;

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method};
use url::Url;

pub use caller::Caller;
pub use credential::{Presented, bearer_token, lacks_bearer_token};
pub use issuance::{ExchangeError, ExchangeRequest, Live};
pub use logins::LiveLogin;
pub use open_request::{OpenRequest, Phase};
pub use revocation::{Owners, Revocable};

use self::cache::TokenCache;
use self::caller::Sizing;
use self::logins::Logins;
use crate::clock::UnixTime;
use crate::config::{Config, Credential, Upstream};
use crate::counter::Counter;
use crate::encoding::{Digest, bearer, sha256};
use crate::grant::Ledger;
use crate::login::Sessions;
use crate::mint::Minter;
use crate::policy::{Allow, Permit, Question, Route, Unrouted};
use crate::refusal::{Code, Refusal};
use crate::tenant::keys::KeyArchive;
use crate::tenant::{Directory, TenantFilter};
use crate::trace::Trace;

/// One version of the settings at work. A reload makes a new one, with nothing cached.
pub struct Gate {
    pub config: Config,
    pub directory: Directory,
    pub ledger: Ledger,
    pub logins: Logins,
    pub public_url: Url,
    /// Hits and misses.
    pub cache_counts: Arc<[Counter; 2]>,
    callers: TokenCache<Caller>,
    /// Counts the reloads before this one.
    generation: u64,
}

/// A request as the gate sees it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a Method,
    /// In lower case, without a port.
    pub host: &'a str,
    /// Normalised.
    pub path: &'a str,
    pub ip: IpAddr,
    /// The trusted proxies that `ip` and `host` were learnt from.
    pub proxies: &'a [IpAddr],
    pub headers: &'a HeaderMap,
}

pub struct Admission<'g> {
    pub permit: Permit<'g>,
    pub upstream: &'g Upstream,
    /// `None` if the permit is anonymous.
    pub caller: Option<Arc<Caller>>,
    pub login: Option<Arc<LiveLogin>>,
    /// For deciding again while the request goes on.
    pub open: Arc<OpenRequest>,
    /// The provider's token, if the upstream is to get it.
    original: Option<HeaderValue>,
}

/// A refusal, with as much as was known when it was made.
pub struct Denial<'g> {
    pub refusal: Refusal,
    pub route: Option<&'g Route>,
    pub caller: Option<Arc<Caller>>,
    pub allowed_methods: Vec<Method>,
}

impl Gate {
    pub fn new(config: Config, ledger: Ledger, public_url: Url) -> Self {
        Self::build(config, Sessions::new(ledger.clone()), ledger, public_url, None)
    }

    /// Keeps the key sets that are still in use, and nothing that was decided.
    pub fn with_settings(&self, config: Config) -> Self {
        Self::build(
            config,
            self.logins.sessions.clone(),
            self.ledger.clone(),
            self.public_url.clone(),
            Some(self),
        )
    }

    fn build(
        config: Config,
        sessions: Sessions,
        ledger: Ledger,
        public_url: Url,
        previous: Option<&Self>,
    ) -> Self {
        let archive: Arc<dyn KeyArchive> = Arc::new(ledger.records.clone());
        let directory =
            Directory::new(&config.tenants, Some(&archive), previous.map(|gate| &gate.directory));
        Self {
            logins: Logins::new(&config, &directory, sessions, public_url.scheme() == "https"),
            cache_counts: previous.map(|gate| gate.cache_counts.clone()).unwrap_or_default(),
            callers: TokenCache::new(config.cache_bytes),
            generation: previous.map_or(0, |gate| gate.generation + 1),
            config,
            directory,
            ledger,
            public_url,
        }
    }

    pub async fn admit(
        &self,
        request: Request<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Admission<'_>, Denial<'_>> {
        let route = self.config.route_table.find(request.method, request.host, request.path)?;
        trace.note("route", || format!("{} ({})", route.name, route.pattern.written));
        let deny = |refusal, caller| Denial {
            refusal,
            route: Some(route),
            caller,
            allowed_methods: Vec::new(),
        };

        let found = match self.authenticate(request, &route.tenants, now, trace).await {
            Ok(found) => Some(found),
            Err(refusal)
                if matches!(route.allow, Allow::Anyone) && refusal.code != Code::RequestInvalid =>
            {
                trace.note("identity", || format!("anonymous: {}", refusal.detail));
                None
            }
            Err(refusal) => return Err(deny(refusal, None)),
        };
        let Request { method, host, path, ip, .. } = request;
        let question = Question { route, method, host, path, ip };
        let permit = match Permit::decide(
            question,
            found.as_ref().map(|found| found.caller.for_decision()),
            trace,
        ) {
            Ok(permit) => permit,
            Err(refusal) => return Err(deny(refusal, found.map(|found| found.caller))),
        };
        let upstream = self.config.upstream_of(route);
        let (caller, presented) = found
            .filter(|_| permit.identity().is_some())
            .map(|found| (found.caller, found.presented))
            .unzip();
        let open =
            Arc::new(OpenRequest::new(self, route, request, caller.clone(), presented.as_ref()));
        let wants_original = matches!(upstream.credential, Credential::Original);
        let (original, login) = match presented {
            Some(Presented::Token(token, _)) if wants_original => (bearer(token), None),
            Some(Presented::Login(login)) => (
                caller.as_ref().and_then(|caller| caller.access_token()).filter(|_| wants_original),
                Some(login),
            ),
            _ => (None, None),
        };
        Ok(Admission { permit, upstream, caller, login, open, original })
    }

    pub fn check_standing(&self, caller: &Caller, now: UnixTime) -> Result<(), Refusal> {
        self.refuse_if_revoked(caller.is_revoked(&self.ledger.revocations), now)
    }

    pub fn cached_tokens(&self) -> u64 {
        self.callers.count() as u64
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
        if let Some(caller) = self.known(&digest, tenants, now) {
            return Ok(caller);
        }
        batch::gather().await;
        // A page's requests come together, and the first of them has done the work by now.
        if let Some(caller) = self.known(&digest, tenants, now) {
            return Ok(caller);
        }
        self.cache_counts[1].increment();
        // Boxed, so that the usual request does not carry the slow path's state around.
        let identity = Box::pin(self.directory.identify(token, tenants, now, trace)).await?;
        let caller = Arc::new(Caller::of_token(identity, Sizing::of(&self.config)));
        self.callers.insert(digest, caller.clone());
        Ok(caller)
    }

    fn known(&self, digest: &Digest, tenants: &TenantFilter, now: UnixTime) -> Option<Arc<Caller>> {
        let caller = self.callers.get(digest)?;
        if !caller.identity.still_holds(now) {
            self.callers.remove(digest);
            return None;
        }
        Some(caller)
            .filter(|caller| self.would_ask_same_tenant(caller, tenants))
            .inspect(|_| self.cache_counts[0].increment())
    }

    fn refuse_if_revoked(&self, is_revoked: bool, now: UnixTime) -> Result<(), Refusal> {
        if is_revoked {
            return Err(Code::TokenRevoked.because("the token was revoked"));
        }
        if !self.ledger.revocations.are_current(now) {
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

impl Admission<'_> {
    /// The `Authorization` that the upstream gets, if any.
    pub async fn credential(
        &self,
        minter: &Minter,
        now: UnixTime,
    ) -> Result<Option<HeaderValue>, Refusal> {
        let upstream = self.upstream;
        match (&upstream.credential, &self.caller) {
            (Credential::Internal, Some(caller)) => {
                if let Some(minted) = minter.reusable(&caller.minted, upstream.index, now) {
                    return Ok(Some(minted));
                }
                batch::gather().await;
                let minted = minter.authorization(
                    &self.permit,
                    (&caller.lineage, &caller.minted),
                    (upstream.index, &upstream.audience),
                    now,
                );
                batch::gather().await;
                minted
            }
            (Credential::ClientCredentials(token), _) => {
                Box::pin(token.authorization()).await.map(Some).map_err(|_| {
                    Code::ProviderUnavailable
                        .because("the gateway cannot get its own token for the backend")
                })
            }
            _ => Ok(self.original.clone()),
        }
    }
}

impl From<Unrouted> for Denial<'_> {
    fn from(Unrouted { refusal, allowed_methods }: Unrouted) -> Self {
        Self { refusal, route: None, caller: None, allowed_methods }
    }
}

impl From<Refusal> for Denial<'_> {
    fn from(refusal: Refusal) -> Self {
        Unrouted::from(refusal).into()
    }
}
