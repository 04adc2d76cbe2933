//! `[cors]`: preflights, and the headers on every other answer.

use axum::response::{IntoResponse, Response};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode};

use crate::config::Cors;
use crate::refusal::{Code, Refusal};

/// The request's `Origin`, if it may read answers.
pub fn allowed_origin(cors: &Cors, headers: &HeaderMap) -> Option<HeaderValue> {
    let origin = headers.get(header::ORIGIN)?;
    match &cors.origins {
        Some(listed) => listed.contains(origin.to_str().ok()?).then(|| origin.clone()),
        None => Some(HeaderValue::from_static("*")),
    }
}

/// A preflight carries no credential. It grants nothing either: the request after it is decided.
pub fn preflight(cors: &Cors, request: &Parts) -> Option<Result<Response, Refusal>> {
    let headers = &request.headers;
    let method = headers
        .get(header::ACCESS_CONTROL_REQUEST_METHOD)
        .filter(|_| request.method == Method::OPTIONS && headers.contains_key(header::ORIGIN))?;
    if allowed_origin(cors, headers).is_none() {
        return Some(Err(
            Code::CrossSiteRequest.because("this origin is not among those that may call the API")
        ));
    }
    let mut answer = HeaderMap::new();
    answer.insert(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    for names in headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        answer.append(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    answer.insert(header::ACCESS_CONTROL_MAX_AGE, cors.max_age.into());
    answer.insert(
        header::VARY,
        HeaderValue::from_static("Access-Control-Request-Method, Access-Control-Request-Headers"),
    );
    Some(Ok((StatusCode::NO_CONTENT, answer).into_response()))
}

/// What a backend says of origins is dropped: the settings alone decide.
pub fn add_headers(cors: &Cors, origin: Option<HeaderValue>, headers: &mut HeaderMap) {
    const DECIDING: [HeaderName; 2] =
        [header::ACCESS_CONTROL_ALLOW_ORIGIN, header::ACCESS_CONTROL_ALLOW_CREDENTIALS];
    for name in DECIDING {
        headers.remove(name);
    }
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    let Some(origin) = origin else { return };
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, cors.expose_headers.clone());
    if cors.credentials {
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
}
