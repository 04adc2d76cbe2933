//! Calls to identity providers.

mod credentials;
mod service_token;
mod token_answer;

pub use credentials::{ClientCredentials, ClientProof};
pub use service_token::ServiceToken;
pub use token_answer::{CLIENT_REFUSED, TokenAnswer, TokenError};
