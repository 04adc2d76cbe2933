//! Typed values in the store. Each is sealed, so one who can write to the store cannot forge one.

use std::sync::Arc;

use async_trait::async_trait;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::seal::Sealer;
use super::store::{Access, Expect, Record, RecordKind, Store, StoreError};
use crate::base::clock::UnixTime;
use crate::base::encoding::{base64url, from_base64url, random_id};
use crate::tenant::keys::KeyArchive;

/// Typed records in the store, encrypted on the way in and decrypted on the way out.
#[derive(Clone)]
pub struct Records {
    store: Arc<dyn Store>,
    seal: Arc<Sealer>,
    access: Access,
}

/// Where a record is kept, and whose it is.
#[derive(Clone, Copy)]
pub struct RecordKey<'a> {
    pub kind: RecordKind,
    pub id: &'a str,
    /// The user that it is listed under, or empty.
    pub owner: &'a str,
}

/// A record's value, with the version that a conditional write must name.
pub struct Versioned<T> {
    pub value: T,
    pub version: String,
    pub sealed_by_old_secret: bool,
}

impl Records {
    pub(super) fn new(store: Arc<dyn Store>, seal: Sealer, access: Access) -> Self {
        Self { store, seal: Arc::new(seal), access }
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        kind: RecordKind,
        id: &str,
    ) -> Result<Option<Versioned<T>>, StoreError> {
        self.store.get(kind, id).await?.map(|record| self.open(record)).transpose()
    }

    /// A record that no secret opens counts as absent, which suits one that only lets someone in.
    pub async fn get_if_readable<T: DeserializeOwned>(
        &self,
        kind: RecordKind,
        id: &str,
    ) -> Result<Option<Versioned<T>>, StoreError> {
        let log =
            |error: &StoreError| tracing::warn!(error = error.to_string(), "a record is ignored");
        Ok(self
            .store
            .get(kind, id)
            .await?
            .and_then(|record| self.open(record).inspect_err(log).ok()))
    }

    /// Gives the new version, or `None` if the record was not as expected.
    pub async fn put(
        &self,
        RecordKey { kind, id, owner }: RecordKey<'_>,
        value: &impl Serialize,
        expires_at: UnixTime,
        expect: Expect<'_>,
    ) -> Result<Option<String>, StoreError> {
        let sealed = self.seal_value(&[kind.name(), id, owner], value)?;
        let version = random_id();
        let record = Record {
            kind,
            id: id.into(),
            owner: owner.into(),
            version: version.clone(),
            expires_at,
            sealed,
        };
        Ok(self.store.put(record, expect).await?.then_some(version))
    }

    pub async fn delete(&self, kind: RecordKind, id: &str) -> Result<bool, StoreError> {
        self.store.delete(kind, id).await
    }

    pub async fn count(&self, kind: RecordKind, owner: &str) -> Result<usize, StoreError> {
        self.store.count(kind, owner).await
    }

    /// Seals a value that someone else keeps. It opens for the same `purpose` only.
    pub fn seal_for(&self, purpose: &str, value: &impl Serialize) -> Result<String, StoreError> {
        self.seal_value(&[purpose], value).map(base64url)
    }

    pub fn open_for<T: DeserializeOwned>(&self, purpose: &str, sealed: &str) -> Option<T> {
        serde_json::from_slice(&self.seal.open(&[purpose], &from_base64url(sealed)?)?.plain).ok()
    }

    /// The present time, in a form that only gateways on this store can make.
    pub fn stamp(&self, now: UnixTime) -> Option<String> {
        let time = now.to_string();
        Some(format!("{time}.{}", base64url(self.seal.tag(time.as_bytes())?)))
    }

    pub fn time_of_stamp(&self, stamp: &str) -> Option<UnixTime> {
        let (time, tag) = stamp.split_once('.')?;
        time.parse().ok().filter(|_| {
            from_base64url(tag).is_some_and(|tag| self.seal.is_tag(time.as_bytes(), &tag))
        })
    }

    /// Leaves out what no secret opens, which can let nobody in.
    pub async fn list<T: DeserializeOwned>(
        &self,
        kind: RecordKind,
        owner: Option<&str>,
    ) -> Result<Vec<T>, StoreError> {
        let records = self.store.list(kind, owner).await?;
        Ok(records.into_iter().filter_map(|record| Some(self.open(record).ok()?.value)).collect())
    }

    fn seal_value(&self, binding: &[&str], value: &impl Serialize) -> Result<Vec<u8>, StoreError> {
        self.seal.seal(
            binding,
            serde_json::to_vec(value).map_err(|error| StoreError::new(error.to_string()))?,
        )
    }

    fn open<T: DeserializeOwned>(&self, record: Record) -> Result<Versioned<T>, StoreError> {
        let kind = record.kind.name();
        let opened = self.seal.open(&[kind, &record.id, &record.owner], &record.sealed).ok_or_else(|| {
            StoreError::new(format!(
                "a `{kind}` record is damaged or was sealed with another secret; list that one under `store.secret` too"
            ))
        })?;
        let value = serde_json::from_slice(&opened.plain).map_err(|_| {
            StoreError::new(format!(
                "a `{kind}` record is in a format that this version cannot read"
            ))
        })?;
        Ok(Versioned { value, version: record.version, sealed_by_old_secret: opened.by_old_secret })
    }
}

#[async_trait]
impl KeyArchive for Records {
    async fn save(&self, name: &str, entry: serde_json::Value, keep_until: UnixTime) {
        if self.access != Access::ReadOnly {
            logged(
                self.put(
                    RecordKey { kind: RecordKind::KeySet, id: name, owner: "" },
                    &entry,
                    keep_until,
                    Expect::Anything,
                )
                .await,
            );
        }
    }

    async fn load(&self, name: &str) -> Option<serde_json::Value> {
        logged(self.get(RecordKind::KeySet, name).await).map(|found| found.value)
    }

    async fn names(&self) -> Vec<String> {
        logged(self.store.list(RecordKind::KeySet, None).await)
            .into_iter()
            .map(|record| record.id)
            .collect()
    }
}

fn logged<T: Default>(outcome: Result<T, StoreError>) -> T {
    let log = |error: &StoreError| {
        tracing::warn!(
            error = error.to_string(),
            "the store's copy of providers' keys is unavailable"
        )
    };
    outcome.inspect_err(log).unwrap_or_default()
}
