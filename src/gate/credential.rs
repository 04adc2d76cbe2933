//! Finds the credential in a request, and who it belongs to.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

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
    Token(&'h str),
    Login(Arc<LiveLogin>),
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
                presented: Presented::Token(token),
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

    async fn look_elsewhere<'h>(
        &self,
        request: Request<'h>,
        tenants: &TenantFilter,
        now: UnixTime,
        mut refusal: Refusal,
    ) -> Result<Authenticated<'h>, Refusal> {
        let Request { method, host, headers, .. } = request;
        let places = &self.config.token_places;
        let counts = |tables: &&Vec<Arc<TenantSettings>>| {
            tables.iter().any(|table| tenants.admits_some_of(table))
        };
        for (name, tables) in places.headers.iter().filter(|(_, tables)| counts(&tables)) {
            if let Some(value) = only(headers, name)? {
                return self
                    .identify_placed(without_scheme(value).unwrap_or(value), tables, now)
                    .await;
            }
        }
        for (party, cookie) in self.logins.presented(headers, tenants, limits::LOGIN_COOKIES_TRIED)
        {
            self.check_same_origin(method, host, headers)?;
            match self.resume(self.logins.find(party, cookie).await, now).await {
                Err(ended) if ended.blames_credential() => refusal = ended,
                outcome => return outcome,
            }
        }
        if let Some((tables, value)) = cookies::all(headers)
            .find_map(|(name, value)| places.cookies.get(name).filter(counts).zip(Some(value)))
        {
            self.check_same_origin(method, host, headers)?;
            return self.identify_placed(value.as_bytes(), tables, now).await;
        }
        Err(refusal)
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

    /// For a token from a header or cookie that only `tables` use.
    async fn identify_placed<'h>(
        &self,
        token: &'h [u8],
        tables: &[Arc<TenantSettings>],
        now: UnixTime,
    ) -> Result<Authenticated<'h>, Refusal> {
        let token = checked_token(token)?;
        let theirs = TenantFilter::only(tables.iter().map(|table| table.name.clone()).collect());
        let caller = self.identify(token, &theirs, now, &mut Trace::off()).await?;
        if !theirs.admits(&caller.identity.profile().tenant) {
            return Err(Code::IssuerUnknown
                .because("this issuer's tokens are taken in `Authorization` only"));
        }
        Ok(Authenticated { caller, presented: Presented::Token(token) })
    }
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

fn only<'h>(headers: &'h HeaderMap, name: &http::HeaderName) -> Result<Option<&'h [u8]>, Refusal> {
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
