//! Browser login: the trip to the provider, the login as it is stored, and its refresh.

pub mod cookies;
mod pending;
mod refresh;
mod relying_party;
mod service;
mod settings;
mod stored;

pub use pending::{PendingLogin, callback_path};
pub use relying_party::RelyingParty;
pub use service::{LoadedLogin, LoginFailure, LoginService};
pub use settings::{LOGIN_PARAMETERS, LoginDemands, LoginSettings, PROMPT, Parameters};
