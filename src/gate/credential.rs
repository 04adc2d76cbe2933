//! Finds the credential in a request, and who it belongs to.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use super::token_place::TokenPlace;
use super::{CachedLogin, Caller, Gate, Request, token_from};
use crate::base::clock::UnixTime;
use crate::base::encoding::bearer;
use crate::base::limits;
use crate::config::TokenFrom;
use crate::login::cookies;
use crate::policy::Route;
use crate::refusal::bearer::{
    bearer_token, checked_token, dpop_token, single_header, without_scheme,
};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::TenantFilter;

/// A caller who is verified and not revoked, with the credential that they presented.
pub struct Authenticated<'h> {
    pub caller: Arc<Caller>,
    pub credential: Credential<'h>,
}

/// What a request presents to say who is calling. A new kind is a variant here, which
/// `Gate::authenticate` finds and `OpenRequest::identify_again` checks again.
pub enum Credential<'h> {
    Token(Cow<'h, str>, TokenPlace),
    Login(Arc<CachedLogin>),
}

impl Authenticated<'_> {
    /// The provider's own token, as an `Authorization` value.
    pub(super) fn providers_token(&self) -> Option<HeaderValue> {
        match &self.credential {
            Credential::Token(token, _) => bearer(token),
            Credential::Login(_) => self.caller.access_token(),
        }
    }
}

impl Gate {
    /// `Authorization` counts first, then the rest of the route's `token_from`, a tenant's own header,
    /// a login, and a tenant's own cookie.
    pub async fn authenticate<'h>(
        &self,
        request: Request<'h>,
        from: TokenFrom,
        tenants: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Authenticated<'h>, Refusal> {
        let bearer = if from.bearer {
            bearer_token(request.headers)
        } else {
            Err(Code::TokenMissing.because("the request has no credential; on this route `Authorization` is the application's own"))
        };
        let token = match bearer {
            Ok(token) => token,
            Err(missing) if missing.code == Code::TokenMissing => {
                return Box::pin(
                    self.authenticate_without_bearer(request, from, tenants, now, missing, trace),
                )
                .await;
            }
            Err(refusal) => return Err(refusal),
        };
        let caller = self
            .identify(token, tenants, now, trace)
            .await
            .and_then(|caller| {
                self.check_binding_fits(&caller, &TokenPlace::Authorization)?;
                self.if_held_and_not_revoked(caller, token, request, now, trace)
            })
            .map_err(|refusal| self.judged_bearer(refusal, request.headers, tenants))?;
        Ok(Authenticated {
            caller,
            credential: Credential::Token(token.into(), TokenPlace::Authorization),
        })
    }

    /// The caller of each token that the request could be let in by. With a bearer token, that is
    /// the only one.
    pub async fn identify_presented_tokens(
        &self,
        request: Request<'_>,
        tenants: &TenantFilter,
        now: UnixTime,
    ) -> Vec<Result<Arc<Caller>, Refusal>> {
        let Request { method, host, headers, .. } = request;
        let in_dpop = self.dpop_token(headers);
        let tokens = match bearer_token(headers) {
            Err(missing) if missing.code == Code::TokenMissing && in_dpop.is_some() => {
                Vec::from_iter(in_dpop)
            }
            Err(missing) if missing.code == Code::TokenMissing => {
                let cookies =
                    self.cookie_tokens(headers, tenants).take(limits::LOGIN_COOKIES_TRIED);
                let cookies = cookies.map(|found| {
                    self.check_same_origin(method, host, headers)?;
                    found
                });
                self.header_tokens(headers, tenants).chain(cookies).collect()
            }
            bearer => vec![bearer.map(|token| (token, TokenPlace::Authorization))],
        };
        let mut callers = Vec::new();
        for found in tokens {
            let identify = async {
                let (token, place) = found?;
                let caller =
                    self.identify_at(token, &place, tenants, now, &mut Trace::off()).await?;
                self.if_held_and_not_revoked(caller, token, request, now, &mut Trace::off())
            };
            callers.push(identify.await);
        }
        callers
    }

    /// Whether a browser's request has a token that would count before any login that it made.
    pub fn has_token_before_login(&self, headers: &HeaderMap, route: &Route) -> bool {
        let takes_password = self.config.forwarding(route).tokens.from.basic;
        takes_password && !matches!(token_from::basic_password(headers), Ok(None))
            || self.header_tokens(headers, &route.tenants).next().is_some()
    }

    /// Whether a proxy in front, such as Cloudflare Access, has put its own token on the request.
    pub fn has_header_token(&self, headers: &HeaderMap) -> bool {
        self.header_tokens(headers, &TenantFilter::default()).next().is_some()
    }

    /// Whether the request has a cookie that a logout would end.
    pub fn has_cookie_credential(&self, headers: &HeaderMap, tenants: &TenantFilter) -> bool {
        !self.logins.presented(headers, tenants, 1).is_empty()
            || self.cookie_tokens(headers, tenants).next().is_some()
    }

    /// Who the browser is logged in as, to tell them so. It refreshes nothing, and opens nothing.
    pub async fn last_known_login(
        &self,
        headers: &HeaderMap,
        tenants: &TenantFilter,
    ) -> Option<Arc<Caller>> {
        for (party, cookie) in self.logins.presented(headers, tenants, limits::LOGIN_COOKIES_TRIED)
        {
            let Ok(login) = self.logins.find(party, cookie).await else { continue };
            let caller = login.last_caller();
            if !caller.is_revoked(&self.registry.revocations) && !login.has_run_out() {
                return Some(caller);
            }
        }
        None
    }

    async fn authenticate_without_bearer<'h>(
        &self,
        request: Request<'h>,
        from: TokenFrom,
        tenants: &TenantFilter,
        now: UnixTime,
        mut refusal: Refusal,
        trace: &mut Trace,
    ) -> Result<Authenticated<'h>, Refusal> {
        let Request { method, host, headers, .. } = request;
        if let Some((token, place)) =
            self.dpop_token(headers).filter(|_| from.bearer).transpose()?
        {
            return self.by_token(token.into(), place, request, tenants, now, trace).await;
        }
        if let Some((token, place)) = self.route_token(request, from)? {
            return self.by_token(token, place, request, tenants, now, trace).await;
        }
        let in_header = self.header_tokens(headers, tenants).next();
        if let Some((token, place)) = in_header.transpose()? {
            return self.by_token(token.into(), place, request, tenants, now, trace).await;
        }
        for (party, cookie) in self.logins.presented(headers, tenants, limits::LOGIN_COOKIES_TRIED)
        {
            self.check_same_origin(method, host, headers)?;
            match self.authenticate_login(self.logins.find(party, cookie).await, now, trace).await {
                Err(ended) if ended.blames_credential() => {
                    refusal = judged(ended, "the login cookie").owned_by(party.name(), None)
                }
                outcome => return outcome.map_err(|failed| failed.owned_by(party.name(), None)),
            }
        }
        let in_cookie = self.cookie_tokens(headers, tenants).next();
        if let Some(found) = in_cookie {
            self.check_same_origin(method, host, headers)?;
            let (token, place) = found?;
            return self.by_token(token.into(), place, request, tenants, now, trace).await;
        }
        Err(naming_token_from(refusal, request, from))
    }

    /// The token in one of the places of the route's `token_from`.
    fn route_token<'h>(
        &self,
        request: Request<'h>,
        from: TokenFrom,
    ) -> Result<Option<(Cow<'h, str>, TokenPlace)>, Refusal> {
        let Request { method, host, headers, query, .. } = request;
        if from.basic
            && let Some(token) = token_from::basic_password(headers)?
        {
            // A browser sends a password that it remembers as it sends a cookie. git says nothing of an origin.
            if is_from_browser(headers) {
                self.check_same_origin(method, host, headers)?;
            }
            return Ok(Some((token.into(), TokenPlace::Basic)));
        }
        if from.query
            && let Some(token) = token_from::in_query(query.unwrap_or_default())?
        {
            return Ok(Some((token.into(), TokenPlace::Query)));
        }
        if from.subprotocol
            && let Some(token) = token_from::in_subprotocols(headers)?
        {
            return Ok(Some((token.into(), TokenPlace::Subprotocol)));
        }
        Ok(None)
    }

    async fn by_token<'h>(
        &self,
        token: Cow<'h, str>,
        place: TokenPlace,
        request: Request<'_>,
        tenants: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Authenticated<'h>, Refusal> {
        let caller = self
            .identify_at(&token, &place, tenants, now, trace)
            .await
            .and_then(|caller| self.if_held_and_not_revoked(caller, &token, request, now, trace))
            .map_err(|refusal| judged(refusal, &place))?;
        Ok(Authenticated { caller, credential: Credential::Token(token, place) })
    }

    /// Where no tenant takes DPoP, that scheme is as foreign as any other.
    fn dpop_token<'h>(
        &self,
        headers: &'h HeaderMap,
    ) -> Option<Result<(&'h str, TokenPlace), Refusal>> {
        let token = dpop_token(headers).filter(|_| self.config.takes_dpop)?;
        Some(checked_token(token).map(|token| (token, TokenPlace::Dpop)))
    }

    fn if_held_and_not_revoked(
        &self,
        caller: Arc<Caller>,
        token: &str,
        request: Request<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Arc<Caller>, Refusal> {
        let caller = self.unless_revoked(caller, now, trace)?;
        self.check_possession(&caller, token, request, now, trace)
            .map_err(|refusal| caller.owning(refusal))?;
        Ok(caller)
    }

    fn unless_revoked(
        &self,
        caller: Arc<Caller>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Arc<Caller>, Refusal> {
        trace.note("identity", || caller.describe());
        if trace.is_on() {
            caller.note_how_it_is_revoked(trace);
        }
        self.check_not_revoked(&caller, now).inspect_err(|refusal| {
            trace.note("revoked", || {
                if refusal.is_server_error() { "not known" } else { "yes" }.into()
            });
        })?;
        trace.note("revoked", || "no".into());
        Ok(caller)
    }

    /// Beside another credential, a bearer token that is no tenant's is most likely the application's.
    fn judged_bearer(
        &self,
        refusal: Refusal,
        headers: &HeaderMap,
        tenants: &TenantFilter,
    ) -> Refusal {
        let has_another = self.header_tokens(headers, tenants).next().is_some()
            || self.has_cookie_credential(headers, tenants);
        if has_another {
            judged(
                refusal,
                "the `Authorization` header, which `own_authorization` leaves to the application",
            )
        } else {
            judged(refusal, TokenPlace::Authorization)
        }
    }

    fn header_tokens<'h>(
        &self,
        headers: &'h HeaderMap,
        tenants: &TenantFilter,
    ) -> impl Iterator<Item = Result<(&'h str, TokenPlace), Refusal>> {
        let places = self
            .config
            .token_places
            .headers
            .iter()
            .filter(|(_, tables)| tenants.admits_any_of(tables));
        places.filter_map(|(name, _)| {
            let value = single_header(headers, name).transpose()?;
            let token =
                value.and_then(|value| checked_token(without_scheme(value).unwrap_or(value)));
            Some(token.map(|token| (token, TokenPlace::Header(name.clone()))))
        })
    }

    fn cookie_tokens<'h>(
        &self,
        headers: &'h HeaderMap,
        tenants: &TenantFilter,
    ) -> impl Iterator<Item = Result<(&'h str, TokenPlace), Refusal>> {
        let places = &self.config.token_places.cookies;
        cookies::all(headers)
            .filter(|(name, _)| {
                places.get(*name).is_some_and(|tables| tenants.admits_any_of(tables))
            })
            .map(|(name, value)| {
                Ok((checked_token(value.as_bytes())?, TokenPlace::Cookie(name.into())))
            })
    }

    async fn authenticate_login<'h>(
        &self,
        login: Result<Arc<CachedLogin>, Refusal>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Authenticated<'h>, Refusal> {
        let login = login?;
        // Before `caller`, which would start a refresh for a login that is revoked.
        self.check_not_revoked(&login.last_caller(), now)?;
        let caller = self.unless_revoked(login.caller(now).await?, now, trace)?;
        Ok(Authenticated { caller, credential: Credential::Login(login) })
    }

    /// Whose token it is, revoked or not, if it may stand in that place.
    pub(super) async fn identify_at(
        &self,
        token: &str,
        place: &TokenPlace,
        tenants: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Arc<Caller>, Refusal> {
        let tenants_there = self.tenants_allowed_at(place);
        let caller =
            self.identify(token, tenants_there.as_ref().unwrap_or(tenants), now, trace).await?;
        self.check_place(&caller, place)?;
        Ok(caller)
    }

    pub(super) fn check_place(&self, caller: &Caller, place: &TokenPlace) -> Result<(), Refusal> {
        if self
            .tenants_allowed_at(place)
            .is_some_and(|tenants_there| !tenants_there.admits(&caller.identity.profile().tenant))
        {
            return Err(Code::IssuerUnknown
                .because("this issuer's tokens are taken in `Authorization` only"));
        }
        self.check_binding_fits(caller, place)
    }

    /// The tenants whose tokens may stand in a header or cookie of their own.
    fn tenants_allowed_at(&self, place: &TokenPlace) -> Option<TenantFilter> {
        let places = &self.config.token_places;
        let tables = match place {
            TokenPlace::Authorization
            | TokenPlace::Dpop
            | TokenPlace::Basic
            | TokenPlace::Query
            | TokenPlace::Subprotocol => return None,
            TokenPlace::Header(name) => {
                places.headers.iter().find(|(known, _)| known == name).map(|(_, tables)| tables)
            }
            TokenPlace::Cookie(name) => places.cookies.get(&**name),
        };
        Some(TenantFilter::only(
            tables.into_iter().flatten().map(|table| table.name.clone()).collect(),
        ))
    }
}

/// A request may carry several credentials, so a refusal says which it is about.
fn judged(mut refusal: Refusal, credential: impl fmt::Display) -> Refusal {
    if refusal.blames_credential() {
        refusal.detail = format!("{} (judged: {credential})", refusal.detail).into();
    }
    refusal
}

/// For a request whose token stands where its route does not look.
fn naming_token_from(refusal: Refusal, request: Request<'_>, from: TokenFrom) -> Refusal {
    let Request { headers, query, .. } = request;
    let place = if refusal.code != Code::TokenMissing {
        return refusal;
    } else if from.bearer && matches!(token_from::basic_password(headers), Ok(Some(_))) {
        "basic"
    } else if matches!(token_from::in_query(query.unwrap_or_default()), Ok(Some(_))) {
        "query"
    } else if matches!(token_from::in_subprotocols(headers), Ok(Some(_))) {
        "subprotocol"
    } else {
        return with_places_taken(refusal, from);
    };
    let detail = &refusal.detail;
    refusal.code.because(format!("{detail}; with `{place}` in its `token_from`, a route takes a token where this request has one"))
}

fn with_places_taken(mut refusal: Refusal, from: TokenFrom) -> Refusal {
    for place in [TokenPlace::Basic, TokenPlace::Query, TokenPlace::Subprotocol] {
        if place.is_among(from) {
            refusal.detail =
                format!("{}; the route takes a token in {place}", refusal.detail).into();
        }
    }
    refusal
}

fn is_from_browser(headers: &HeaderMap) -> bool {
    ["origin", "referer", "sec-fetch-site"].iter().any(|name| headers.contains_key(*name))
}
