//! Internal tokens, and the keys that sign them.

mod claims;
mod keyring;
mod keyring_store;
mod keys;
mod minter;

pub use claims::{
    Audience, InternalClaims, PROFILE_CLAIMS, RESERVED_CLAIMS, TokenIssuer, added_claim,
};
pub use keyring::{Keyring, MintSettings};
pub use keyring_store::KeyringStore;
pub use keys::SigningKeys;
pub use minter::{MintMemo, MintRequest, Minter};
