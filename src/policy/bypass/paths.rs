//! Routes' paths as their backend sees them: which overlap, and a request for the overlap.

use std::collections::{BTreeMap, HashSet};

use super::Destination;
use crate::policy::Route;
use crate::policy::path::lenient_reading;
use crate::policy::pattern::Segment;

/// A route's `path` less its `strip_prefix`.
#[derive(Clone, Copy)]
pub struct BackendPath<'a> {
    segments: &'a [Segment],
    takes_rest: bool,
}

/// What is known of the routes with each path at the backend.
#[derive(Default)]
pub struct PathIndex<T> {
    literals: BTreeMap<String, Self>,
    parameter: Option<Box<Self>>,
    ending_here: T,
    taking_the_rest: T,
}

/// One path at the backend, and what a client sends to reach it through each of two routes.
pub struct Example {
    pub at_backend: String,
    pub at_guard: String,
    pub at_lax: String,
}

impl<'a> BackendPath<'a> {
    pub fn of(destination: &Destination<'a>) -> Self {
        let pattern = &destination.route.pattern;
        Self {
            segments: &pattern.segments[destination.stripped_segments..],
            takes_rest: pattern.rest.is_some(),
        }
    }

    pub fn is_like(self, other: Self) -> bool {
        self.takes_rest == other.takes_rest && are_alike(self.segments, other.segments)
    }

    pub fn have_same_prefix(one: &Destination<'_>, other: &Destination<'_>) -> bool {
        are_alike(prefix_of(one), prefix_of(other))
    }
}

impl<T: Default> PathIndex<T> {
    pub fn entry(&mut self, path: BackendPath<'_>) -> &mut T {
        let mut node = self;
        for segment in path.segments {
            node = match literal(segment) {
                Some(text) => node.literals.entry(text).or_default(),
                None => node.parameter.get_or_insert_default(),
            };
        }
        if path.takes_rest { &mut node.taking_the_rest } else { &mut node.ending_here }
    }

    /// The routes that overlap `path`, less those that outrank it: such a route is an exception
    /// that was made on purpose.
    pub fn no_more_specific_than(
        &self,
        path: BackendPath<'_>,
    ) -> impl Iterator<Item = &T> + use<'_, T> {
        let mut lists = Vec::new();
        // Each node with its depth, and whether `path` has outranked it by then.
        let mut nodes = vec![(self, 0, false)];
        while let Some((node, depth, is_outranked)) = nodes.pop() {
            lists.push(&node.taking_the_rest);
            let segment = path.segments.get(depth);
            let is_in_rest = segment.is_none() && path.takes_rest;
            if segment.is_none() && (is_outranked || !path.takes_rest) {
                lists.push(&node.ending_here);
            }
            if segment.is_none() && !(is_in_rest && is_outranked) {
                continue;
            }
            let text = segment.and_then(literal);
            nodes.extend(
                node.parameter
                    .iter()
                    .map(|child| (&**child, depth + 1, is_outranked || text.is_some())),
            );
            match text {
                Some(text) => nodes
                    .extend(node.literals.get(&text).map(|child| (child, depth + 1, is_outranked))),
                None if is_outranked => {
                    nodes.extend(node.literals.values().map(|child| (child, depth + 1, true)))
                }
                None => {}
            }
        }
        lists.into_iter()
    }
}

/// Paths that both routes take. A third route may take some of them away, so there are several.
pub fn examples(guard: &Destination<'_>, lax: &Destination<'_>, filler: &str) -> Vec<Example> {
    let (ours, theirs) = (BackendPath::of(guard), BackendPath::of(lax));
    let fixed = ours.segments.len().max(theirs.segments.len());
    let further: &[usize] =
        if ours.takes_rest && theirs.takes_rest { &[1, 0, 2, 3, 16] } else { &[0] };
    let example = |length: usize| {
        let written = |path: BackendPath<'_>, index| match path.segments.get(index) {
            Some(Segment::Literal(text)) => Some(text.clone()),
            _ => None,
        };
        let through = |first, second| -> String {
            let segment = |index| written(first, index).or(written(second, index));
            (0..length)
                .map(|index| format!("/{}", segment(index).as_deref().unwrap_or(filler)))
                .collect()
        };
        let at_backend = through(theirs, ours);
        Example {
            at_guard: sent_to(guard, &through(ours, theirs), filler),
            at_lax: sent_to(lax, &at_backend, filler),
            at_backend: if at_backend.is_empty() { "/".into() } else { at_backend },
        }
    };
    further.iter().map(|more| example(fixed + more)).collect()
}

/// A segment that no route spells out, so that only parameters take it.
pub fn unused_segment<'a>(routes: impl Iterator<Item = &'a Route>) -> String {
    let used = routes.flat_map(|route| &route.pattern.segments).filter_map(literal).collect();
    unused(&used, |number| format!("x{number}"))
}

pub fn unused(used: &HashSet<String>, name: impl Fn(&str) -> String) -> String {
    let numbered = (1..=used.len()).map(|number| name(&number.to_string()));
    std::iter::once(name("")).chain(numbered).find(|name| !used.contains(name)).unwrap_or_default()
}

fn sent_to(destination: &Destination<'_>, backend_path: &str, filler: &str) -> String {
    let mut path = String::new();
    for segment in prefix_of(destination) {
        path.push('/');
        path.push_str(if let Segment::Literal(text) = segment { text } else { filler });
    }
    path.push_str(backend_path);
    if path.is_empty() || destination.route.pattern.ends_in_slash {
        path.push('/');
    }
    path
}

fn prefix_of<'a>(destination: &Destination<'a>) -> &'a [Segment] {
    &destination.route.pattern.segments[..destination.stripped_segments]
}

fn are_alike(one: &[Segment], other: &[Segment]) -> bool {
    one.iter().map(literal).eq(other.iter().map(literal))
}

fn literal(segment: &Segment) -> Option<String> {
    match segment {
        Segment::Literal(text) => Some(lenient_reading(text).into()),
        Segment::Parameter(_) => None,
    }
}
