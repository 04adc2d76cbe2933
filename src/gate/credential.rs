//! Finds the credential in a request, and who it belongs to.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::{CachedLogin, Caller, Gate, Request};
use crate::base::clock::UnixTime;
use crate::base::encoding::bearer;
use crate::base::limits;
use crate::login::cookies;
use crate::refusal::bearer::{bearer_token, checked_token, single_header, without_scheme};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{TenantFilter, TenantSettings};

/// A caller who is verified and not revoked, with the credential that they presented.
pub struct Authenticated<'h> {
    pub caller: Arc<Caller>,
    pub credential: Credential<'h>,
}

/// What a request presents to say who is calling. A new kind of credential is a new variant here.
pub enum Credential<'h> {
    Token(&'h str, TokenPlace),
    Login(Arc<CachedLogin>),
}

/// Where in a request a token stands.
#[derive(Clone)]
pub enum TokenPlace {
    Authorization,
    /// A tenant's `token_header` or `token_cookie`.
    Header(HeaderName),
    Cookie(Box<str>),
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
    /// `Authorization` counts first, then a tenant's own header, a login, and a tenant's own cookie.
    pub async fn authenticate<'h>(
        &self,
        request: Request<'h>,
        tenants: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Authenticated<'h>, Refusal> {
        let found = match bearer_token(request.headers) {
            Ok(token) => Authenticated {
                caller: self.identify(token, tenants, now, trace).await?,
                credential: Credential::Token(token, TokenPlace::Authorization),
            },
            Err(missing) if missing.code == Code::TokenMissing => {
                Box::pin(self.authenticate_without_bearer(request, tenants, now, missing)).await?
            }
            Err(refusal) => return Err(refusal),
        };
        trace.note("identity", || found.caller.describe());
        self.check_not_revoked(&found.caller, now)?;
        trace.note("revoked", || "no".into());
        Ok(found)
    }

    /// The caller of each token that the request could be let in by. With a bearer token, that is
    /// the only one.
    pub async fn tokens_presented(
        &self,
        request: Request<'_>,
        tenants: &TenantFilter,
        now: UnixTime,
    ) -> Vec<Result<Arc<Caller>, Refusal>> {
        let Request { method, host, headers, .. } = request;
        let tokens = match bearer_token(headers) {
            Err(missing) if missing.code == Code::TokenMissing => {
                let cookies =
                    self.cookie_tokens(headers, tenants).take(limits::LOGIN_COOKIES_TRIED);
                let cookies =
                    cookies.map(|found| self.check_same_origin(method, host, headers).and(found));
                self.header_tokens(headers, tenants).chain(cookies).collect()
            }
            bearer => vec![bearer.map(|token| (token, TokenPlace::Authorization))],
        };
        let mut callers = Vec::new();
        for found in tokens {
            let identify = async {
                let (token, place) = found?;
                let caller = self.identify_at(token, &place, tenants, now).await?;
                self.check_not_revoked(&caller, now).map(|()| caller)
            };
            callers.push(identify.await);
        }
        callers
    }

    async fn authenticate_without_bearer<'h>(
        &self,
        request: Request<'h>,
        tenants: &TenantFilter,
        now: UnixTime,
        mut refusal: Refusal,
    ) -> Result<Authenticated<'h>, Refusal> {
        let Request { method, host, headers, .. } = request;
        let by_token = async |(token, place): (&'h str, TokenPlace)| {
            let caller = self.identify_at(token, &place, tenants, now).await?;
            Ok(Authenticated { caller, credential: Credential::Token(token, place) })
        };
        let in_header = self.header_tokens(headers, tenants).next();
        if let Some(found) = in_header {
            return by_token(found?).await;
        }
        for (party, cookie) in self.logins.presented(headers, tenants, limits::LOGIN_COOKIES_TRIED)
        {
            self.check_same_origin(method, host, headers)?;
            match self.resume(self.logins.find(party, cookie).await, now).await {
                Err(ended) if ended.blames_credential() => refusal = ended,
                outcome => return outcome,
            }
        }
        let in_cookie = self.cookie_tokens(headers, tenants).next();
        if let Some(found) = in_cookie {
            self.check_same_origin(method, host, headers)?;
            return by_token(found?).await;
        }
        Err(refusal)
    }

    fn header_tokens<'h>(
        &self,
        headers: &'h HeaderMap,
        tenants: &TenantFilter,
    ) -> impl Iterator<Item = Result<(&'h str, TokenPlace), Refusal>> {
        let places =
            self.config.token_places.headers.iter().filter(|(_, tables)| counts(tables, tenants));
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
            .filter(|(name, _)| places.get(*name).is_some_and(|tables| counts(tables, tenants)))
            .map(|(name, value)| {
                Ok((checked_token(value.as_bytes())?, TokenPlace::Cookie(name.into())))
            })
    }

    async fn resume<'h>(
        &self,
        login: Result<Arc<CachedLogin>, Refusal>,
        now: UnixTime,
    ) -> Result<Authenticated<'h>, Refusal> {
        let login = login?;
        // Before `caller`, which would start a refresh for a login that is revoked.
        self.check_not_revoked(&login.last_caller(), now)?;
        Ok(Authenticated { caller: login.caller(now).await?, credential: Credential::Login(login) })
    }

    /// Whose token it is, revoked or not, if it may stand in that place.
    pub(super) async fn identify_at(
        &self,
        token: &str,
        place: &TokenPlace,
        tenants: &TenantFilter,
        now: UnixTime,
    ) -> Result<Arc<Caller>, Refusal> {
        let users = self.users_of(place);
        let caller =
            self.identify(token, users.as_ref().unwrap_or(tenants), now, &mut Trace::off()).await?;
        self.check_place(&caller, place).map(|()| caller)
    }

    pub(super) fn check_place(&self, caller: &Caller, place: &TokenPlace) -> Result<(), Refusal> {
        if self
            .users_of(place)
            .is_some_and(|users| !users.admits(&caller.identity.profile().tenant))
        {
            return Err(Code::IssuerUnknown
                .because("this issuer's tokens are taken in `Authorization` only"));
        }
        Ok(())
    }

    /// The tenants whose tokens may stand in a header or cookie of their own.
    fn users_of(&self, place: &TokenPlace) -> Option<TenantFilter> {
        let places = &self.config.token_places;
        let tables = match place {
            TokenPlace::Authorization => return None,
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

fn counts(tables: &[Arc<TenantSettings>], tenants: &TenantFilter) -> bool {
    tables.iter().any(|table| tenants.admits_some_of(table))
}
