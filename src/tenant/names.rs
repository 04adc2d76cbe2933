//! Lists of names, such as roles, and what a token leaves unknown of one.

use compact_str::CompactString;

use crate::token::ValueSet;

/// A sorted list without repeats.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Names(Box<[CompactString]>);

/// Which further names a list may have, beside those that were read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Gap {
    #[default]
    None,
    /// Graph gave all of the ids, but a token with fewer groups may have called them by name.
    AllButIds,
    Any,
}

/// A string that was read as one name, and may be a list such as `staff,contractors`.
#[derive(Clone)]
pub struct Unsplit {
    text: CompactString,
    /// Spaces alone may be what joins it.
    by_spaces: bool,
}

/// What providers put between names, and round them.
const PUNCTUATION: &str = ",;|\"'[]{}\\\u{feff}";

impl Unsplit {
    pub fn new(text: &str, by_spaces: bool) -> Option<Self> {
        // The parts of an LDAP name hold spaces.
        let by_spaces = by_spaces && text.contains(' ') && !text.contains('=');
        (by_spaces || text.contains(is_punctuation)).then(|| Self { text: text.into(), by_spaces })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn may_list(&self, name: &str) -> bool {
        self.text.match_indices(name).any(|(at, _)| {
            self.ends_name(self.text[..at].chars().rev())
                && self.ends_name(self.text[at + name.len()..].chars())
        })
    }

    pub fn may_list_one_starting_with(&self, prefix: &str) -> bool {
        self.text.match_indices(prefix).any(|(at, _)| self.ends_name(self.text[..at].chars().rev()))
    }

    fn ends_name(&self, mut beside: impl Iterator<Item = char>) -> bool {
        beside
            .find(|next| *next != ' ' || self.by_spaces)
            .is_none_or(|next| next == ' ' || is_punctuation(next))
    }
}

fn is_punctuation(character: char) -> bool {
    PUNCTUATION.contains(character) || character.is_control()
}

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        self.0.binary_search_by(|known| known.as_str().cmp(name)).is_ok()
    }

    pub fn first_starting_with(&self, prefix: &str) -> Option<&str> {
        let first = self.0.get(self.0.partition_point(|name| name.as_str() < prefix))?;
        first.starts_with(prefix).then_some(first)
    }

    pub fn first_in<'a>(&'a self, wanted: &'a ValueSet) -> Option<&'a str> {
        let exact = wanted.exact().iter().find(|name| self.contains(name));
        let by_prefix =
            || wanted.prefixes().iter().find_map(|prefix| self.first_starting_with(prefix));
        exact.map(String::as_str).or_else(by_prefix)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(AsRef::as_ref)
    }

    pub fn join(&self, separator: &str) -> String {
        self.0.join(separator)
    }
}

impl<T: AsRef<str>> FromIterator<T> for Names {
    fn from_iter<I: IntoIterator<Item = T>>(names: I) -> Self {
        let names = names.into_iter().filter(|name| !name.as_ref().is_empty());
        let mut names: Vec<CompactString> = names.map(|name| name.as_ref().into()).collect();
        names.sort_unstable();
        names.dedup();
        Self(names.into())
    }
}

impl Gap {
    pub fn may_hide(self, name: &str) -> bool {
        match self {
            Self::None => false,
            Self::AllButIds => !is_guid(name),
            Self::Any => true,
        }
    }
}

pub fn is_guid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}
