//! Finds the credential in a request, and who it belongs to.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use super::{Caller, Gate, LiveLogin, Request};
use crate::clock::UnixTime;
use crate::limits;
use crate::login::cookies;
use crate::refusal::{Code, Refusal};
use crate::tenant::{TenantFilter, TenantSettings};
use crate::trace::Trace;

/// A caller in good standing, and what they presented.
pub struct Authenticated<'h> {
    pub caller: Arc<Caller>,
    pub presented: Presented<'h>,
}

pub enum Presented<'h> {
    Token(&'h str, TokenPlace),
    Login(Arc<LiveLogin>),
}

/// Where in a request a token stands.
#[derive(Clone)]
pub enum TokenPlace {
    Authorization,
    /// A tenant's `token_header` or `token_cookie`.
    Header(HeaderName),
    Cookie(Box<str>),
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
                presented: Presented::Token(token, TokenPlace::Authorization),
            },
            Err(missing) if missing.code == Code::TokenMissing => {
                Box::pin(self.look_elsewhere(request, tenants, now, missing)).await?
            }
            Err(refusal) => return Err(refusal),
        };
        trace.note("identity", || found.caller.describe());
        self.check_standing(&found.caller, now)?;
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
                self.check_standing(&caller, now).map(|()| caller)
            };
            callers.push(identify.await);
        }
        callers
    }

    async fn look_elsewhere<'h>(
        &self,
        request: Request<'h>,
        tenants: &TenantFilter,
        now: UnixTime,
        mut refusal: Refusal,
    ) -> Result<Authenticated<'h>, Refusal> {
        let Request { method, host, headers, .. } = request;
        let by_token = async |(token, place): (&'h str, TokenPlace)| {
            let caller = self.identify_at(token, &place, tenants, now).await?;
            Ok(Authenticated { caller, presented: Presented::Token(token, place) })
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
            let value = only(headers, name).transpose()?;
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
        login: Result<Arc<LiveLogin>, Refusal>,
        now: UnixTime,
    ) -> Result<Authenticated<'h>, Refusal> {
        let login = login?;
        // Before `caller`, which would start a refresh for a login that is revoked.
        self.check_standing(&login.last_caller(), now)?;
        Ok(Authenticated { caller: login.caller(now).await?, presented: Presented::Login(login) })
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

pub fn bearer_token(headers: &HeaderMap) -> Result<&str, Refusal> {
    let value = only(headers, &AUTHORIZATION)?
        .ok_or(Code::TokenMissing.because("the request has no bearer token"))?;
    checked_token(without_scheme(value).ok_or(
        Code::TokenMissing.because("the `Authorization` header does not start with `Bearer `"),
    )?)
}

/// Also true of another scheme's `Authorization`, such as a browser's Basic.
pub fn lacks_bearer_token(headers: &HeaderMap) -> bool {
    bearer_token(headers).is_err_and(|refusal| refusal.code == Code::TokenMissing)
}

pub fn checked_token(token: &[u8]) -> Result<&str, Refusal> {
    if token.len() > limits::TOKEN_BYTES {
        return Err(Code::TokenMalformed.because("the token is longer than 32 KiB"));
    }
    // Without an early exit, the compiler checks many bytes at a time.
    let is_printable =
        token.iter().fold(!token.is_empty(), |all, byte| all & byte.is_ascii_graphic());
    let token = std::str::from_utf8(token).ok().filter(|_| is_printable);
    token.ok_or(
        Code::TokenMalformed
            .because("the token is empty, or holds spaces or characters that no token has"),
    )
}

fn only<'h>(headers: &'h HeaderMap, name: &HeaderName) -> Result<Option<&'h [u8]>, Refusal> {
    let mut values = headers.get_all(name).iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first.map(http::HeaderValue::as_bytes)),
        _ => {
            Err(Code::RequestInvalid
                .because(format!("the request has more than one `{name}` header")))
        }
    }
}

fn without_scheme(value: &[u8]) -> Option<&[u8]> {
    let (scheme, token) =
        value.split_at(value.iter().position(|byte| *byte == b' ').unwrap_or(value.len()));
    scheme.eq_ignore_ascii_case(b"bearer").then(|| token.trim_ascii())
}
