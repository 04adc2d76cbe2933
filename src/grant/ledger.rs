//! Revoking and granting: first the store, then memory, then the answer.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use moka::sync::Cache;

use super::seal::Seal;
use super::store::{self, Access, Expect, Kind, Location, Store, StoreError};
use super::{Grant, Records, Revocation, Revocations, Target};
use crate::clock::{self, UnixTime};
use crate::limits;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::tenant::Identity;

const SWEEP_EVERY: Duration = Duration::from_secs(60);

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

#[derive(Clone)]
pub struct Ledger {
    store: Arc<dyn Store>,
    pub records: Records,
    pub revocations: Arc<Revocations>,
    max_staleness: i64,
    /// By user, for `limits::LOGOUTS_PER_DAY`.
    logouts: Cache<String, Arc<AtomicU32>>,
}

/// A revocation with what it stands for, for the audit line.
type Entry<'a> = (Target<'a>, Revocation);

/// Who revokes, and why.
#[derive(Clone, Copy)]
pub struct Audit<'a> {
    pub who: &'a str,
    pub why: &'a str,
}

impl Ledger {
    /// Returns with all of the store's revocations in memory.
    pub async fn open(settings: &StoreSettings, access: Access) -> Result<Self, StoreError> {
        let store = store::open(&settings.location, access).await?;
        let seal = match (settings.secrets.is_empty(), access) {
            (false, _) => Seal::new(settings.secrets.clone()),
            (true, Access::ReadWrite) => Seal::from_folder(&settings.key_folder)?,
            (true, Access::ReadOnly) => Seal::from_folder_unchanged(&settings.key_folder)?,
        };
        let records = Records::new(store.clone(), seal, access);
        let logouts = Cache::builder()
            .max_capacity(limits::LOGOUT_COUNTERS)
            .time_to_live(Duration::from_secs(86_400))
            .build();
        let ledger = Self {
            store,
            records,
            logouts,
            revocations: Arc::default(),
            max_staleness: settings.max_staleness,
        };
        ledger.store.catch_up(&ledger.revocations).await?;
        if let Some(file) = settings.former_file.as_ref().filter(|file| file.exists()) {
            ledger.carry_over(file, access).await?;
        }
        ledger.revocations.confirm_current_until(clock::now() + ledger.max_staleness);
        Ok(ledger)
    }

    /// A move to Redis must not let revoked users back in.
    async fn carry_over(&self, file: &Path, access: Access) -> Result<(), StoreError> {
        let former = Arc::default();
        store::open(&Location::Sqlite(file.into()), Access::ReadOnly)
            .await?
            .catch_up(&former)
            .await?;
        let revocations: Vec<_> = former.all().collect();
        if access == Access::ReadWrite {
            self.store.append(&revocations).await?;
            tracing::info!(file = %file.display(), count = revocations.len(), "this file's revocations are in Redis now; it can be removed");
        }
        self.revocations.apply(revocations);
        Ok(())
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
                    self.store.wait_for_news().await;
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

    /// The presented token, and its login if it has one.
    pub async fn log_out(
        &self,
        identity: &Identity,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let tenant = &identity.profile().tenant.name;
        let login =
            identity.login_id().map(|id| all_until_now(Target::Login { tenant, id }, identity));
        self.revoke_own(
            user_of(identity),
            login.into_iter().chain([token_of(identity)]).collect(),
            audit,
        )
        .await
    }

    /// A browser login, and the provider's login that it came from if that has an id.
    pub async fn log_out_grant(
        &self,
        grant: &Grant,
        login_id: Option<&str>,
        longest_life: Option<i64>,
    ) -> Result<usize, StoreError> {
        let until_now = |target| all_until(target, clock::now(), longest_life);
        let login = login_id.map(|id| until_now(Target::Login { tenant: &grant.tenant, id }));
        let user = until_now(Target::User { tenant: &grant.tenant, subject: &grant.subject });
        self.revoke_own(
            user,
            login.into_iter().chain([end_of(grant)]).collect(),
            Audit { who: &grant.owner(), why: "logout" },
        )
        .await
    }

    pub async fn revoke_token(
        &self,
        identity: &Identity,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        self.revoke(&[token_of(identity)], Some(&identity.profile().qualified_name()), audit).await
    }

    /// All that the caller has.
    pub async fn revoke_caller(
        &self,
        identity: &Identity,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        self.revoke(&[user_of(identity)], Some(&identity.profile().qualified_name()), audit).await
    }

    pub async fn revoke_grant(&self, grant: &Grant, audit: Audit<'_>) -> Result<usize, StoreError> {
        self.revoke(&[end_of(grant)], Some(&grant.owner()), audit).await
    }

    /// All that was issued under the target until now.
    pub async fn revoke_all(
        &self,
        target: Target<'_>,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let owner = if let Target::User { tenant, subject } = target {
            Some(Grant::owner_name(tenant, subject))
        } else {
            None
        };
        self.revoke(&[all_until(target, clock::now(), None)], owner.as_deref(), audit).await
    }

    /// What users can cause at will is counted, so that none of them fills the store.
    async fn revoke_own(
        &self,
        whole_user: Entry<'_>,
        mut entries: Vec<Entry<'_>>,
        mut audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        if self.logouts.get_with_by_ref(audit.who, Arc::default).fetch_add(1, Ordering::Relaxed)
            >= limits::LOGOUTS_PER_DAY
        {
            (entries, audit.why) = (vec![whole_user], "too many logouts in a day, so all is ended");
        }
        self.revoke(&entries, Some(audit.who), audit).await
    }

    /// Gives the number of grants that it ended, looking at those of `owner` or else at all.
    pub async fn revoke(
        &self,
        revocations: &[Entry<'_>],
        owner: Option<&str>,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let new: Vec<_> = revocations.iter().map(|(_, revocation)| *revocation).collect();
        let what: Vec<_> = revocations
            .iter()
            .filter(|(target, _)| !matches!(target, Target::LogoutToken { .. }))
            .filter_map(|(target, _)| serde_json::to_string(target).ok())
            .collect();
        let (ledger, owner) = (self.clone(), owner.map(String::from));
        let (who, why) = (audit.who.to_owned(), audit.why.to_owned());
        // In a task of its own: a caller who hangs up must not leave it stored but not audited.
        let revoke = async move {
            ledger.store.append(&new).await?;
            ledger.revocations.apply(new);
            for what in what {
                tracing::info!(target: "audit", who, what, why, "revoked");
            }
            // The revocation has ended them; a record that stays behind is swept when it runs out.
            let mut ended: Vec<Grant> =
                ledger.records.list(Kind::Grant, owner.as_deref()).await.unwrap_or_default();
            ended.retain(|grant| ledger.revocations.cover(&grant.lineage));
            for grant in &ended {
                let _ = ledger.records.delete(Kind::Grant, &grant.id).await;
            }
            Ok(ended.len())
        };
        tokio::spawn(revoke).await.map_err(|error| StoreError::new(error.to_string()))?
    }

    pub async fn add_grant(&self, grant: &Grant) -> Result<(), Refusal> {
        let owner = grant.owner();
        if self.records.count(Kind::Grant, &owner).await? >= limits::GRANTS_PER_USER {
            return Err(Code::Overloaded
                .because("the user has too many grants; reuse tokens until they expire"));
        }
        self.records
            .put((Kind::Grant, &grant.id, &owner), grant, grant.expires_at, Expect::Absent)
            .await?;
        Ok(())
    }

    /// The live grants of one user, or of all, oldest first.
    pub async fn grants(&self, owner: Option<&str>) -> Result<Vec<Grant>, StoreError> {
        let mut grants: Vec<Grant> = self.records.list(Kind::Grant, owner).await?;
        grants.retain(|grant| !self.revocations.cover(&grant.lineage));
        grants.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(grants)
    }
}

fn end_of(grant: &Grant) -> Entry<'_> {
    let target = Target::Grant { id: &grant.id };
    (target, Revocation::until_expiry(target.mark(), grant.expires_at))
}

fn user_of(identity: &Identity) -> Entry<'_> {
    let profile = identity.profile();
    all_until_now(
        Target::User { tenant: &profile.tenant.name, subject: &profile.subject },
        identity,
    )
}

fn token_of(identity: &Identity) -> Entry<'_> {
    let profile = identity.profile();
    let target = Target::Token {
        tenant: &profile.tenant.name,
        subject: &profile.subject,
        id: identity.token_id(),
    };
    (target, Revocation::until_expiry(target.mark(), identity.lifetime().expires_at))
}

/// A provider whose clock is ahead must not let the presented token escape.
fn all_until_now<'a>(target: Target<'a>, presented: &Identity) -> Entry<'a> {
    let cut_off = clock::now().max(presented.lifetime().issued_at.unwrap_or(0));
    let longest_life = presented.profile().tenant.settings.longest_credential_life;
    all_until(target, cut_off, longest_life)
}

pub fn all_until(target: Target<'_>, cut_off: UnixTime, longest_life: Option<i64>) -> Entry<'_> {
    (target, Revocation::of_all_issued_until(target.mark(), cut_off, longest_life))
}
