//! The path and query of a request.

use http::Uri;
use http::uri::PathAndQuery;

use crate::refusal::{Code, Refusal};

/// A target of this path and the untouched query. `None` if `target` is that already.
pub fn with_path(target: &Uri, path: &str) -> Result<Option<Uri>, Refusal> {
    if path == target.path() && target.authority().is_none() {
        return Ok(None);
    }
    build_target(path, target.query()).map(Some)
}

pub fn build_target(path: &str, query: Option<&str>) -> Result<Uri, Refusal> {
    let target = query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"));
    PathAndQuery::try_from(target)
        .map(Uri::from)
        .map_err(|_| Code::RequestInvalid.because("the request's target is not a path"))
}
