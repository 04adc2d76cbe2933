//! Every way to revoke: first the store, then memory, then the answer.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::store::{RecordKind, StoreError};
use super::{Grant, GrantRegistry, Revocation, Target};
use crate::base::clock::{self, UnixTime};
use crate::base::encoding::Digest;
use crate::base::{limits, spans};
use crate::tenant::{Identity, TenantSettings};

/// Who revokes, and why.
#[derive(Clone, Copy)]
pub struct Audit<'a> {
    pub who: &'a str,
    pub why: &'a str,
}

/// A revocation with what it stands for, for the audit line.
pub(super) type Entry<'a> = (Target<'a>, Revocation);

/// Whose grants a revocation may have ended. Their records are deleted, and counted.
pub(super) enum Owners {
    These(Vec<String>),
    /// Only for an operator's command, since it opens every grant in the store.
    All,
}

impl GrantRegistry {
    /// The presented token, and its login if it has one.
    pub async fn log_out(
        &self,
        identity: &Identity,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let tenant = &identity.profile().tenant.name;
        let login = identity.identifiers().login_id.as_ref().map(|id| Target::Login { tenant, id });
        let mut entries = token_of(identity);
        entries.extend(login.map(|login| all_until_now(login, identity)));
        self.revoke_own(user_of(identity), entries, audit).await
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
        let entries = login.into_iter().chain([end_of(grant)]).collect();
        self.revoke_own(user, entries, Audit { who: &grant.owner(), why: "logout" }).await
    }

    /// One token, as each of these readings has it.
    pub async fn revoke_token(
        &self,
        readings: &[Identity],
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let entries: Vec<_> = readings.iter().flat_map(token_of).collect();
        let owners = readings.iter().map(|identity| identity.profile().qualified_name()).collect();
        self.revoke(&entries, Owners::These(owners), audit).await
    }

    /// An opaque token that its provider has ended, while replicas may still remember it as active.
    pub async fn revoke_inactive_token(
        &self,
        digest: &Digest,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let entry = until_expiry(Target::Signed { digest }, clock::now());
        self.revoke(&[entry], Owners::These(Vec::new()), audit).await
    }

    /// All that the caller has.
    pub async fn revoke_caller(
        &self,
        identity: &Identity,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let owner = identity.profile().qualified_name();
        self.revoke(&[user_of(identity)], Owners::These(vec![owner]), audit).await
    }

    pub async fn revoke_grant(&self, grant: &Grant, audit: Audit<'_>) -> Result<usize, StoreError> {
        self.revoke(&[end_of(grant)], Owners::These(vec![grant.owner()]), audit).await
    }

    /// All that a user was issued until now, by the name that an operator gave.
    pub async fn revoke_user(
        &self,
        tenant: &str,
        name: &str,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        self.revoke_user_and_email(tenant, name, None, audit).await
    }

    /// The same and, in the same write, all that carries the email. Grants that only the email ends are not counted.
    pub async fn revoke_user_and_email(
        &self,
        tenant: &str,
        name: &str,
        email: Option<&str>,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let subjects = || Grant::subjects_named(tenant, name);
        let targets = subjects().map(|subject| Target::User { tenant, subject });
        let targets = targets.chain(email.map(|email| Target::Email { tenant, email }));
        let entries: Vec<_> = targets.map(|target| all_until(target, clock::now(), None)).collect();
        let owners = subjects().map(|subject| Grant::owner_name(tenant, subject)).collect();
        self.revoke(&entries, Owners::These(owners), audit).await
    }

    /// All that the tenants of one table were issued until now.
    pub async fn revoke_table(
        &self,
        table: &Arc<TenantSettings>,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        // Replicas of the first release know a template's tenants by their own names only.
        let listed: Vec<_> = table
            .allowed
            .values()
            .into_iter()
            .flatten()
            .map(|value| table.tenant(Some(value)))
            .collect();
        let names = listed.iter().map(|tenant| &tenant.name).chain([&table.name]);
        let entries: Vec<_> =
            names.map(|tenant| all_until(Target::Tenant { tenant }, clock::now(), None)).collect();
        self.revoke(&entries, Owners::All, audit).await
    }

    /// All that was issued under the target until now.
    pub async fn revoke_all(
        &self,
        target: Target<'_>,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        self.revoke(&[all_until(target, clock::now(), None)], Owners::All, audit).await
    }

    /// What users can cause at will is counted, so that none of them fills the store.
    async fn revoke_own(
        &self,
        whole_user: Entry<'_>,
        mut entries: Vec<Entry<'_>>,
        mut audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let earlier =
            self.logouts.get_with_by_ref(audit.who, Arc::default).fetch_add(1, Ordering::Relaxed);
        if earlier >= limits::LOGOUTS_PER_DAY {
            (entries, audit.why) = (vec![whole_user], "too many logouts in a day, so all is ended");
        }
        self.revoke(&entries, Owners::These(vec![audit.who.to_owned()]), audit).await
    }

    /// Gives the number of grants that it ended.
    pub(super) async fn revoke(
        &self,
        entries: &[Entry<'_>],
        owners: Owners,
        audit: Audit<'_>,
    ) -> Result<usize, StoreError> {
        let new: Vec<_> = entries.iter().map(|(_, revocation)| *revocation).collect();
        // These two stand beside another entry that says what was revoked.
        let is_beside = |target: &Target<'_>| {
            matches!(target, Target::LogoutToken { .. } | Target::Signed { .. })
        };
        let told = entries
            .iter()
            .map(|(target, _)| target)
            .filter(|target| entries.len() == 1 || !is_beside(target));
        let mut what: Vec<_> =
            told.filter_map(|target| serde_json::to_string(target).ok()).collect();
        what.sort();
        what.dedup();
        let (registry, who, why) = (self.clone(), audit.who.to_owned(), audit.why.to_owned());
        // In a task of its own: a caller who hangs up must not leave it stored but not audited.
        let revoke = async move {
            registry.store.append(&new).await?;
            registry.revocations.apply(new);
            for what in what {
                tracing::info!(target: "audit", who, what, why, "revoked");
            }
            Ok(match owners {
                Owners::All => registry.delete_ended_grants(None).await,
                Owners::These(owners) => {
                    let mut ended = 0;
                    for owner in &owners {
                        ended += registry.delete_ended_grants(Some(owner)).await;
                    }
                    ended
                }
            })
        };
        spans::spawn(revoke).await.map_err(|error| StoreError::new(error.to_string()))?
    }

    /// The revocation has ended them; a record that stays behind is swept when it runs out.
    async fn delete_ended_grants(&self, owner: Option<&str>) -> usize {
        let mut ended: Vec<Grant> =
            self.records.list(RecordKind::Grant, owner).await.unwrap_or_else(|error| {
                tracing::warn!(
                    error = error.to_string(),
                    "the revocation is in force, but its grants cannot be counted"
                );
                Vec::new()
            });
        ended.retain(|grant| self.revocations.cover(&grant.lineage));
        for grant in &ended {
            let _ = self.records.delete(RecordKind::Grant, &grant.id).await;
        }
        ended.len()
    }
}

fn end_of(grant: &Grant) -> Entry<'_> {
    until_expiry(Target::Grant { id: &grant.id }, grant.expires_at)
}

fn user_of(identity: &Identity) -> Entry<'_> {
    let profile = identity.profile();
    all_until_now(
        Target::User { tenant: &profile.tenant.name, subject: &profile.subject },
        identity,
    )
}

/// By its id, which also ends a token that is signed anew, and by its digest, which outlasts any
/// change of the settings.
fn token_of(identity: &Identity) -> Vec<Entry<'_>> {
    let (tenant, ids) = (&identity.profile().tenant.name, identity.identifiers());
    let by_id = ids
        .subjects
        .iter()
        .filter_map(|subject| Some(Target::Token { tenant, subject, id: ids.token_ids.first()? }));
    // A stream may outlast its token, so the revocation of one that has expired is kept a while too.
    let end = identity.lifetime().expires_at.max(clock::now());
    by_id
        .chain([Target::Signed { digest: &ids.digest }])
        .map(|target| until_expiry(target, end))
        .collect()
}

/// A provider whose clock is ahead must not let the presented token escape.
fn all_until_now<'a>(target: Target<'a>, presented: &Identity) -> Entry<'a> {
    let cut_off = clock::now().max(presented.lifetime().starts_at().unwrap_or(0));
    all_until(target, cut_off, presented.profile().tenant.settings.longest_credential_life)
}

pub(super) fn all_until(
    target: Target<'_>,
    cut_off: UnixTime,
    longest_life: Option<i64>,
) -> Entry<'_> {
    (target, Revocation::of_all_issued_until(target.mark(), cut_off, longest_life))
}

pub(super) fn until_expiry(target: Target<'_>, expires_at: UnixTime) -> Entry<'_> {
    (target, Revocation::until_expiry(target.mark(), expires_at))
}
