//! A caller whose credential was verified.

use std::sync::Arc;

use super::keys::{Key, KeySet};
use super::preset::Quirk;
use super::profile::{has_group_overage, with_all_groups};
use super::{Profile, Tenant};
use crate::clock::{NEVER, UnixTime};
use crate::encoding::base64url;
use crate::refusal::{Code, Refusal};
use crate::token::{Claims, Lifetime, VerifiedToken};
use crate::trace::Trace;

/// Proof of who is calling. It can be made from a `VerifiedToken` only.
pub struct Identity {
    profile: Profile,
    lifetime: Lifetime,
    token_id: String,
    login_id: Option<String>,
    provider_subject: Option<String>,
    provider_session: Option<String>,
    basis: Basis,
}

/// What the identity rests on beside the token. When that goes, it must be established again.
pub(super) struct Basis {
    pub ground: Ground,
    /// When an answer from the provider gets too old.
    pub recheck_at: UnixTime,
}

pub(super) enum Ground {
    Key(Arc<Key>),
    Introspection,
    Login,
}

impl Basis {
    pub fn key(key: Arc<Key>) -> Self {
        Self { ground: Ground::Key(key), recheck_at: NEVER }
    }
}

impl Identity {
    pub(super) async fn establish(
        tenant: Arc<Tenant>,
        keys: &Arc<KeySet>,
        token: &VerifiedToken,
        mut basis: Basis,
        trace: &mut Trace,
    ) -> Result<Self, Refusal> {
        let claims = token.claims();
        let settings = tenant.settings.clone();
        if settings.preset.quirk == Quirk::EntraDirectories {
            check_directory(&tenant, claims, trace)?;
        }
        let mut completed = None;
        if has_group_overage(claims) {
            if let Some(graph) = &settings.graph {
                let lookup = Box::pin(graph.groups_of(&tenant, claims, keys)).await;
                basis.recheck_at = basis.recheck_at.min(lookup.stale_at);
                completed =
                    lookup.groups.as_ref().ok().map(|groups| with_all_groups(claims, groups));
                trace.note("groups", || lookup.to_string());
            } else {
                trace.note("groups", || {
                    "too many for the token, and the tenant has no `graph` settings".into()
                });
            }
        }
        let mapping = &settings.mapping;
        // The two kinds of id are told apart, so that a `jti` cannot pose as another token's digest.
        let token_id = match claims
            .identifier(&mapping.token_id)
            .filter(|_| !matches!(basis.ground, Ground::Login))
        {
            Some(id) => ["id:", &id].concat(),
            None => format!("sha256:{}", base64url(token.digest())),
        };
        Ok(Self {
            profile: Profile::read(tenant, completed.as_ref().unwrap_or(claims), trace)?,
            lifetime: token.lifetime(),
            token_id,
            login_id: claims.identifier(&mapping.login_id).map(String::from),
            provider_subject: claims.identifier(&["sub"]).map(String::from),
            provider_session: claims.identifier(&["sid"]).map(String::from),
            basis,
        })
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn lifetime(&self) -> &Lifetime {
        &self.lifetime
    }

    pub fn token_id(&self) -> &str {
        &self.token_id
    }

    pub fn login_id(&self) -> Option<&str> {
        self.login_id.as_deref()
    }

    /// The token's `sub`, which for some providers is not the subject.
    pub fn provider_subject(&self) -> Option<&str> {
        self.provider_subject.as_deref()
    }

    /// The token's `sid`, which for some providers is not the login's id.
    pub fn provider_session(&self) -> Option<&str> {
        self.provider_session.as_deref()
    }

    pub fn is_opaque(&self) -> bool {
        matches!(self.basis.ground, Ground::Introspection)
    }

    /// The size of what came from the token, for the cache's accounts.
    pub fn approximate_bytes(&self) -> usize {
        const PER_STRING: usize = 24;
        let profile = &self.profile;
        let lists = [&profile.roles, &profile.groups, &profile.scopes]
            .into_iter()
            .flat_map(|names| names.iter());
        let singles = [
            &profile.client,
            &profile.email,
            &self.login_id,
            &self.provider_subject,
            &self.provider_session,
        ]
        .into_iter()
        .flatten();
        let singles = singles.chain([&profile.subject, &self.token_id]).map(String::as_str);
        let attributes = profile.attributes.iter().map(|(_, value)| 2 * value.to_string().len());
        lists.chain(singles).map(str::len).chain(attributes).map(|bytes| bytes + PER_STRING).sum()
    }

    /// Whether verifying the credential again at `now` would give this same identity.
    pub fn still_holds(&self, now: UnixTime) -> bool {
        self.lifetime.includes(now)
            && now < self.basis.recheck_at
            && !matches!(&self.basis.ground, Ground::Key(key) if !key.is_trusted(now))
    }
}

/// All of Entra's directories share their keys, so `tid` must name the one in the issuer.
fn check_directory(tenant: &Tenant, claims: &Claims, trace: &mut Trace) -> Result<(), Refusal> {
    let issuer = claims.string("iss").unwrap_or_default();
    let in_issuer =
        tenant.template_value().or_else(|| issuer.split('/').find(|part| is_guid(part)));
    let Some(directory) = in_issuer else { return Ok(()) };
    let agrees = claims.string("tid").is_some_and(|tid| tid.eq_ignore_ascii_case(directory));
    trace.check("tid", agrees, || (format!("{directory:?}"), claims.show("tid")));
    if agrees {
        Ok(())
    } else {
        Err(Code::ClaimInvalid.because("the token's `tid` disagrees with its issuer"))
    }
}

fn is_guid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
}
