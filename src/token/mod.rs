//! JWS verification and claim checks. Nothing here does I/O or reads the clock.

#[cfg(test)]
mod agreement;
mod algorithm;
mod authentication;
mod binding;
mod checks;
mod claim_path;
mod claims;
mod jws;
mod jwt_signer;
mod key;
mod kind;
mod logout;
mod proof;
mod security_event;
mod signing;
mod subject;
mod time;
mod token_use;
mod value_set;

pub use algorithm::{Algorithm, Curve};
pub use authentication::Authentication;
pub use binding::Binding;
pub use checks::{ClaimRules, Expiry, Lifetime, Requirement, VerifiedToken};
pub use claim_path::{ClaimPath, Presence, json_in, resembles_json};
pub use claims::{Claims, identifier, items, texts};
pub use jws::{Jws, SignedClaims};
pub use jwt_signer::JwtSigner;
pub use key::{KeyMaterial, VerifyingKey};
pub use kind::id_token_mark;
pub use logout::LogoutToken;
pub use proof::{Proof, ProofKey, ProofRules, invalid as invalid_proof};
pub use security_event::{ENDING_EVENTS, Event, OPTIONAL_EVENTS, SecurityEventToken};
pub use signing::{SigningAlgorithm, SigningKey};
pub use subject::Subject;
pub use time::NumericDate;
pub use token_use::TokenUse;
pub use value_set::ValueSet;
