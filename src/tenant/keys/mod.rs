//! Tenants' verification keys: where they come from, how they are read, and how long they count.

mod archive;
mod discovery;
pub mod jwks;
pub mod pem;
mod published;
mod secrets;
mod set;
mod source;

#[cfg(test)]
mod outside_data;

pub use archive::KeyArchive;
pub use discovery::{Discovery, Endpoint, Metadata};
pub use published::{Key, SkippedKey};
pub use secrets::{SecretEncoding, SharedSecrets};
pub use set::{KeyPolicy, KeySet, KeySetState, Signed};
pub use source::{KeyOrigin, KeySource};
