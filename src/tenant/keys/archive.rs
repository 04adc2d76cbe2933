//! Keeps the last good key sets, so that a restart during a provider's outage has keys.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::base::clock::UnixTime;

/// Keeps fetched key sets for a start while the provider is down. A failing archive only costs that
/// fallback, so it logs its failures and does not return them.
#[async_trait]
pub trait KeyArchive: Send + Sync {
    async fn save(&self, name: &str, entry: Value, keep_until: UnixTime);
    async fn load(&self, name: &str) -> Option<Value>;
    /// The names of all the sets in it.
    async fn names(&self) -> Vec<String>;
}

/// A provider's key set as it was last fetched, kept for a start while the provider is down.
#[derive(Serialize, Deserialize)]
pub(super) struct ArchivedSet {
    pub fetched_at: UnixTime,
    pub document: Map<String, Value>,
}
