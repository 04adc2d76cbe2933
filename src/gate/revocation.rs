//! Revoking a token that a client or an operator presents, and logging out for a provider.

use super::Gate;
use super::exchange::grant_of;
use crate::base::clock::UnixTime;
use crate::base::encoding::Digest;
use crate::grant::{Audit, Ending, Target};
use crate::mint::{InternalClaims, Minter};
use crate::refusal::bearer::checked_token;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Identity, TenantFilter};
use crate::token::{Expiry, Jws, SignedClaims, TokenUse};

/// What a token that is to be revoked turns out to be.
pub enum Revocable {
    /// A provider's, with each reading under which a gateway would take it.
    Provider(Vec<Identity>),
    /// An opaque one that its provider calls inactive, by its digest.
    Inactive(Digest),
    Internal(Box<InternalClaims>),
    /// One that no gateway with these settings takes, now or later.
    Invalid(Refusal),
}

impl Gate {
    /// Whether the token is revoked already does not count, since it may be so under one reading
    /// only. An error means that it may be good, and cannot be revoked as it was asked.
    pub async fn revocable(
        &self,
        token: &str,
        owners: Owners<'_>,
        now: UnixTime,
        minter: &Minter,
    ) -> Result<Revocable, Refusal> {
        match self.read_to_revoke(token, owners, now, minter).await {
            Err(refusal) if refusal.is_final() => Ok(Revocable::Invalid(refusal)),
            outcome => outcome,
        }
    }

    /// Gives how many grants ended; `None` for an internal token that the proxy minted, which is no
    /// grant and stands or falls with its source.
    pub async fn revoke(
        &self,
        token: &Revocable,
        audit: Audit<'_>,
    ) -> Result<Option<usize>, Refusal> {
        let ended = match token {
            Revocable::Provider(readings) => self.registry.revoke_token(readings, audit).await?,
            Revocable::Inactive(digest) => {
                self.registry.revoke_inactive_token(digest, audit).await?
            }
            Revocable::Internal(claims) if claims.act.is_none() => return Ok(None),
            Revocable::Internal(claims) => {
                self.registry.revoke_grant(&grant_of(claims), audit).await?
            }
            Revocable::Invalid(_) => 0,
        };
        Ok(Some(ended))
    }

    /// OpenID Connect Back-Channel Logout.
    pub async fn log_out_for_provider(&self, token: &str, now: UnixTime) -> Result<(), Refusal> {
        let mut logouts =
            self.directory.check_logout_token(checked_token(token.as_bytes())?, now).await?;
        // A token that is sent again must not end what was issued since.
        logouts.retain(|(tenant, token)| {
            !self
                .registry
                .revocations
                .has(Target::LogoutToken { tenant: &tenant.name, id: &token.id }.mark())
        });
        if logouts.is_empty() {
            return Err(Code::TokenRevoked.because("this logout token was used before"));
        }
        for (tenant, token) in &logouts {
            let ending = Ending::of_logout(tenant, token);
            self.registry.log_out_for_provider(&ending, token, now, "back-channel logout").await?;
        }
        Ok(())
    }

    async fn read_to_revoke(
        &self,
        token: &str,
        owners: Owners<'_>,
        now: UnixTime,
        minter: &Minter,
    ) -> Result<Revocable, Refusal> {
        // A header would lose the space around a token too.
        let token = token.trim();
        let token =
            checked_token(token.as_bytes()).map_err(|malformed| match token.split_once(' ') {
                Some(_) => Code::RequestInvalid
                    .because("the token holds a space; send it alone, without `Bearer`"),
                None => malformed,
            })?;
        if !Jws::resembles(token) {
            return self.read_opaque_to_revoke(token, owners, now).await;
        }
        if let Some(claims) = minter.verify(token, now)? {
            return Ok(Revocable::Internal(Box::new(claims)));
        }
        let (mut readings, mut refusal) = (Vec::new(), None);
        for token_use in [TokenUse::Access, TokenUse::Id] {
            let trace = &mut Trace::off();
            match self
                .directory
                .identify_signed(Jws::parse(token)?, token_use, Expiry::Waived, now, trace)
                .await
            {
                Ok(identity) => readings.push(identity),
                Err(refused) if refused.is_final() => _ = refusal.get_or_insert(refused),
                Err(refused) => return Err(refused),
            }
        }
        match refusal {
            Some(refusal) if readings.is_empty() => Err(refusal),
            _ => Ok(Revocable::Provider(readings)),
        }
    }

    async fn read_opaque_to_revoke(
        &self,
        token: &str,
        owners: Owners<'_>,
        now: UnixTime,
    ) -> Result<Revocable, Refusal> {
        let introspecting_tenants = self.directory.takers_of_opaque_tokens();
        let unknown_owner = || {
            Code::RequestInvalid.because(
                "the token is not a JWT, and it is not known whose it is; name its `tenant`",
            )
        };
        if introspecting_tenants > 0 && self.directory.introspecting(owners.tenants).is_err() {
            return Err(unknown_owner());
        }
        match self.directory.identify(token, owners.tenants, now, &mut Trace::off()).await {
            Ok(identity) => Ok(Revocable::Provider(vec![identity])),
            Err(refusal) if refusal.is_server_error() => Err(refusal),
            // What one provider says against the token does not bind another.
            Err(_) if introspecting_tenants > 1 && !owners.is_named => Err(unknown_owner()),
            Err(refusal) if matches!(refusal.code, Code::TokenRevoked | Code::TokenExpired) => {
                Ok(Revocable::Inactive(SignedClaims::digest_of_opaque(token)))
            }
            Err(refusal) => Err(refusal),
        }
    }
}

/// The tenants that may be asked about an opaque token.
#[derive(Clone, Copy)]
pub struct Owners<'a> {
    pub tenants: &'a TenantFilter,
    /// Whoever revokes has said that it is this tenant's.
    pub is_named: bool,
}
