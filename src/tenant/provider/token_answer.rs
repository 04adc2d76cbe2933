//! What a provider's token endpoint answers, in all the ways that providers spell it.

use std::time::Duration;

use crate::base::provider_client::{Answer, ProviderError};
use crate::token::Claims;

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
    /// All else, which is not the user's fault.
    Provider(ProviderError),
}

impl TokenAnswer {
    pub fn read(answer: Answer) -> Result<Self, TokenError> {
        // Some providers send their errors with status 200. What a failing server says is not believed.
        let error =
            answer.json().map(Claims::new).ok().filter(|_| !answer.status.is_server_error());
        match error.as_ref().and_then(|body| body.identifier(&["error"])).as_deref() {
            Some("invalid_grant") => return Err(TokenError::InvalidGrant),
            Some("invalid_client") => return Err(answer
                .fault(
                    "it refused the client; check `client_id`, `client_secret` and `client_auth`",
                )
                .into()),
            Some(error) => {
                return Err(answer
                    .fault(format!("it answered with the error {error:.80?}"))
                    .into());
            }
            None => {}
        }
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

impl From<ProviderError> for TokenError {
    fn from(error: ProviderError) -> Self {
        Self::Provider(error)
    }
}
