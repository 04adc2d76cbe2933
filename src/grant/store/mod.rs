//! What the gateway needs of a store: a growing set of revocations, and sealed records.

#[cfg(test)]
mod contract;
mod redis;
mod sqlite;
mod traced;

pub use self::redis::{RedisSettings, SharedCounts, Usage};

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;

use self::traced::Traced;
use super::{Revocation, Revocations};
use crate::base::clock::UnixTime;
use crate::refusal::{Code, Refusal};

/// Stored data with a higher number is refused untouched.
pub const FORMAT_VERSION: i64 = 1;

/// What SQLite and Redis both offer: a log of revocations, and records with versions.
#[async_trait]
pub trait Store: Send + Sync {
    /// Whether a gateway has made the store.
    async fn exists(&self) -> Result<bool, StoreError>;

    /// Whether it is certain that no gateway is running on the store.
    fn is_unused(&self) -> bool {
        false
    }

    /// Where processes add up their requests, if the store is quick enough for that.
    fn shared_counts(&self) -> Option<SharedCounts> {
        None
    }

    /// Returns once the revocations would survive a crash.
    async fn append(&self, revocations: &[Revocation]) -> Result<(), StoreError>;
    /// Applies all that was appended, by any process, since the last call.
    async fn catch_up(&self, memory: &Arc<Revocations>) -> Result<(), StoreError>;
    /// Returns when `catch_up` may find something, and in any case within a second.
    async fn wait_for_changes(&self);

    /// A record that has run out counts as absent, here and below.
    async fn get(&self, kind: RecordKind, id: &str) -> Result<Option<Record>, StoreError>;
    /// Whether the stored record was as expected, and so was replaced.
    async fn put(&self, record: Record, expect: Expect<'_>) -> Result<bool, StoreError>;
    async fn delete(&self, kind: RecordKind, id: &str) -> Result<bool, StoreError>;
    async fn list(&self, kind: RecordKind, owner: Option<&str>) -> Result<Vec<Record>, StoreError>;

    async fn count(&self, kind: RecordKind, owner: &str) -> Result<usize, StoreError>;

    /// Frees the room of revocations and records that ran out before `now`.
    async fn sweep(&self, now: UnixTime) -> Result<(), StoreError>;
}

/// Which store is used, and where it is.
#[derive(Clone, PartialEq)]
pub enum Location {
    Sqlite(PathBuf),
    Redis(Box<RedisSettings>),
}

/// What a process may do to the store that it opens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// A gateway's. It makes the store if there is none, and writes back what the store loses.
    Create,
    /// A command's. The store must exist, since what goes into a new one reaches no gateway.
    Write,
    /// Creates and changes nothing. A store that does not exist yet reads as empty.
    ReadOnly,
}

/// One encrypted value in the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub kind: RecordKind,
    pub id: String,
    /// The user that it is listed under, or empty.
    pub owner: String,
    /// New with each write.
    pub version: String,
    pub expires_at: UnixTime,
    pub sealed: Vec<u8>,
}

/// What a record holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    Grant,
    KeySet,
    SigningKeys,
    /// Which replica polls a tenant's transmitter, or has taken a token that works once.
    Lease,
}

/// What must be in the store for a write to go ahead.
#[derive(Clone, Copy, Debug)]
pub enum Expect<'a> {
    Anything,
    Absent,
    Version(&'a str),
}

/// Why the store could not be read or written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

pub async fn open(location: &Location, access: Access) -> Result<Arc<dyn Store>, StoreError> {
    let store: Arc<dyn Store> = match location {
        Location::Sqlite(path) => Arc::new(Traced(sqlite::Sqlite::open(path, access)?, "sqlite")),
        Location::Redis(settings) => {
            Arc::new(Traced(redis::Redis::open(settings, access).await?, "redis"))
        }
    };
    match access {
        Access::Write if !store.exists().await? => return Err(StoreError::missing(location)),
        Access::Create if !store.exists().await? => {
            tracing::info!(store = location.to_string(), "made a new, empty store")
        }
        _ => {}
    }
    Ok(store)
}

/// Warnings about how the store's server is set up.
pub async fn review(location: &Location) -> Result<Vec<String>, StoreError> {
    match location {
        Location::Sqlite(_) => Ok(Vec::new()),
        Location::Redis(settings) => redis::Redis::new(settings, Access::ReadOnly).review().await,
    }
}

/// It names no password.
impl Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => {
                std::path::absolute(path).as_ref().unwrap_or(path).display().fmt(out)
            }
            Self::Redis(settings) => {
                let database = settings.url.path().trim_end_matches('/');
                write!(
                    out,
                    "{}{database}, under the prefix {:?}",
                    settings.place(),
                    settings.full_prefix()
                )
            }
        }
    }
}

impl RecordKind {
    /// Part of the stored format.
    pub fn name(self) -> &'static str {
        match self {
            Self::Grant => "grant",
            Self::KeySet => "key_set",
            Self::SigningKeys => "signing_keys",
            Self::Lease => "lease",
        }
    }
}

impl<'a> Expect<'a> {
    /// The version that the record must have, empty for none; `None` if any will do.
    fn version(self) -> Option<&'a str> {
        match self {
            Self::Anything => None,
            Self::Absent => Some(""),
            Self::Version(version) => Some(version),
        }
    }
}

impl StoreError {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    pub fn at(place: impl Display, cause: impl Display) -> Self {
        Self(format!("{place}: {cause}"))
    }

    pub fn missing(location: &Location) -> Self {
        Self::at(
            location,
            "there is no store, and only `claimgate serve` makes one; run this with the settings file that the gateway uses",
        )
    }

    pub fn newer_format(place: impl Display, found: impl Display) -> Self {
        Self::at(
            place,
            format!(
                "it is in format {found}, and this version reads format {FORMAT_VERSION}; upgrade Claimgate"
            ),
        )
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        tracing::error!(error = error.to_string(), "the store failed");
        Code::StoreUnavailable
            .because("the store cannot be reached or written; nothing is promised, so try again")
    }
}
