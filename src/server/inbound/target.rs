//! The path and query of a request.

use std::borrow::Cow;

use http::Uri;
use http::request::Parts;
use http::uri::PathAndQuery;

use crate::policy;
use crate::refusal::{Code, Refusal};

/// Leaves a target of the normalised path and the untouched query.
pub fn normalise_target(head: &mut Parts) -> Result<(), Refusal> {
    let path = policy::normalise(head.uri.path())?;
    if matches!(path, Cow::Owned(_)) || head.uri.authority().is_some() {
        head.uri = build_target(&path, head.uri.query())?;
    }
    Ok(())
}

pub fn build_target(path: &str, query: Option<&str>) -> Result<Uri, Refusal> {
    let target = query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
    PathAndQuery::try_from(target)
        .map(Uri::from)
        .map_err(|_| Code::RequestInvalid.because("the request's target is not a path"))
}
