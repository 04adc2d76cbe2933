//! Refusals as gRPC clients read them.

use axum::body::Body;
use axum::response::Response;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::refusal::Refusal;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// gRPC-Web, which has its own content type, is ordinary HTTP to the gateway.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// Makes a problem document an answer of trailers only.
pub fn restate(response: &mut Response, refusal: &Refusal) {
    let status: u16 = match refusal.code.status() {
        StatusCode::BAD_REQUEST => 3,
        StatusCode::GATEWAY_TIMEOUT => 4,
        StatusCode::FORBIDDEN => 7,
        StatusCode::PAYLOAD_TOO_LARGE | StatusCode::TOO_MANY_REQUESTS => 8,
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => 12,
        StatusCode::UNAUTHORIZED => 16,
        _ => 14,
    };
    (*response.status_mut(), *response.body_mut()) = (StatusCode::OK, Body::empty());
    let headers = response.headers_mut();
    headers.remove(CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert("grpc-status", status.into());
    if let Ok(message) = HeaderValue::try_from(format!(
        "{}: {}",
        refusal.code.name(),
        utf8_percent_encode(&refusal.detail, ESCAPED)
    )) {
        headers.insert("grpc-message", message);
    }
}
