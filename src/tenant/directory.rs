//! Finds a token's tenant by its issuer, and has that tenant's keys and rules applied to it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Semaphore;

use super::identity::{Evidence, EvidenceSource};
use super::introspection::Introspector;
use super::issuer::{IssuerPattern, canonical};
use super::keys::{KeyArchive, KeyPolicy, KeySet, KeySource, Signed};
use super::open_template::OpenTemplate;
use super::settings::{Listed, TenantKeys};
use super::{Allowed, Identity, NamedTenant, Tenant, TenantFilter, TenantSettings};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{ClaimRules, Claims, Expiry, Jws, LogoutToken, TokenUse};

/// Finds a token's tenant and keys by its issuer.
pub struct TenantDirectory {
    by_issuer: HashMap<String, Vec<TenantKeys>>,
    open_templates: Vec<OpenTemplate>,
    introspecting: Vec<TenantKeys>,
    key_sets: HashMap<(KeySource, KeyPolicy), Arc<KeySet>>,
    tables: HashMap<String, Arc<TenantSettings>>,
}

#[derive(Clone)]
enum IssuerMatch<'a> {
    Named(&'a TenantKeys),
    Value(&'a OpenTemplate, String),
}

impl TenantDirectory {
    /// The key sets of `previous` are kept where their sources are the same.
    pub fn new(
        tables: &[Arc<TenantSettings>],
        archive: Option<&Arc<dyn KeyArchive>>,
        previous: Option<&Self>,
    ) -> Self {
        let mut key_sets = HashMap::default();
        let mut key_set = |source: KeySource, policy| {
            let new = |key: &(KeySource, KeyPolicy)| {
                let kept = previous.and_then(|previous| previous.key_sets.get(key)).cloned();
                kept.unwrap_or_else(|| {
                    Arc::new(KeySet::new(key.0.clone(), policy, archive.cloned()))
                })
            };
            key_sets.entry((source, policy)).or_insert_with_key(new).clone()
        };
        let mut by_issuer: HashMap<_, Vec<_>> = HashMap::default();
        let (mut open_templates, mut introspecting) = (Vec::new(), Vec::new());
        for table in tables {
            if matches!(table.allowed, Allowed::Any) {
                for (issuer, source) in &table.issuers {
                    let mut template =
                        OpenTemplate::new(table, issuer, source, archive, |source| {
                            key_set(source, table.key_policy)
                        });
                    template.inherit(previous.map_or(&[], Self::open_templates));
                    open_templates.push(template);
                }
            }
            for value in table.allowed.values() {
                let (tenant, value) = (table.tenant(value), value.unwrap_or_default());
                for (spelling, (issuer, source)) in table.issuers.iter().enumerate() {
                    let keys = key_set(source.with_value(value), table.key_policy);
                    let candidate = TenantKeys { tenant: tenant.clone(), keys };
                    if spelling == 0 && table.introspection.is_some() {
                        introspecting.push(candidate.clone());
                    }
                    by_issuer
                        .entry(issuer.with_value(value).to_string())
                        .or_default()
                        .push(candidate);
                }
            }
        }
        let tables = tables.iter().map(|table| (table.name.clone(), table.clone())).collect();
        Self { by_issuer, open_templates, introspecting, key_sets, tables }
    }

    pub async fn identify(
        &self,
        token: &str,
        opaque_at: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Identity, Refusal> {
        let token = match Jws::parse(token) {
            Err(_) if !Jws::resembles(token) => {
                return Box::pin(self.identify_opaque(token, opaque_at, now, trace)).await;
            }
            parsed => parsed?,
        };
        self.identify_signed(token, TokenUse::Access, Expiry::Counts, now, trace).await
    }

    pub async fn identify_signed(
        &self,
        token: Jws<'_>,
        token_use: TokenUse,
        expiry: Expiry,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Identity, Refusal> {
        let (TenantKeys { tenant, keys }, signed) =
            self.check_signature(token, token_use, now, trace).await?;
        let owned = |refusal: Refusal| refusal.owned_by(&tenant.name, None);
        let verified = tenant
            .settings
            .rules_for(token_use)
            .check(signed.claims, expiry, now, trace)
            .map_err(owned)?;
        Identity::establish(
            tenant.clone(),
            &keys,
            &verified,
            token_use,
            Evidence::key(signed.key),
            trace,
        )
        .await
        .map_err(owned)
    }

    /// A logout token lacks the claims that tell tenants apart, so it counts for each that shares
    /// its issuer and audience, under that tenant's own keys.
    pub async fn check_logout_token(
        &self,
        token: &str,
        now: UnixTime,
    ) -> Result<Vec<(Arc<Tenant>, LogoutToken)>, Refusal> {
        let claims = Jws::parse(token)?.unverified_claims;
        let mut refusal = unknown_issuer();
        let mut logouts = Vec::new();
        for (table, found) in self.sharing(claims.string("iss").unwrap_or_default()) {
            if !table.id_rules.audience_fits(&claims) {
                refusal = Code::AudienceMismatch.because("the token is for another client");
                continue;
            }
            let (candidate, signed) =
                found.verify(Jws::parse(token)?, now, &mut Trace::off()).await?;
            logouts
                .push((candidate.tenant, LogoutToken::check(signed.claims, &table.id_rules, now)?));
        }
        if logouts.is_empty() { Err(refusal) } else { Ok(logouts) }
    }

    /// The tenants that a table makes, unless it admits any value.
    pub fn named_tenants(&self, table: &Arc<TenantSettings>) -> Vec<NamedTenant> {
        let named = |value: Option<&str>| {
            let with_keys = |(issuer, source): &(IssuerPattern, KeySource)| {
                let value = value.unwrap_or_default();
                let keys = self.key_sets.get(&(source.with_value(value), table.key_policy))?;
                Some((issuer.with_value(value).to_string(), keys.clone()))
            };
            NamedTenant {
                tenant: table.tenant(value),
                spellings: table.issuers.iter().filter_map(with_keys).collect(),
            }
        };
        table.allowed.values().into_iter().map(named).collect()
    }

    pub fn table(&self, name: &str) -> Option<&Arc<TenantSettings>> {
        self.tables.get(name)
    }

    pub fn takers_of_opaque_tokens(&self) -> usize {
        self.introspecting.len()
    }

    pub fn tenant_named(&self, name: &str) -> Option<Arc<Tenant>> {
        self.tables.get(TenantSettings::table_of(name))?.tenant_named(name)
    }

    /// The one tenant that an opaque token may be sent to.
    pub fn introspecting(&self, filter: &TenantFilter) -> Result<&TenantKeys, Refusal> {
        let mut admitted = self.introspecting.iter().filter(|known| filter.admits(&known.tenant));
        match (admitted.next(), admitted.next()) {
            (Some(only), None) => Ok(only),
            (None, _) => Err(Code::TokenMalformed.because("the token is not a signed JWT")),
            (Some(_), Some(_)) => Err(Code::TokenMalformed.because(
                "the token is not a JWT, and more than one tenant here could have issued it",
            )),
        }
    }

    /// Every tenant that is known by name, once for each spelling of its issuer.
    pub fn candidates(&self) -> impl Iterator<Item = &TenantKeys> {
        self.by_issuer.values().flatten()
    }

    /// The same with the values of open templates that have keys of their own, and each such template.
    /// They come in no order.
    pub fn listing(&self) -> impl Iterator<Item = Listed> {
        let named = self.by_issuer.iter().flat_map(|(issuer, sharing)| {
            sharing.iter().map(|known| Listed {
                name: known.tenant.name.clone(),
                issuer: issuer.clone(),
                settings: known.tenant.settings.clone(),
                keys: Some(known.keys.clone()),
            })
        });
        named.chain(self.open_templates.iter().flat_map(OpenTemplate::listing))
    }

    pub fn key_sets(&self) -> impl Iterator<Item = &Arc<KeySet>> {
        self.key_sets.values()
    }

    /// Each with the name of a table that uses it.
    pub fn key_sets_by_table(&self) -> impl Iterator<Item = (&str, &Arc<KeySet>)> {
        let shared = self
            .open_templates
            .iter()
            .filter_map(|template| Some((template.table.name.as_str(), template.shared_keys()?)));
        self.candidates()
            .map(|known| (known.tenant.settings.name.as_str(), &known.keys))
            .chain(shared)
    }

    pub fn open_templates(&self) -> &[OpenTemplate] {
        &self.open_templates
    }

    /// Fetches every key set when it is due. Never returns.
    pub async fn keep_keys_fresh(&self) {
        let slots = Arc::new(Semaphore::new(limits::BACKGROUND_KEY_FETCHES));
        let start_if_due = |keys: &Arc<KeySet>, now| {
            if keys.claim_refresh(now) {
                let (keys, slots) = (keys.clone(), slots.clone());
                tokio::spawn(async move {
                    let _slot = slots.acquire().await;
                    Box::pin(keys.refresh()).await;
                });
            }
        };
        self.key_sets.values().for_each(|keys| start_if_due(keys, clock::now()));
        for template in &self.open_templates {
            template.restore_proven().await;
        }
        loop {
            let now = clock::now();
            self.key_sets.values().for_each(|keys| start_if_due(keys, now));
            for template in &self.open_templates {
                template.proven_key_sets(now).iter().for_each(|keys| start_if_due(keys, now));
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    /// The claims only pick whose keys and rules apply; the token must then pass those.
    async fn check_signature(
        &self,
        token: Jws<'_>,
        token_use: TokenUse,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(TenantKeys, Signed), Refusal> {
        let claims = &token.unverified_claims;
        let issuer =
            claims.string("iss").ok_or(Code::IssuerUnknown.because("the token names no issuer"))?;
        let found = best_fit(
            self.sharing(issuer).map(|(table, found)| (table.rules_for(token_use), found)),
            claims,
        )?;
        trace.note("tenant", || match &found {
            Some(found) => format!("{}, by the issuer {issuer:?}", found.candidate().tenant.name),
            None => format!("none has the issuer {issuer:?}"),
        });
        found.ok_or_else(unknown_issuer)?.verify(token, now, trace).await
    }

    /// A tenant that names the issuer keeps it from every open template, even if the token fails it.
    fn sharing<'a>(
        &'a self,
        issuer: &str,
    ) -> impl Iterator<Item = (&'a TenantSettings, IssuerMatch<'a>)> + Clone + use<'a> {
        let named = self.by_issuer.get(canonical(issuer));
        let templates = self.open_templates.iter().filter(|_| named.is_none());
        let matching: Vec<_> = templates
            .filter_map(|template| {
                Some((
                    &*template.table,
                    IssuerMatch::Value(template, template.issuer.value_in(issuer)?.into()),
                ))
            })
            .collect();
        named
            .map_or(&[][..], Vec::as_slice)
            .iter()
            .map(|known| (&*known.tenant.settings, IssuerMatch::Named(known)))
            .chain(matching)
    }

    async fn identify_opaque(
        &self,
        token: &str,
        filter: &TenantFilter,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<Identity, Refusal> {
        let TenantKeys { tenant, keys } = self.introspecting(filter)?;
        trace.note("tenant", || {
            format!("{}, the only one here that takes opaque tokens", tenant.name)
        });
        let Some(introspection) = &tenant.settings.introspection else {
            return Err(Code::TokenMalformed.because("the token is not a signed JWT"));
        };
        let provider =
            Introspector { tenant: &tenant.name, issuers: &tenant.settings.issuers, keys };
        let owned = |refusal: Refusal| refusal.owned_by(&tenant.name, None);
        let (signed, recheck_at) =
            introspection.ask(token, &provider, now, trace).await.map_err(owned)?;
        let verified =
            tenant.settings.rules.check(signed, Expiry::Counts, now, trace).map_err(owned)?;
        Identity::establish(
            tenant.clone(),
            keys,
            &verified,
            TokenUse::Access,
            Evidence { source: EvidenceSource::Introspection, recheck_at },
            trace,
        )
        .await
        .map_err(owned)
    }
}

impl IssuerMatch<'_> {
    fn candidate(&self) -> TenantKeys {
        match self {
            Self::Named(candidate) => (*candidate).clone(),
            Self::Value(template, value) => template.candidate(value),
        }
    }

    async fn verify(
        &self,
        token: Jws<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(TenantKeys, Signed), Refusal> {
        let candidate = self.candidate();
        let signed = match self {
            Self::Named(_) => candidate.keys.verify(token, now, || Ok(()), trace).await,
            Self::Value(template, _) => {
                Box::pin(template.verify(&candidate, token, now, trace)).await
            }
        };
        let signed = signed.map_err(|refusal| refusal.owned_by(&candidate.tenant.name, None))?;
        Ok((candidate, signed))
    }
}

/// Among tenants that share an issuer, the one whose audience and `require` fit. If none does, the
/// nearest, whose checks will then say what is wrong.
fn best_fit<'a>(
    sharing: impl Iterator<Item = (&'a ClaimRules, IssuerMatch<'a>)> + Clone,
    claims: &Claims,
) -> Result<Option<IssuerMatch<'a>>, Refusal> {
    let by_audience = sharing.clone().filter(|(rules, _)| rules.audience_fits(claims));
    let mut fitting = by_audience.clone().filter(|(rules, _)| rules.requirements_hold(claims));
    match (fitting.next(), fitting.next()) {
        (Some(_), Some(_)) => {
            Err(Code::ClaimInvalid.because("the token fits more than one tenant"))
        }
        (only, _) => Ok(only.or_else(|| by_audience.chain(sharing).next()).map(|(_, found)| found)),
    }
}

fn unknown_issuer() -> Refusal {
    Code::IssuerUnknown.because("the token's issuer is not trusted here")
}
