//! Finds tenants that no token could tell apart.

use std::collections::HashMap;
use std::rc::Rc;

use super::issuers::{Issuers, Spelling};
use super::reader::Result;
use crate::tenant::Allowed;
use crate::tenant::issuer::IssuerPattern;
use crate::token::{ClaimRules, Requirement};

/// The tenants that have been read so far, by issuer.
#[derive(Default)]
pub struct Overlaps {
    by_issuer: HashMap<IssuerPattern, IssuerTenants>,
    /// A number for each distinct `require`.
    requirements: HashMap<Vec<Requirement>, usize>,
}

/// The tenants of one issuer.
struct IssuerTenants {
    first: Rc<TenantRules>,
    written_with_slash: bool,
    /// By audience and `require`. It stays empty while the first is alone, so that a template does
    /// not cost its values times its audiences.
    by_rules: HashMap<(String, usize), Rc<TenantRules>>,
}

struct TenantRules {
    name: String,
    audiences: Vec<String>,
    requirement: usize,
}

impl Overlaps {
    pub fn add(&mut self, tenant: &str, issuers: &Issuers<'_>, rules: &ClaimRules) -> Result<()> {
        let next = self.requirements.len();
        let requirement = *self.requirements.entry(rules.require.clone()).or_insert(next);
        let tenant_rules = Rc::new(TenantRules {
            name: tenant.to_owned(),
            audiences: rules.audiences.clone(),
            requirement,
        });
        for spelling in &issuers.spellings {
            let patterns = match &issuers.allowed {
                Allowed::Listed(values) => {
                    values.iter().map(|value| spelling.pattern.with_value(value)).collect()
                }
                Allowed::NotATemplate | Allowed::Any => vec![spelling.pattern.clone()],
            };
            for issuer in patterns {
                let tenants = self.by_issuer.entry(issuer).or_insert_with(|| IssuerTenants {
                    first: tenant_rules.clone(),
                    written_with_slash: spelling.written_with_slash,
                    by_rules: HashMap::new(),
                });
                if tenants.first.name != tenant {
                    tenants.add(&tenant_rules, spelling)?;
                }
            }
        }
        Ok(())
    }
}

impl IssuerTenants {
    fn add(&mut self, tenant_rules: &Rc<TenantRules>, spelling: &Spelling<'_>) -> Result<()> {
        if self.written_with_slash != spelling.written_with_slash {
            return Err(spelling
                .node
                .fault(format!(
                    "differs from that of `{}` only by a trailing slash, which does not count",
                    self.first.name
                ))
                .help("if the two tenants share an issuer, spell it the same in both"));
        }
        let first = self.by_rules.is_empty().then(|| self.first.clone());
        for tenant_rules in first.iter().chain([tenant_rules]) {
            for audience in &tenant_rules.audiences {
                let other = self
                    .by_rules
                    .entry((audience.clone(), tenant_rules.requirement))
                    .or_insert_with(|| tenant_rules.clone());
                if other.name != tenant_rules.name {
                    return Err(spelling
                        .node
                        .fault(format!("is also that of `{}`, with the same audience, so a token would fit both", other.name))
                        .help("tell them apart by `audience` or `require`"));
                }
            }
        }
        Ok(())
    }
}
