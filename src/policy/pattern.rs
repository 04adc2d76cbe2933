//! A route's `path`, such as `/orgs/{org}/reports/{*rest}`.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::path::normalise;
use crate::base::limits;

/// More than routes have in practice, so that only a `{*name}` takes such a path.
const DEEP_EXAMPLE_SEGMENTS: usize = 16;

/// A route's `path`, such as `/orders/{id}`, parsed into segments.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub written: String,
    pub(super) segments: Vec<Segment>,
    /// The name of a final `{*name}`.
    pub(super) rest: Option<String>,
    pub(super) ends_in_slash: bool,
}

/// One part of a pattern, between two slashes.
#[derive(Clone, Debug)]
pub(super) enum Segment {
    Literal(String),
    Parameter(String),
}

impl Pattern {
    pub fn parse(written: &str) -> Result<Self, String> {
        if !written.starts_with('/') {
            return Err("it must start with `/`".into());
        }
        if segments_of(written).count() > limits::ROUTE_SEGMENTS {
            return Err(format!("it has more than {} segments", limits::ROUTE_SEGMENTS));
        }
        let mut pattern = Self {
            written: written.to_owned(),
            segments: Vec::new(),
            rest: None,
            ends_in_slash: false,
        };
        for part in segments_of(written) {
            if pattern.rest.is_some() {
                return Err("a `{*name}` must be its last segment".into());
            }
            match part.strip_prefix('{').and_then(|part| part.strip_suffix('}')) {
                Some(parameter) => pattern.add_parameter(parameter)?,
                None => pattern.segments.push(Segment::Literal(literal(part)?)),
            }
        }
        pattern.ends_in_slash = written.ends_with('/');
        Ok(pattern)
    }

    pub fn parameter_names(&self) -> impl Iterator<Item = &str> {
        let named = self.segments.iter().filter_map(|segment| match segment {
            Segment::Parameter(name) => Some(name.as_str()),
            Segment::Literal(_) => None,
        });
        named.chain(self.rest.as_deref())
    }

    /// The decoded value of a parameter in a path that matches; empty if there is no such parameter.
    pub fn parameter<'p>(&self, name: &str, path: &'p str) -> Cow<'p, str> {
        let is_it =
            |segment: &Segment| matches!(segment, Segment::Parameter(known) if known == name);
        let value = match self.segments.iter().position(is_it) {
            Some(index) => segments_of(path).nth(index),
            None if self.rest.as_deref() == Some(name) => {
                path.splitn(self.segments.len() + 2, '/').nth(self.segments.len() + 1)
            }
            None => None,
        };
        percent_decode_str(value.unwrap_or_default()).decode_utf8_lossy()
    }

    /// Paths that match both, with `value` wherever neither has a literal. If both take the rest of a
    /// path, there is one that ends early and one that goes on.
    pub fn examples_shared_with(&self, other: &Self, value: &str) -> Vec<String> {
        let (shorter, longer) =
            if self.segments.len() <= other.segments.len() { (self, other) } else { (other, self) };
        if shorter.rest.is_none() && shorter.segments.len() < longer.segments.len() {
            return Vec::new();
        }
        let mut path = String::new();
        for (index, segment) in longer.segments.iter().enumerate() {
            let text = match (segment, shorter.segments.get(index)) {
                (Segment::Literal(one), Some(Segment::Literal(another))) if one != another => {
                    return Vec::new();
                }
                (Segment::Literal(text), _) | (_, Some(Segment::Literal(text))) => text,
                _ => value,
            };
            path.extend(["/", text]);
        }
        let goes_on = (self.rest.is_some() && other.rest.is_some())
            .then(|| format!("{path}{}", format!("/{value}").repeat(DEEP_EXAMPLE_SEGMENTS)));
        if path.is_empty() || self.ends_in_slash || other.ends_in_slash {
            path.push('/');
        }
        std::iter::once(path).chain(goes_on).collect()
    }

    /// How many segments `prefix` has, if the pattern starts with it.
    pub fn segments_in(&self, prefix: &str) -> Option<usize> {
        let count = segments_of(prefix).count();
        (prefix.starts_with('/')
            && count <= self.segments.len()
            && segments_of(&self.written).take(count).eq(segments_of(prefix)))
        .then_some(count)
    }

    /// Whether a path that matches when read leniently also matches to the letter.
    pub(super) fn matches_exactly(&self, path: &str) -> bool {
        let same = |(segment, found): (&Segment, &str)| match segment {
            Segment::Literal(literal) => literal == found,
            Segment::Parameter(_) => true,
        };
        self.segments.iter().zip(segments_of(path)).all(same)
            && (self.rest.is_some() || self.ends_in_slash == path.ends_with('/'))
    }

    fn add_parameter(&mut self, parameter: &str) -> Result<(), String> {
        let name = parameter.strip_prefix('*').unwrap_or(parameter);
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        {
            return Err("a parameter's name is made of letters, digits and `_`".into());
        }
        if self.parameter_names().any(|known| known == name) {
            return Err(format!("it has two parameters named `{name}`"));
        }
        if parameter.starts_with('*') {
            self.rest = Some(name.to_owned());
        } else {
            self.segments.push(Segment::Parameter(name.to_owned()));
        }
        Ok(())
    }
}

/// Without the empty segment of a trailing slash.
pub(super) fn segments_of(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split_terminator('/').skip(1)
}

fn literal(part: &str) -> Result<String, String> {
    // Taken literally, other routers' wildcards would leave the paths they were meant for unguarded.
    if part.contains(['{', '}', '*']) || part.starts_with(':') {
        return Err(
            "write a parameter as a whole segment, `{name}`, and all that follows as `{*name}`"
                .into(),
        );
    }
    if part.contains(['?', '#']) {
        return Err("it cannot hold a query".into());
    }
    match normalise(&format!("/{part}")) {
        _ if part == ".." => Err("it has a dot segment".into()),
        Ok(normal) if normal.len() > 1 => Ok(normal[1..].to_owned()),
        Ok(_) => Err("it has an empty or a dot segment".into()),
        Err(refusal) => Err(refusal.detail.into_owned()),
    }
}
