//! The verified caller, as an axum extractor.

use axum::extract::{FromRef, FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::header::AUTHORIZATION;
use http::request::Parts;

use super::{Error, Identity, Verifier};
use crate::refusal::bearer::bearer_token;
use crate::refusal::problem::problem;

impl<S: Sync> FromRequestParts<S> for Identity
where
    Verifier: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Error> {
        Verifier::from_ref(state).verify(bearer_token(&request.headers).map_err(Error)?).await
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Identity
where
    Verifier: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Option<Self>, Error> {
        if request.headers.get_all(AUTHORIZATION).iter().all(|value| value.is_empty()) {
            return Ok(None);
        }
        <Self as FromRequestParts<S>>::from_request_parts(request, state).await.map(Some)
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        problem(self.0)
    }
}
