//! The values that a setting accepts in a claim.

use std::fmt;

/// Whole values and prefixes, any one of which is enough.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ValueSet {
    /// Sorted.
    exact: Vec<String>,
    prefixes: Vec<String>,
}

impl ValueSet {
    pub fn new(mut exact: Vec<String>, mut prefixes: Vec<String>) -> Self {
        exact.sort();
        prefixes.sort();
        Self { exact, prefixes }
    }

    pub fn only(value: &str) -> Self {
        Self::new(vec![value.to_owned()], Vec::new())
    }

    pub fn exact(&self) -> &[String] {
        &self.exact
    }

    pub fn prefixes(&self) -> &[String] {
        &self.prefixes
    }

    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.prefixes.is_empty()
    }

    pub fn contains(&self, value: &str) -> bool {
        self.exact.binary_search_by(|known| known.as_str().cmp(value)).is_ok()
            || self.has_prefix_of(value)
    }

    /// Whether it contains every value that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        other.exact.iter().all(|value| self.contains(value))
            && other.prefixes.iter().all(|prefix| self.has_prefix_of(prefix))
    }

    /// Each entry as the settings spell it.
    pub fn entries(&self) -> Vec<String> {
        let exact = self.exact.iter().map(|value| format!("{value:?}"));
        exact
            .chain(self.prefixes.iter().map(|prefix| format!("{{ prefix = {prefix:?} }}")))
            .collect()
    }

    fn has_prefix_of(&self, value: &str) -> bool {
        self.prefixes.iter().any(|prefix| value.starts_with(prefix))
    }
}

impl fmt::Display for ValueSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "[{}]", self.entries().join(", "))
    }
}
