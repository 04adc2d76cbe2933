//! A tenant that is known before any token is seen, as in a browser login.

use std::sync::Arc;

use url::Url;

use super::identity::{Evidence, EvidenceSource};
use super::issuer::{canonical, for_directory};
use super::keys::{Key, KeySet, KeySource, Metadata};
use super::preset::Quirk;
use super::{Identity, Tenant};
use crate::base::clock::{NEVER, UnixTime};
use crate::base::provider_client::ProviderClient;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{Claims, Jws, Lifetime, TokenUse};

/// A tenant that was found by its name, with the keys for each spelling of its issuer.
pub struct NamedTenant {
    pub tenant: Arc<Tenant>,
    /// Each spelling of the issuer, with its keys. There is at least one.
    pub(super) spellings: Vec<(String, Arc<KeySet>)>,
}

impl NamedTenant {
    pub fn client(&self) -> &ProviderClient {
        &self.key_source().client
    }

    pub async fn metadata(&self) -> Option<Metadata> {
        self.first_keys().metadata().await
    }

    pub fn key_source(&self) -> &KeySource {
        &self.first_keys().source
    }

    pub fn issuer(&self) -> &str {
        &self.spellings[0].0
    }

    pub fn is_issuer(&self, issuer: &str) -> bool {
        self.keys_of(issuer).is_some()
    }

    /// Entra's `common` endpoints would take a user of any directory.
    pub fn own_endpoint(&self, url: Url) -> Url {
        match self.tenant.template_value() {
            Some(directory) if self.tenant.settings.preset.quirk == Quirk::EntraDirectories => {
                for_directory(url, directory)
            }
            _ => url,
        }
    }

    /// The claims of a token that the provider gave the gateway itself. `require` is checked later,
    /// on the claims of all the login's tokens together.
    pub async fn verify(&self, token: &str, now: UnixTime) -> Result<(Claims, Lifetime), Refusal> {
        let token = Jws::parse(token)?;
        let keys = token.unverified_claims.string("iss").and_then(|issuer| self.keys_of(issuer));
        let keys = keys.ok_or(
            Code::IssuerUnknown.because("the token is from another issuer than the tenant's"),
        )?;
        let signed = keys.verify(token, now, || Ok(()), &mut Trace::off()).await?;
        self.tenant.settings.id_rules.check_all_but_required(signed.claims, now)
    }

    /// Whether a token says that it is from this tenant's issuer, and for it or its clients.
    pub fn is_addressed_by(&self, claims: &Claims) -> bool {
        claims.string("iss").is_some_and(|issuer| self.is_issuer(issuer))
            && self.tenant.settings.id_rules.audience_fits(claims)
    }

    /// The key that signed a token which `verify` has passed, if it would still pass but for its age.
    pub async fn key_of(&self, token: &str, now: UnixTime) -> Result<Arc<Key>, Refusal> {
        let token = Jws::parse(token)?;
        let claims = &token.unverified_claims;
        let keys = claims.string("iss").and_then(|issuer| self.keys_of(issuer));
        let keys = keys.filter(|_| self.is_addressed_by(claims));
        let keys = keys.ok_or(
            Code::AudienceMismatch.because("the login's token is for another issuer or API"),
        )?;
        Ok(keys.verify(token, now, || Ok(()), &mut Trace::off()).await?.key)
    }

    /// From claims that `verify` gave and the store kept sealed. It holds while `keys` are published.
    pub async fn identity_of_login(
        &self,
        claims: Claims,
        lifetime: Lifetime,
        id: &str,
        keys: Vec<Arc<Key>>,
    ) -> Result<Identity, Refusal> {
        let settings = &self.tenant.settings;
        let token = settings.id_rules.check_stored(
            settings.preset.complete_id_token(claims),
            lifetime,
            id,
        )?;
        let evidence = Evidence { source: EvidenceSource::Login(keys), recheck_at: NEVER };
        let (tenant, trace) = (self.tenant.clone(), &mut Trace::off());
        Identity::establish(tenant, self.first_keys(), &token, TokenUse::Id, evidence, trace).await
    }

    fn keys_of(&self, issuer: &str) -> Option<&Arc<KeySet>> {
        self.spellings.iter().find(|(ours, _)| ours == canonical(issuer)).map(|(_, keys)| keys)
    }

    fn first_keys(&self) -> &Arc<KeySet> {
        &self.spellings[0].1
    }
}
