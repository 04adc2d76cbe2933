//! Signs internal tokens, and reuses each while at least half of its life is left.

use std::sync::Arc;

use http::HeaderValue;

use super::{Audience, InternalClaims, SigningKeys, TokenIssuer};
use crate::base::clock::UnixTime;
use crate::base::encoding::bearer;
use crate::grant::Lineage;
use crate::policy::Permit;
use crate::refusal::{Code, Refusal};
use crate::sync::memo::Memo;
use crate::token::Jws;

/// Signs internal tokens.
pub struct Minter {
    pub issuer: String,
    pub keys: Arc<SigningKeys>,
}

/// An allowed request that needs an internal token.
pub struct MintRequest<'a> {
    pub permit: &'a Permit<'a>,
    pub lineage: &'a Lineage,
    /// The upstream's index, under which its token is remembered.
    pub upstream: usize,
    pub audience: &'a Audience,
}

/// One caller's internal tokens, by upstream.
#[derive(Default)]
pub struct MintMemo(Memo<usize, Minted>);

#[derive(Clone)]
struct Minted {
    authorization: HeaderValue,
    issued_at: UnixTime,
    reuse_before: UnixTime,
    key_revision: u64,
}

impl Minter {
    pub fn as_issuer(&self) -> TokenIssuer<'_> {
        TokenIssuer { name: &self.issuer, ttl: self.keys.settings.ttl }
    }

    /// The `Authorization` value for an upstream; `None` for an anonymous permit.
    pub fn authorization(
        &self,
        MintRequest { permit, lineage, upstream, audience }: MintRequest<'_>,
        memo: &MintMemo,
        now: UnixTime,
    ) -> Result<Option<HeaderValue>, Refusal> {
        if permit.identity().is_none() {
            return Ok(None);
        }
        if let Some(authorization) = self.reusable(memo, upstream, now) {
            return Ok(Some(authorization));
        }
        let key_revision = self.keys.held().revision;
        let Some(claims) = InternalClaims::new(permit, lineage, self.as_issuer(), audience, now)
        else {
            return Ok(None);
        };
        let authorization = bearer(&self.sign(&claims)?).ok_or_else(cannot_sign)?;
        let reuse_before = now + (claims.exp - now) / 2;
        memo.0.put(
            upstream,
            Minted {
                authorization: authorization.clone(),
                issued_at: now,
                reuse_before,
                key_revision,
            },
        );
        Ok(Some(authorization))
    }

    pub fn reusable(&self, memo: &MintMemo, upstream: usize, now: UnixTime) -> Option<HeaderValue> {
        let minted = memo.0.get(&upstream)?;
        let is_fresh = minted.key_revision == self.keys.held().revision
            && (minted.issued_at..minted.reuse_before).contains(&now);
        is_fresh.then_some(minted.authorization)
    }

    /// `None` if the token does not claim to be one of this gateway's.
    pub fn verify(&self, token: &str, now: UnixTime) -> Result<Option<InternalClaims>, Refusal> {
        let Some(token) = Jws::parse(token)
            .ok()
            .filter(|token| token.unverified_claims.string("iss") == Some(&self.issuer))
        else {
            return Ok(None);
        };
        let held = self.keys.held();
        let key = token.header.string("kid").and_then(|id| held.verifier(id));
        let key =
            key.ok_or(Code::KeyUnknown.because("the gateway has no key with the token's `kid`"))?;
        let signed = Box::new(token)
            .verify(key)
            .map_err(|_| Code::SignatureInvalid.because("the token's signature is wrong"))?;
        let claims: InternalClaims =
            serde_json::from_value(signed.into_claims().into_members().into()).map_err(|_| {
                Code::ClaimInvalid.because("the token's claims are not an internal token's")
            })?;
        if claims.exp <= now {
            return Err(Code::TokenExpired.because("the token has expired"));
        }
        Ok(Some(claims))
    }

    pub fn sign(&self, claims: &InternalClaims) -> Result<String, Refusal> {
        self.keys.held().signer(claims.iat).sign(claims).map_err(|_| cannot_sign())
    }
}

fn cannot_sign() -> Refusal {
    Code::KeysUnavailable.because("the gateway cannot sign at the moment")
}
