//! What a provider's token endpoint answers, in all the ways that providers spell it.

use std::time::Duration;

use http::StatusCode;

use crate::base::provider_client::{Answer, ProviderError};
use crate::token::Claims;

pub const CLIENT_REFUSED: &str =
    "it refused the client; check `client_id`, `client_secret` and `client_auth`";
/// Errors that are about the provider or the client's registration.
const NOT_ABOUT_THE_GRANT: [&str; 5] = [
    "server_error",
    "temporarily_unavailable",
    "slow_down",
    "too_many_requests",
    "unsupported_grant_type",
];

/// A successful response from a provider's token endpoint.
pub struct TokenAnswer {
    pub access_token: Option<String>,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    pub expires_in: Option<Duration>,
    pub scope: Option<String>,
}

/// Why a token endpoint gave no tokens.
pub enum TokenError {
    /// The code or refresh token is no longer good.
    InvalidGrant,
    /// The provider said no without naming the grant or the client, as many do to a dead refresh token.
    Refused(ProviderError),
    /// The same without any reason, which Glewlwyd also gives for a wrong client secret.
    Unexplained(ProviderError),
    /// All else, which is not the user's fault.
    Provider(ProviderError),
}

impl TokenAnswer {
    pub fn read(answer: Answer) -> Result<Self, TokenError> {
        check_for_error(&answer)?;
        let answer = answer.successful()?;
        let body = answer.json().map(Claims::new)?;
        let text = |name| body.identifier(&[name]).map(String::from);
        if text("token_type").is_some_and(|kind| kind.eq_ignore_ascii_case("dpop")) {
            return Err(answer
                .fault("its token is bound to a key, which the gateway does not hold")
                .into());
        }
        let seconds =
            |text: std::borrow::Cow<'_, str>| Duration::try_from_secs_f64(text.parse().ok()?).ok();
        Ok(Self {
            access_token: text("access_token"),
            refresh_token: text("refresh_token"),
            id_token: text("id_token"),
            expires_in: body.list("expires_in").find_map(seconds).filter(|life| !life.is_zero()),
            scope: Some(body.list("scope").collect::<Vec<_>>().join(" "))
                .filter(|scope| !scope.is_empty()),
        })
    }
}

/// Some providers send their errors with status 200. What a failing or busy server says is not believed.
fn check_for_error(answer: &Answer) -> Result<(), TokenError> {
    if answer.status.is_server_error() || answer.status == StatusCode::TOO_MANY_REQUESTS {
        return Ok(());
    }
    let body = answer.json().map(Claims::new).ok();
    let error = body.as_ref().and_then(|body| body.identifier(&["error"]));
    let is_refusal = answer.status == StatusCode::BAD_REQUEST;
    let Some(error) = error.as_deref() else {
        // A page of text is most likely a proxy's.
        if is_refusal && (body.is_some() || answer.body.trim_ascii().is_empty()) {
            return Err(TokenError::Unexplained(answer.fault("it answered 400 Bad Request")));
        }
        return Ok(());
    };
    if error == "invalid_grant" {
        return Err(TokenError::InvalidGrant);
    }
    if error.ends_with("_client") || answer.status == StatusCode::UNAUTHORIZED {
        return Err(answer.fault(format!("{CLIENT_REFUSED} ({error:.80?})")).into());
    }
    let fault = answer.fault(format!("it answered with the error {error:.80?}"));
    let is_denial = answer.status == StatusCode::FORBIDDEN && error == "access_denied";
    if is_denial || is_refusal && !NOT_ABOUT_THE_GRANT.contains(&error) {
        return Err(TokenError::Refused(fault));
    }
    Err(fault.into())
}

impl From<ProviderError> for TokenError {
    fn from(error: ProviderError) -> Self {
        Self::Provider(error)
    }
}
