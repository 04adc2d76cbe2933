//! The JSON that several endpoints answer with.

use axum::response::Response;
use serde_json::{Value, json};

use super::private_json;
use crate::grant::Grant;

pub fn listing(tenant: &str, subject: &str, grants: &[Grant]) -> Response {
    let grants: Vec<_> = grants.iter().map(Grant::summary).collect();
    private_json(json!({ "tenant": tenant, "subject": subject, "grants": grants }))
}

pub fn deletion(tenant: &str, subject: &str, deleted: usize) -> Value {
    json!({ "tenant": tenant, "subject": subject, "deleted": deleted })
}
