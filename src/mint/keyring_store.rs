//! Where the keyring is kept: a file in the key folder, or the store that replicas share.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::keyring::Keyring;
use crate::base::clock::NEVER;
use crate::files::private_file;
use crate::files::text_file::TextFile;
use crate::grant::store::{Expect, FORMAT_VERSION, Location, RecordKind, StoreError};
use crate::grant::{RecordKey, Records, StoreSettings, Versioned};

const FILE: &str = "signing.json";
const RECORD: &str = "keyring";

/// Where the keyring is kept.
#[derive(Clone)]
pub enum KeyringStore {
    Folder(PathBuf),
    Store(Records),
}

impl KeyringStore {
    pub fn of(store: &StoreSettings, records: &Records) -> Self {
        match store.location {
            Location::Sqlite(_) => Self::Folder(store.key_folder.clone()),
            Location::Redis(_) => Self::Store(records.clone()),
        }
    }

    pub async fn read(&self) -> Result<Keyring, StoreError> {
        Ok(self.load().await?.map(|stored| stored.value).unwrap_or_default())
    }

    /// Applies `change` to the stored keyring, again if another process got in between.
    pub async fn update(
        &self,
        change: impl Fn(&mut Keyring) -> Result<(), StoreError>,
    ) -> Result<Keyring, StoreError> {
        const ATTEMPTS: usize = 10;
        for _ in 0..ATTEMPTS {
            let stored = self.load().await?;
            let mut ring = stored.as_ref().map(|stored| stored.value.clone()).unwrap_or_default();
            change(&mut ring)?;
            let unchanged = stored
                .as_ref()
                .is_some_and(|stored| stored.value == ring && !stored.sealed_by_old_secret);
            if unchanged || self.save(&ring, stored).await? {
                return Ok(ring);
            }
        }
        Err(StoreError::new("other processes keep changing the signing keys"))
    }

    async fn load(&self) -> Result<Option<Versioned<Keyring>>, StoreError> {
        match self {
            Self::Folder(folder) => {
                let ring = read_file(&folder.join(FILE))?;
                Ok(ring.map(|value| Versioned {
                    value,
                    version: String::new(),
                    sealed_by_old_secret: false,
                }))
            }
            Self::Store(records) => {
                let Some(stored) = records.get::<Value>(RecordKind::SigningKeys, RECORD).await?
                else {
                    return Ok(None);
                };
                let value = parse(Some(stored.value), "the store's signing keys")?;
                Ok(Some(Versioned {
                    value,
                    version: stored.version,
                    sealed_by_old_secret: stored.sealed_by_old_secret,
                }))
            }
        }
    }

    /// False if what is stored is no longer `replaced`.
    async fn save(
        &self,
        ring: &Keyring,
        replaced: Option<Versioned<Keyring>>,
    ) -> Result<bool, StoreError> {
        match self {
            Self::Folder(folder) => {
                let path = folder.join(FILE);
                let unwritable =
                    |error| StoreError::at(path.display(), format!("cannot write it: {error}"));
                let _lock = private_file::lock_folder(folder).map_err(unwritable)?;
                if read_file(&path)? != replaced.map(|stored| stored.value) {
                    return Ok(false);
                }
                let json =
                    serde_json::to_vec_pretty(ring).map_err(|error| unwritable(error.into()))?;
                private_file::replace(&path, &json).map_err(unwritable)?;
                Ok(true)
            }
            Self::Store(records) => {
                let expect = replaced
                    .as_ref()
                    .map_or(Expect::Absent, |stored| Expect::Version(&stored.version));
                Ok(records
                    .put(
                        RecordKey { kind: RecordKind::SigningKeys, id: RECORD, owner: "" },
                        ring,
                        NEVER,
                        expect,
                    )
                    .await?
                    .is_some())
            }
        }
    }
}

fn read_file(path: &Path) -> Result<Option<Keyring>, StoreError> {
    if !path.try_exists().map_err(|error| StoreError::at(path.display(), error))? {
        return Ok(None);
    }
    let file = TextFile::read(path).map_err(|fault| StoreError::new(fault.to_string()))?;
    parse(serde_json::from_str(&file.text).ok(), &path.display().to_string()).map(Some)
}

/// Serde's own messages are left out, since they may quote a private key.
fn parse(json: Option<Value>, place: &str) -> Result<Keyring, StoreError> {
    if let Some(newer) = json
        .as_ref()
        .and_then(|json| json["version"].as_i64())
        .filter(|found| *found > FORMAT_VERSION)
    {
        return Err(StoreError::newer_format(place, newer));
    }
    let is_whole =
        |ring: &Keyring| !ring.keys.is_empty() && ring.keys.iter().all(|key| key.open().is_some());
    json.and_then(|json| serde_json::from_value(json).ok()).filter(is_whole).ok_or_else(|| {
        StoreError::at(place, "the signing keys are damaged and were left as they are; restore them, or remove them to get new ones")
    })
}
