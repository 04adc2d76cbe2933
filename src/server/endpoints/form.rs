//! The parameters of a query or a form, and the small bodies that endpoints read.

use axum::body::{Body, Bytes};
use axum::extract::Request;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, Uri};

use super::RequestInfo;
use crate::base::limits;
use crate::refusal::{Code, Refusal};

/// The parameters of a form or a query.
pub struct Form(Vec<(String, String)>);

impl Form {
    pub fn of_query(target: &Uri) -> Self {
        Self::parse(target.query().unwrap_or_default().as_bytes())
    }

    pub async fn of_body(request: Request) -> Result<(Parts, Self), Refusal> {
        let (head, body) = request.into_parts();
        if !is_form(&head.headers) {
            return Err(
                Code::RequestInvalid.because("the body must be application/x-www-form-urlencoded")
            );
        }
        let body = read_body(&head, body, limits::FORM_BYTES).await?;
        Ok((head, Self::parse(&body)))
    }

    /// An empty parameter counts as absent, and a repeated one is refused (RFC 6749, section 3.1).
    pub fn get(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let mut values = self
            .0
            .iter()
            .filter(|(key, value)| key == name && !value.is_empty())
            .map(|(_, value)| value.as_str());
        match (values.next(), values.next()) {
            (first, None) => Ok(first),
            _ => Err(Code::RequestInvalid.because(format!("`{name}` is given more than once"))),
        }
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn required(&self, name: &str) -> Result<&str, Refusal> {
        self.get(name)?.ok_or_else(|| Code::RequestInvalid.because(format!("`{name}` is missing")))
    }

    fn parse(bytes: &[u8]) -> Self {
        Self(url::form_urlencoded::parse(bytes).into_owned().collect())
    }
}

pub async fn read_body(head: &Parts, body: Body, most_bytes: usize) -> Result<Bytes, Refusal> {
    let slot = head.extensions.get::<RequestInfo>().map(|info| &info.slot);
    let set_uploading = |is_uploading| {
        if let Some(slot) = slot {
            slot.set_uploading(is_uploading);
        }
    };
    set_uploading(true);
    let body =
        tokio::time::timeout(limits::FORM_TIME, axum::body::to_bytes(body, most_bytes)).await;
    set_uploading(false);
    body.ok().and_then(Result::ok).ok_or_else(|| {
        Code::RequestInvalid.because(format!(
            "the body is larger than {} KiB, or did not arrive in time",
            most_bytes / 1024
        ))
    })
}

pub fn is_form(headers: &HeaderMap) -> bool {
    has_media_type(headers, "application/x-www-form-urlencoded")
}

pub fn has_media_type(headers: &HeaderMap, wanted: &str) -> bool {
    let media_type =
        headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    media_type.is_some_and(|found| found.trim().eq_ignore_ascii_case(wanted))
}
