//! The verified caller, as an axum extractor.

use axum::extract::{FromRef, FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;

use super::{Error, Identity, Verifier};
use crate::refusal::bearer::{CLAIMGATE_TOKEN, bearer_token, checked_token, single_header};
use crate::refusal::problem::problem;
use crate::refusal::{Code, Refusal};

impl<S: Sync> FromRequestParts<S> for Identity
where
    Verifier: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Self, Error> {
        let verifier = Verifier::from_ref(state);
        let missing = || Code::TokenMissing.because("the request has no bearer token");
        let token = token_in(&request.headers, &verifier).map_err(Error)?;
        verifier.verify(token.ok_or_else(missing).map_err(Error)?).await
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Identity
where
    Verifier: FromRef<S>,
{
    type Rejection = Error;

    async fn from_request_parts(request: &mut Parts, state: &S) -> Result<Option<Self>, Error> {
        let verifier = Verifier::from_ref(state);
        match token_in(&request.headers, &verifier).map_err(Error)? {
            Some(token) => verifier.verify(token).await.map(Some),
            None => Ok(None),
        }
    }
}

/// A front proxy may send a header empty where the gateway gave it no value.
fn token_in<'h>(headers: &'h HeaderMap, verifier: &Verifier) -> Result<Option<&'h str>, Refusal> {
    let has = |name| headers.get_all(name).iter().any(|value| !value.is_empty());
    if has(CLAIMGATE_TOKEN) {
        single_header(headers, &CLAIMGATE_TOKEN)?.map(checked_token).transpose()
    } else if verifier.reads_authorization && has(AUTHORIZATION) {
        bearer_token(headers).map(Some)
    } else {
        Ok(None)
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        problem(self.0)
    }
}
