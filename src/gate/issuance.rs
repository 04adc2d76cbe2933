//! What clients ask of the gateway about a token: whether it is good, and another in exchange.

use std::sync::Arc;

use super::caller::Sizing;
use super::credential::checked_token;
use super::{Caller, Gate};
use crate::clock::UnixTime;
use crate::grant::{Grant, GrantKind};
use crate::limits;
use crate::mint::{Audience, InternalClaims, Minter};
use crate::policy::{Client, Delegation, NotDelegated};
use crate::refusal::{Code, Refusal};
use crate::tenant::{Tenant, TenantFilter, TokenUse};
use crate::token::{Expiry, Jws};
use crate::trace::Trace;

/// A token that is valid and not revoked.
pub enum Live {
    Provider(Arc<Caller>),
    Internal(Box<InternalClaims>, Arc<Tenant>),
}

pub struct ExchangeRequest<'a> {
    pub subject_token: &'a str,
    pub is_id_token: bool,
    pub audience: Option<&'a str>,
    pub scope: Option<&'a str>,
}

pub enum ExchangeError {
    Refused(Refusal),
    NotDelegated(NotDelegated),
}

impl Gate {
    pub async fn recognise(
        &self,
        token: &str,
        tenants: &TenantFilter,
        now: UnixTime,
        minter: &Minter,
    ) -> Result<Live, Refusal> {
        let token = checked_token(token.as_bytes())?;
        let Some(claims) = minter.verify(token, now)? else {
            let caller = self.identify(token, tenants, now, &mut Trace::off()).await?;
            self.check_standing(&caller, now)?;
            return Ok(Live::Provider(caller));
        };
        self.refuse_if_revoked(self.ledger.revocations.cover(&claims.lineage), now)?;
        let tenant = self
            .directory
            .tenant_named(&claims.tenant)
            .ok_or(Code::IssuerUnknown.because("the token's tenant is gone"))?;
        Ok(Live::Internal(Box::new(claims), tenant))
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
            let token = Jws::parse(checked_token(request.subject_token.as_bytes())?)?;
            let identity = self
                .directory
                .identify_signed(token, TokenUse::Id, Expiry::Counts, now, &mut Trace::off())
                .await?;
            let caller = Arc::new(Caller::of_token(identity, Sizing::of(&self.config)));
            self.check_standing(&caller, now)?;
            Live::Provider(caller)
        } else {
            self.recognise(request.subject_token, &client.tenants, now, minter).await?
        };
        let asked = (request.audience, request.scope);
        let issuer = (minter.issuer.as_str(), minter.keys.settings.ttl);
        let claims = match source {
            Live::Provider(caller) => {
                let profile = caller.identity.profile();
                let delegation = Delegation::decide(
                    client,
                    (&profile.tenant, &profile.scopes.join(" ")),
                    asked,
                )?;
                let audience = self.audience_named(delegation.audience());
                InternalClaims::exchanged_for(
                    &caller.identity,
                    &caller.lineage,
                    &delegation,
                    issuer,
                    &audience,
                    now,
                )
            }
            Live::Internal(source, _) if source.aud != client.audience => {
                return Err(Code::AudienceMismatch
                    .because("the token is not addressed to this client")
                    .into());
            }
            Live::Internal(source, _)
                if source.lineage.exchanges() >= limits::EXCHANGES_IN_A_CHAIN =>
            {
                return Err(Code::ClaimInvalid
                    .because("the token has been exchanged too many times over")
                    .into());
            }
            Live::Internal(source, tenant) => {
                let delegation = Delegation::decide(client, (&tenant, &source.scope), asked)?;
                source.exchanged(
                    &delegation,
                    issuer.1,
                    &self.audience_named(delegation.audience()),
                    now,
                )
            }
        };
        if claims.exp <= now {
            return Err(Code::TokenExpired.because("the token has expired").into());
        }
        self.ledger.add_grant(&grant_of(&claims)).await?;
        Ok((minter.sign(&claims)?, claims))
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

impl Live {
    pub fn tenant(&self) -> &Tenant {
        match self {
            Self::Provider(caller) => &caller.identity.profile().tenant,
            Self::Internal(_, tenant) => tenant,
        }
    }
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
