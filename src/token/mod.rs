//! JWS verification and claim checks. Nothing here does I/O or reads the clock.

mod algorithm;
mod checks;
mod claim_path;
mod claims;
mod jws;
mod key;
mod kind;
mod logout;
mod signing;
mod time;

pub use algorithm::{Algorithm, Curve};
pub use checks::{ClaimRules, Expiry, Lifetime, Requirement, VerifiedToken};
pub use claim_path::{ClaimPath, Presence, json_in, resembles_json};
pub use claims::{Claims, identifier, items, texts};
pub use jws::{Jws, SignedClaims};
pub use key::{KeyMaterial, VerifyingKey};
pub use logout::LogoutToken;
pub use signing::{SigningAlgorithm, SigningKey};
pub use time::NumericDate;
