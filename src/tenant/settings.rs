//! A tenant as the settings describe it.

use std::sync::Arc;

use super::claim_reader::{first_readable, single_value};
use super::issuer::{IssuerPattern, is_template_value};
use super::keys::{KeyPolicy, KeySet, KeySource};
use super::preset::Preset;
use super::{ClaimMapping, Graph, Introspection, Transmitter};
use crate::token::{ClaimRules, Claims, TokenUse};

/// One `[tenants.NAME]` table, which a template makes into many tenants.
pub struct TenantSettings {
    pub name: String,
    pub preset: &'static Preset,
    /// Each spelling of the issuer, with where its keys are.
    pub issuers: Vec<(IssuerPattern, KeySource)>,
    pub allowed: Allowed,
    pub key_policy: KeyPolicy,
    pub rules: ClaimRules,
    /// For ID tokens and logout tokens.
    pub id_rules: ClaimRules,
    /// No token or login of this tenant lives longer, in seconds, if anything bounds them.
    pub longest_credential_life: Option<i64>,
    /// The issuer as it is written, for RFC 9728; `None` if it is not to be named there.
    pub advertised_issuer: Option<String>,
    pub mapping: ClaimMapping,
    pub graph: Option<Graph>,
    pub introspection: Option<Introspection>,
    pub dpop: Dpop,
    pub dpop_nonce: bool,
    pub revoke_by: RevokeBy,
    pub signals: Option<Box<Transmitter>>,
}

/// A tenant's `dpop`: whether its tokens may, or must, be bound to a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dpop {
    Off,
    Allowed,
    Required,
}

/// Which of a credential's times a revocation is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RevokeBy {
    IssuedAt,
    /// That of the login, which a refresh does not renew.
    AuthTime,
}

/// Which values an issuer template may take.
pub enum Allowed {
    NotATemplate,
    /// Sorted.
    Listed(Vec<String>),
    Any,
}

/// One tenant: a `[tenants.NAME]` table, or one value of its template.
pub struct Tenant {
    /// `acme`, or `customers.north` for a value of a template.
    pub name: String,
    pub settings: Arc<TenantSettings>,
}

/// A tenant, with its keys for one spelling of its issuer.
#[derive(Clone)]
pub struct TenantKeys {
    pub tenant: Arc<Tenant>,
    pub keys: Arc<KeySet>,
}

/// A tenant under one spelling of its issuer, or an open template, as operators are shown it.
pub struct Listed {
    pub name: String,
    pub issuer: String,
    pub settings: Arc<TenantSettings>,
    /// `None` for a template whose values each have their own.
    pub keys: Option<Arc<KeySet>>,
}

/// A route's `tenants`. A template's name stands for all its values.
#[derive(Clone, Debug, Default)]
pub struct TenantFilter(Option<Vec<String>>);

impl Allowed {
    /// One for each tenant that is known by name.
    pub fn values(&self) -> Vec<Option<&str>> {
        match self {
            Self::NotATemplate => vec![None],
            Self::Listed(values) => values.iter().map(|value| Some(value.as_str())).collect(),
            Self::Any => Vec::new(),
        }
    }
}

impl TenantSettings {
    pub fn tenant(self: &Arc<Self>, value: Option<&str>) -> Arc<Tenant> {
        let name =
            value.map_or_else(|| self.name.clone(), |value| format!("{}.{value}", self.name));
        Arc::new(Tenant { name, settings: self.clone() })
    }

    pub fn tenant_named(self: &Arc<Self>, name: &str) -> Option<Arc<Tenant>> {
        self.makes(name).then(|| Arc::new(Tenant { name: name.to_owned(), settings: self.clone() }))
    }

    /// Whether `name` is a tenant that this table makes.
    pub fn makes(&self, name: &str) -> bool {
        let value = name.strip_prefix(&self.name).and_then(|rest| rest.strip_prefix('.'));
        match &self.allowed {
            Allowed::NotATemplate => name == self.name,
            Allowed::Listed(values) => value.is_some_and(|value| {
                values.binary_search_by(|known| known.as_str().cmp(value)).is_ok()
            }),
            Allowed::Any => value.is_some_and(is_template_value),
        }
    }

    /// Whether it takes tokens from every issuer that `earlier` did.
    pub fn has_issuers_of(&self, earlier: &Self) -> bool {
        earlier
            .issuers
            .iter()
            .all(|(theirs, _)| self.issuers.iter().any(|(ours, _)| ours == theirs))
    }

    pub fn rules_for(&self, token_use: TokenUse) -> &ClaimRules {
        match token_use {
            TokenUse::Access => &self.rules,
            TokenUse::Id => &self.id_rules,
        }
    }

    /// Whether the subject is what the provider's logout tokens call `sub`.
    pub fn subject_is_sub(&self) -> bool {
        self.mapping.subject.first().is_some_and(|path| path.is(self.preset.claim_for_sub()))
    }

    /// What a logout ends beside the credential itself.
    pub fn login_id_in(&self, claims: &Claims) -> Option<String> {
        first_readable(&self.mapping.login_id, claims)
    }

    /// The subject that a logout token names. A later one of `claims.subject` does not count: the
    /// user's other tokens may have the first, and the value may then be another user's.
    pub fn subject_of_logout(&self, claims: &Claims) -> Option<String> {
        self.subject_in(&self.preset.complete_id_token(claims.clone()))
    }

    /// By the first of `claims.subject` alone.
    pub fn subject_in(&self, claims: &Claims) -> Option<String> {
        single_value(self.mapping.subject.first()?, claims).ok()?
    }

    /// The name of the table that a tenant's name comes from.
    pub fn table_of(tenant: &str) -> &str {
        tenant.split_once('.').map_or(tenant, |(table, _)| table)
    }
}

impl Tenant {
    pub fn template_value(&self) -> Option<&str> {
        self.name.split_once('.').map(|(_, value)| value)
    }
}

impl TenantFilter {
    pub fn only(names: Vec<String>) -> Self {
        Self(Some(names))
    }

    pub fn admits(&self, tenant: &Tenant) -> bool {
        self.rank(tenant).is_some()
    }

    /// Where the tenant stands in the list; `None` if it is not admitted.
    pub fn rank(&self, tenant: &Tenant) -> Option<usize> {
        let is_named = |name: &String| *name == tenant.name || *name == tenant.settings.name;
        self.0.as_ref().map_or(Some(0), |names| names.iter().position(is_named))
    }

    /// `None` if it admits every tenant.
    pub fn names(&self) -> Option<&[String]> {
        self.0.as_deref()
    }

    /// Whether it admits every tenant that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        let (Some(ours), Some(theirs)) = (&self.0, &other.0) else { return self.0.is_none() };
        theirs
            .iter()
            .all(|name| ours.iter().any(|own| own == name || own == TenantSettings::table_of(name)))
    }

    pub fn admits_any_of(&self, tables: &[Arc<TenantSettings>]) -> bool {
        tables.iter().any(|table| self.admits_some_of(table))
    }

    pub fn admits_some_of(&self, table: &TenantSettings) -> bool {
        let is_named = |name: &String| TenantSettings::table_of(name) == table.name;
        self.0.as_ref().is_none_or(|names| names.iter().any(is_named))
    }
}
