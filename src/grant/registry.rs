//! The store with its revocations in memory: opening it, following it, and its grants.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use moka::sync::Cache;

use super::seal::Sealer;
use super::store::{self, Access, Expect, Location, RecordKind, SharedCounts, Store, StoreError};
use super::{Grant, Lineage, RecordKey, Records, Revocations};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::files::secret::Secret;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Identity, RevokeBy};

const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// The `[store]` table: where the store is, and the secrets that encrypt its records.
#[derive(Clone, PartialEq)]
pub struct StoreSettings {
    pub location: Location,
    /// Where SQLite would have been before a move to Redis.
    pub former_file: Option<PathBuf>,
    /// Empty: the one in `key_folder`.
    pub secrets: Vec<Secret>,
    pub key_folder: PathBuf,
    pub max_staleness: i64,
}

/// The way to grants and revocations: the store, and this replica's copy of its revocations.
#[derive(Clone)]
pub struct GrantRegistry {
    pub(super) store: Arc<dyn Store>,
    pub records: Records,
    pub revocations: Arc<Revocations>,
    max_staleness: i64,
    /// By user, for `limits::LOGOUTS_PER_DAY`.
    pub(super) logouts: Cache<String, Arc<AtomicU32>>,
}

impl GrantRegistry {
    /// Returns with all of the store's revocations in memory.
    pub async fn open(settings: &StoreSettings, access: Access) -> Result<Self, StoreError> {
        let store = store::open(&settings.location, access).await?;
        let seal = match (settings.secrets.is_empty(), access) {
            (false, _) => Sealer::new(settings.secrets.clone()),
            (true, Access::Create) => Sealer::from_folder(&settings.key_folder)?,
            (true, _) => Sealer::from_folder_unchanged(&settings.key_folder)?,
        };
        let records = Records::new(store.clone(), seal, access);
        let logouts = Cache::builder()
            .max_capacity(limits::LOGOUT_COUNTERS)
            .time_to_live(Duration::from_secs(86_400))
            .build();
        let registry = Self {
            store,
            records,
            logouts,
            revocations: Arc::default(),
            max_staleness: settings.max_staleness,
        };
        registry.store.catch_up(&registry.revocations).await?;
        if let Some(file) = &settings.former_file {
            registry.carry_over(file, access).await?;
        }
        registry.revocations.confirm_current_until(clock::now() + registry.max_staleness);
        Ok(registry)
    }

    /// A move to Redis must not let revoked users back in.
    async fn carry_over(&self, file: &Path, access: Access) -> Result<(), StoreError> {
        let former_store = store::open(&Location::Sqlite(file.into()), Access::ReadOnly).await?;
        if !former_store.exists().await? {
            return Ok(());
        }
        let former = Arc::default();
        former_store.catch_up(&former).await?;
        let revocations: Vec<_> = former.all().collect();
        if access != Access::ReadOnly {
            self.store.append(&revocations).await?;
            tracing::info!(file = %file.display(), count = revocations.len(), "this file's revocations are in Redis now; it can be removed");
        }
        self.revocations.apply(revocations);
        Ok(())
    }

    /// False for a reader of a store that no gateway has made yet.
    pub async fn has_store(&self) -> Result<bool, StoreError> {
        self.store.exists().await
    }

    /// Learns what other processes revoke. Never returns.
    pub async fn follow(&self) {
        let mut failing = false;
        loop {
            let asked_at = clock::now();
            match self.store.catch_up(&self.revocations).await {
                Ok(()) => {
                    self.revocations.confirm_current_until(asked_at + self.max_staleness);
                    if std::mem::take(&mut failing) {
                        tracing::info!("the store is back, and revocations are current");
                    }
                    self.store.wait_for_changes().await;
                }
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::error!(
                            error = error.to_string(),
                            "cannot read revocations from the store"
                        );
                    }
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    /// For a stop: the store may have lost, a moment ago, what only this process still holds.
    pub async fn write_back(&self) {
        if let Err(error) = self.store.catch_up(&self.revocations).await {
            tracing::warn!(
                error = error.to_string(),
                "cannot make sure that the store has all revocations"
            );
        }
    }

    /// Whether it is certain that no gateway is running on the store.
    pub fn is_unused(&self) -> bool {
        self.store.is_unused()
    }

    pub fn shared_counts(&self) -> Option<SharedCounts> {
        self.store.shared_counts()
    }

    /// Drops what has run out. Never returns.
    pub async fn sweep(&self) {
        loop {
            let (revocations, now) = (self.revocations.clone(), clock::now());
            let _ = tokio::task::spawn_blocking(move || revocations.sweep(now)).await;
            if let Err(error) = self.store.sweep(now).await {
                tracing::warn!(error = error.to_string(), "cannot sweep the store");
            }
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    /// How many seconds ago the revocations were last known to be complete.
    pub fn lag(&self, now: UnixTime) -> i64 {
        (now + self.max_staleness - self.revocations.current_until()).max(0)
    }

    /// With `revoke_by = "auth_time"`, how old a login may be to count as later than every revocation
    /// that is about this caller. `None` if there is none, or a new token is enough.
    pub fn max_age_after_revocation(
        &self,
        identity: &Identity,
        lineage: &Lineage,
        now: UnixTime,
    ) -> Option<i64> {
        if identity.profile().tenant.settings.revoke_by != RevokeBy::AuthTime {
            return None;
        }
        let cut_off = self.revocations.latest_for(lineage)?;
        Some((now - cut_off - 1).max(0))
    }

    pub async fn add_grant(&self, grant: &Grant) -> Result<(), Refusal> {
        let owner = grant.owner();
        if self.records.count(RecordKind::Grant, &owner).await? >= limits::GRANTS_PER_USER {
            return Err(Code::Overloaded
                .because("the user has too many grants; reuse tokens until they expire"));
        }
        self.records
            .put(
                RecordKey { kind: RecordKind::Grant, id: &grant.id, owner: &owner },
                grant,
                grant.expires_at,
                Expect::Absent,
            )
            .await?;
        Ok(())
    }

    pub async fn grant(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        let found =
            self.records.get::<Grant>(RecordKind::Grant, id).await?.map(|found| found.value);
        Ok(found.filter(|grant| !self.revocations.cover(&grant.lineage)))
    }

    /// The live grants of the user that an operator means by this name.
    pub async fn grants_of_user(&self, tenant: &str, name: &str) -> Result<Vec<Grant>, StoreError> {
        let mut grants = Vec::new();
        for subject in Grant::subjects_named(tenant, name) {
            grants.extend(self.grants(Some(&Grant::owner_name(tenant, subject))).await?);
        }
        Ok(grants)
    }

    /// The live grants of one user, or of all, oldest first.
    pub async fn grants(&self, owner: Option<&str>) -> Result<Vec<Grant>, StoreError> {
        let mut grants: Vec<Grant> = self.records.list(RecordKind::Grant, owner).await?;
        grants.retain(|grant| !self.revocations.cover(&grant.lineage));
        grants.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(grants)
    }
}
