//! Issuer names: a trailing slash does not count, and `{tenant}` stands for one value.

use std::fmt;

use url::Url;

use crate::base::limits;

pub const PLACEHOLDER: &str = "{tenant}";
/// How Entra's own documents spell the placeholder.
const ENTRA_PLACEHOLDER: &str = "{tenantid}";

/// An issuer as the settings give it, which may be a template.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IssuerPattern(String);

impl IssuerPattern {
    pub fn new(written: &str) -> Self {
        Self(canonical(written).replace(ENTRA_PLACEHOLDER, PLACEHOLDER))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_template(&self) -> bool {
        self.0.contains(PLACEHOLDER)
    }

    pub fn admits(&self, issuer: &str) -> bool {
        self.0 == canonical(issuer) || self.value_in(issuer).is_some()
    }

    /// What `issuer` has in the place of `{tenant}`.
    pub fn value_in<'a>(&self, issuer: &'a str) -> Option<&'a str> {
        let (before, after) = self.0.split_once(PLACEHOLDER)?;
        let value = canonical(issuer).strip_prefix(before)?.strip_suffix(after)?;
        is_template_value(value).then_some(value)
    }

    pub fn with_value(&self, value: &str) -> Self {
        Self(self.0.replace(PLACEHOLDER, value))
    }
}

impl fmt::Display for IssuerPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

pub fn canonical(issuer: &str) -> &str {
    issuer.strip_suffix('/').unwrap_or(issuer)
}

/// A value goes into URLs and tenant names, so it holds nothing that has a meaning in either.
pub fn is_template_value(value: &str) -> bool {
    value.len() <= limits::TEMPLATE_VALUE_BYTES
        && value.starts_with(|first: char| first.is_ascii_alphanumeric())
        && !value.contains("..")
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// One of Entra's shared endpoints, for one directory.
pub(super) fn for_directory(mut url: Url, directory: &str) -> Url {
    let own = format!("/{directory}/");
    url.set_path(&url.path().replace("/common/", &own).replace("/organizations/", &own));
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_reach_outside_its_segment() {
        let pattern = IssuerPattern::new("https://sso.example/realms/{tenant}/");
        assert_eq!(pattern.value_in("https://sso.example/realms/north-1"), Some("north-1"));
        let long = "a".repeat(65);
        for value in
            ["", "..", ".", "a/b", "a?b", "a#b", "a%2fb", "a@b", "a:b", "a\\b", "_auth", &long]
        {
            assert_eq!(pattern.value_in(&format!("https://sso.example/realms/{value}")), None);
        }
    }
}
