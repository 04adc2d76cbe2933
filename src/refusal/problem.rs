//! The one mapping from a refusal to HTTP: RFC 9457's document and RFC 6750's challenge.

use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::{Value, json};

use super::{Refusal, challenge};
use crate::base::encoding::{base64url, public_random};

pub const RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
pub const RATE_LIMIT_POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const MEDIA_TYPE: &str = "application/problem+json";

/// A refusal with the id that both its answer and its log line carry.
#[derive(Clone)]
pub struct RefusalReport {
    pub refusal: Refusal,
    pub request_id: String,
}

pub fn problem(refusal: Refusal) -> Response {
    let refused = RefusalReport::new(refusal);
    let fixed = [
        (CONTENT_TYPE, MEDIA_TYPE),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let mut response =
        (refused.refusal.code.status(), fixed, format!("{}\n", refused.document())).into_response();
    challenge::add_to(response.headers_mut(), &refused.refusal);
    refused.attach_to(response)
}

/// Whether `problem` made it. A backend's own problem documents are not the gateway's to change.
pub fn is_problem(response: &Response) -> bool {
    response.extensions().get::<RefusalReport>().is_some()
        && response.headers().get(CONTENT_TYPE).is_some_and(|found| found == MEDIA_TYPE)
}

impl RefusalReport {
    pub fn new(refusal: Refusal) -> Self {
        Self { refusal, request_id: base64url(&public_random()[..12]) }
    }

    pub fn document(&self) -> Value {
        let status = self.refusal.code.status();
        json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": self.refusal.code.name(),
            "detail": self.refusal.detail,
            "request_id": self.request_id,
        })
    }

    pub fn attach_to(self, mut response: Response) -> Response {
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("5"));
        }
        if let Some(headers) = self.refusal.retry_headers.clone() {
            response.headers_mut().extend(*headers);
        }
        if let Ok(id) = HeaderValue::from_str(&self.request_id) {
            response.headers_mut().insert("x-request-id", id);
        }
        response.extensions_mut().insert(self);
        response
    }
}
