//! What clients ask of the gateway about a token: whether it is good, and another in exchange.

use std::sync::Arc;

use super::caller::CacheWeights;
use super::token_place::TokenPlace;
use super::{Caller, Gate};
use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::grant::{Grant, GrantKind};
use crate::mint::{Audience, InternalClaims, Minter};
use crate::policy::{Client, Delegation, DelegationRequest, NotDelegated};
use crate::refusal::bearer::checked_token;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Tenant, TenantFilter};
use crate::token::{Expiry, Jws, TokenUse};

/// A token that is valid and not revoked.
pub enum ActiveToken {
    Provider(Arc<Caller>),
    Internal(Box<InternalClaims>, Arc<Tenant>),
}

/// The parameters of a token exchange (RFC 8693).
pub struct ExchangeRequest<'a> {
    pub subject_token: &'a str,
    pub is_id_token: bool,
    pub audience: Option<&'a str>,
    pub scope: Option<&'a str>,
}

/// Why a token exchange was refused.
pub enum ExchangeError {
    Refused(Refusal),
    NotDelegated(NotDelegated),
}

impl Gate {
    pub async fn identify_active(
        &self,
        token: &str,
        tenants: &TenantFilter,
        now: UnixTime,
        minter: &Minter,
    ) -> Result<ActiveToken, Refusal> {
        let token = checked_token(token.as_bytes())?;
        let Some(claims) = minter.verify(token, now)? else {
            let caller = self.identify(token, tenants, now, &mut Trace::off()).await?;
            return self.as_active(caller, now);
        };
        self.refuse_if_revoked(self.registry.revocations.cover(&claims.lineage), now)?;
        let tenant = self
            .directory
            .tenant_named(&claims.tenant)
            .ok_or(Code::IssuerUnknown.because("the token's tenant is gone"))?;
        Ok(ActiveToken::Internal(Box::new(claims), tenant))
    }

    /// RFC 8693. Gives the new token and its claims.
    pub async fn exchange(
        &self,
        client: &Client,
        request: ExchangeRequest<'_>,
        now: UnixTime,
        minter: &Minter,
    ) -> Result<(String, InternalClaims), ExchangeError> {
        let source = if request.is_id_token {
            self.identify_id_token(request.subject_token, now).await?
        } else {
            self.identify_active(request.subject_token, &client.tenants, now, minter).await?
        };
        if let ActiveToken::Internal(claims, _) = &source {
            check_exchangeable(claims, client)?;
        }

        let ExchangeRequest { audience, scope, .. } = request;
        let asked = DelegationRequest {
            tenant: source.tenant(),
            held_scope: &source.scope(),
            audience,
            scope,
        };
        let delegation = Delegation::decide(client, asked)?;
        let (audience, issuer) = (self.audience_named(delegation.audience()), minter.as_issuer());
        let claims = match source {
            ActiveToken::Provider(caller) => InternalClaims::exchanged_for(
                &caller.identity,
                &caller.lineage,
                &delegation,
                issuer,
                &audience,
                now,
            ),
            ActiveToken::Internal(claims, _) => {
                claims.exchanged(&delegation, issuer.ttl, &audience, now)
            }
        };
        if claims.exp <= now {
            return Err(Code::TokenExpired.because("the token has expired").into());
        }
        self.registry.add_grant(&grant_of(&claims)).await?;
        Ok((minter.sign(&claims)?, claims))
    }

    async fn identify_id_token(&self, token: &str, now: UnixTime) -> Result<ActiveToken, Refusal> {
        let (token, trace) = (Jws::parse(checked_token(token.as_bytes())?)?, &mut Trace::off());
        let identity =
            self.directory.identify_signed(token, TokenUse::Id, Expiry::Counts, now, trace).await?;
        let caller = Arc::new(Caller::of_token(identity, CacheWeights::of(&self.config)));
        self.as_active(caller, now)
    }

    /// A client that hands a token in proves nothing about its holder, so it must be a plain bearer token.
    fn as_active(&self, caller: Arc<Caller>, now: UnixTime) -> Result<ActiveToken, Refusal> {
        if caller.identity.binding().is_some() {
            return Err(Code::ClaimInvalid
                .because("the token is bound to its holder (`cnf`), so no other can present it"));
        }
        self.check_binding_fits(&caller, &TokenPlace::Authorization)?;
        self.check_not_revoked(&caller, now)?;
        Ok(ActiveToken::Provider(caller))
    }

    /// With the claims that an upstream of that audience gets.
    fn audience_named(&self, name: &str) -> Audience {
        let known = self
            .config
            .upstreams
            .iter()
            .map(|upstream| &upstream.audience)
            .find(|audience| audience.name == name);
        known.cloned().unwrap_or_else(|| Audience { name: name.to_owned(), claims: Vec::new() })
    }
}

impl ActiveToken {
    pub fn tenant(&self) -> &Tenant {
        match self {
            Self::Provider(caller) => &caller.identity.profile().tenant,
            Self::Internal(_, tenant) => tenant,
        }
    }

    fn scope(&self) -> String {
        match self {
            Self::Provider(caller) => caller.identity.profile().scopes.join(" "),
            Self::Internal(claims, _) => claims.scope.clone(),
        }
    }
}

fn check_exchangeable(claims: &InternalClaims, client: &Client) -> Result<(), Refusal> {
    if claims.aud != client.audience {
        return Err(Code::AudienceMismatch.because("the token is not addressed to this client"));
    }
    if claims.lineage.exchanges() >= limits::EXCHANGES_IN_A_CHAIN {
        return Err(Code::ClaimInvalid.because("the token has been exchanged too many times over"));
    }
    Ok(())
}

pub(super) fn grant_of(exchanged: &InternalClaims) -> Grant {
    Grant {
        id: exchanged.jti.clone(),
        kind: GrantKind::ExchangedToken,
        tenant: exchanged.tenant.clone(),
        subject: exchanged.user_id.clone(),
        client: exchanged.client_id.clone().unwrap_or_default(),
        audience: Some(exchanged.aud.clone()),
        created_at: exchanged.iat,
        expires_at: exchanged.exp,
        lineage: exchanged.lineage.clone(),
    }
}

impl From<Refusal> for ExchangeError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<NotDelegated> for ExchangeError {
    fn from(reason: NotDelegated) -> Self {
        Self::NotDelegated(reason)
    }
}
