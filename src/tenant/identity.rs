//! A caller whose credential was verified.

use std::sync::Arc;

use serde_json::Value;

use super::claim_reader::{ClaimReader, has_group_overage};
use super::keys::{Key, KeySet};
use super::names::is_guid;
use super::preset::Quirk;
use super::{Identifiers, Profile, RevokeBy, Tenant};
use crate::base::clock::{self, NEVER, UnixTime};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{Binding, Claims, Lifetime, TokenUse, VerifiedToken};

/// Proof of who is calling. It can be made from a `VerifiedToken` only.
// The order is kept, so that what each request reads is on few cache lines.
#[repr(C)]
pub struct Identity {
    lifetime: Lifetime,
    evidence: Evidence,
    binding: Option<Box<Binding>>,
    profile: Profile,
    identifiers: Identifiers,
}

/// What the identity rests on beside the token. When that goes, it must be established again.
pub(super) struct Evidence {
    pub source: EvidenceSource,
    /// When an answer from the provider gets too old.
    pub recheck_at: UnixTime,
}

/// What vouched for an identity.
pub(super) enum EvidenceSource {
    Key(Arc<Key>),
    Introspection,
    /// With the keys that signed the login's newest tokens.
    Login(Vec<Arc<Key>>),
}

/// How much an identity holds of what came from the token, for the cache's accounts.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub text_bytes: usize,
    /// The strings that the identity keeps apart.
    pub strings: usize,
    /// At most this many values are in its attributes.
    pub attribute_values: usize,
}

impl Evidence {
    pub fn key(key: Arc<Key>) -> Self {
        Self { source: EvidenceSource::Key(key), recheck_at: NEVER }
    }
}

impl Identity {
    pub(super) async fn establish(
        tenant: Arc<Tenant>,
        keys: &Arc<KeySet>,
        token: &VerifiedToken,
        token_use: TokenUse,
        mut evidence: Evidence,
        trace: &mut Trace,
    ) -> Result<Self, Refusal> {
        let settings = tenant.settings.clone();
        let as_id_token = (token_use == TokenUse::Id)
            .then(|| settings.preset.complete_id_token(token.claims().clone()));
        let claims = as_id_token.as_ref().unwrap_or(token.claims());
        if settings.preset.quirk == Quirk::EntraDirectories {
            check_directory(&tenant, claims, trace)?;
        }
        let mut completed = None;
        if has_group_overage(claims) {
            if let Some(graph) = &settings.graph {
                let lookup = Box::pin(graph.groups_of(&tenant.name, claims, keys)).await;
                evidence.recheck_at = evidence.recheck_at.min(lookup.stale_at);
                completed =
                    lookup.groups.as_ref().ok().map(|groups| with_all_groups(claims, groups));
                trace.note("groups", || lookup.to_string());
            } else {
                trace.note("groups", || {
                    "too many for the token, and the tenant has no `graph` settings".into()
                });
            }
        }
        let reader = ClaimReader {
            claims: completed.as_ref().unwrap_or(claims),
            has_groups_from_graph: completed.is_some(),
            trace,
        };
        let mut profile = Profile::read_with(tenant, reader)?;
        profile.authentication.distrust_after(clock::now() + settings.rules.clock_skew);
        let mut identifiers = Identifiers::read(token, &profile.subject, &settings);
        if matches!(evidence.source, EvidenceSource::Login(_)) {
            // The login outlasts the token that its claims came in, so it does not go by that id.
            identifiers.token_ids.clear();
            // The provider's clock may be ahead of the one that revocations go by.
            profile
                .authentication
                .no_later_than(token.lifetime().issued_at.unwrap_or_else(clock::now));
        }
        let binding = token.binding().cloned().map(Box::new);
        Ok(Self { profile, lifetime: token.lifetime(), identifiers, evidence, binding })
    }

    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    pub fn lifetime(&self) -> &Lifetime {
        &self.lifetime
    }

    pub fn identifiers(&self) -> &Identifiers {
        &self.identifiers
    }

    pub fn binding(&self) -> Option<&Binding> {
        self.binding.as_deref()
    }

    /// The time that revocations are compared with.
    pub fn counts_from(&self) -> Option<UnixTime> {
        let by_login = self.profile.tenant.settings.revoke_by == RevokeBy::AuthTime;
        self.profile.authentication.time.filter(|_| by_login).or(self.lifetime.starts_at())
    }

    pub fn is_opaque(&self) -> bool {
        matches!(self.evidence.source, EvidenceSource::Introspection)
    }

    pub fn footprint(&self) -> Footprint {
        let profile = &self.profile;
        let singles = profile.client.iter().chain(&profile.email).chain([&profile.subject]);
        let attributes =
            profile.attributes.iter().flat_map(|attribute| [&attribute.name, attribute.json()]);
        let strings = profile.listed_names().chain(self.identifiers.all());
        let mut footprint = Footprint::default();
        for text in strings.chain(singles.map(String::as_str)).chain(attributes) {
            footprint.text_bytes += text.len();
            footprint.strings += 1;
        }
        for attribute in &profile.attributes {
            footprint.attribute_values += 1 + attribute.json().matches(',').count();
        }
        footprint
    }

    /// Whether verifying the credential again at `now` would give this same identity.
    pub fn still_holds(&self, now: UnixTime) -> bool {
        self.lifetime.includes(now) && self.evidence_holds(now)
    }

    /// The same, whether or not the credential has expired.
    pub fn evidence_holds(&self, now: UnixTime) -> bool {
        let keys = match &self.evidence.source {
            EvidenceSource::Key(key) => std::slice::from_ref(key),
            EvidenceSource::Login(keys) => keys,
            EvidenceSource::Introspection => &[],
        };
        now < self.evidence.recheck_at && keys.iter().all(|key| key.is_trusted(now))
    }
}

/// The claims as they would be had all the groups fitted.
fn with_all_groups(claims: &Claims, groups: &[String]) -> Claims {
    let mut elsewhere = claims.get("_claim_names").cloned().unwrap_or_default();
    if let Some(names) = elsewhere.as_object_mut() {
        names.remove("groups");
    }
    claims
        .clone()
        .with("groups", groups.into())
        .with("_claim_names", elsewhere)
        .with("hasgroups", Value::Null)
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
