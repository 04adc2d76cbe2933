//! Gives each call that a request makes to the store a span.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Expect, Record, RecordKind, SharedCounts, Store, StoreError};
use crate::base::clock::UnixTime;
use crate::base::spans::CallSpan;
use crate::grant::{Revocation, Revocations};

/// A store, with the name that OpenTelemetry has for its kind.
pub struct Traced<S>(pub S, pub &'static str);

impl<S> Traced<S> {
    async fn in_span<T>(
        &self,
        operation: &'static str,
        collection: &'static str,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let span = CallSpan::store(self.1, operation, collection);
        let outcome = call.await;
        if outcome.is_ok() {
            span.succeed()
        } else {
            span.fail("store_unavailable")
        }
        outcome
    }
}

#[async_trait]
impl<S: Store> Store for Traced<S> {
    async fn exists(&self) -> Result<bool, StoreError> {
        self.0.exists().await
    }

    fn is_unused(&self) -> bool {
        self.0.is_unused()
    }

    fn shared_counts(&self) -> Option<SharedCounts> {
        self.0.shared_counts()
    }

    async fn append(&self, revocations: &[Revocation]) -> Result<(), StoreError> {
        self.in_span("append", "revocations", self.0.append(revocations)).await
    }

    async fn catch_up(&self, memory: &Arc<Revocations>) -> Result<(), StoreError> {
        self.0.catch_up(memory).await
    }

    async fn wait_for_changes(&self) {
        self.0.wait_for_changes().await;
    }

    async fn get(&self, kind: RecordKind, id: &str) -> Result<Option<Record>, StoreError> {
        self.in_span("get", kind.name(), self.0.get(kind, id)).await
    }

    async fn put(&self, record: Record, expect: Expect<'_>) -> Result<bool, StoreError> {
        self.in_span("put", record.kind.name(), self.0.put(record, expect)).await
    }

    async fn delete(&self, kind: RecordKind, id: &str) -> Result<bool, StoreError> {
        self.in_span("delete", kind.name(), self.0.delete(kind, id)).await
    }

    async fn list(&self, kind: RecordKind, owner: Option<&str>) -> Result<Vec<Record>, StoreError> {
        self.in_span("list", kind.name(), self.0.list(kind, owner)).await
    }

    async fn count(&self, kind: RecordKind, owner: &str) -> Result<usize, StoreError> {
        self.in_span("count", kind.name(), self.0.count(kind, owner)).await
    }

    async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        self.0.sweep(now).await
    }
}
