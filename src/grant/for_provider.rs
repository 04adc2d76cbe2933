//! The revocations that a provider asks for, by its own names for users and logins.

use serde_json::{Map, Value};

use super::revoking::{Entry, Owners, all_until, until_expiry};
use super::store::{Expect, RecordKind, StoreError};
use super::{Audit, Grant, GrantRegistry, RecordKey, Target};
use crate::base::clock::UnixTime;
use crate::base::encoding::base64url;
use crate::tenant::Tenant;
use crate::token::{Claims, LogoutToken, Subject};

/// What a provider wants ended, of one user.
pub struct Ending<'a> {
    tenant: &'a Tenant,
    subs: Vec<String>,
    /// The same users as the tenant's `claims.subject` names them, where that can be known.
    subjects: Vec<String>,
    emails: Vec<String>,
    extent: Extent,
}

enum Extent {
    User,
    /// With the user's credentials that do not say which login they are from.
    Login(String),
    /// An id that is ended both as a user's and as a login's, since it could be either.
    Either(String),
}

impl<'a> Ending<'a> {
    pub fn of_logout(tenant: &'a Tenant, token: &LogoutToken) -> Self {
        let claims = token.claims();
        Self {
            tenant,
            subs: claims.identifier(&["sub"]).map(String::from).into_iter().collect(),
            subjects: tenant.settings.subject_of_logout(claims).into_iter().collect(),
            emails: Vec::new(),
            extent: claims.identifier(&["sid"]).map_or(Extent::User, |id| Extent::Login(id.into())),
        }
    }

    /// The login that the subject names, or else its user.
    pub fn of_login(tenant: &'a Tenant, subject: Subject) -> Self {
        let extent = match (&subject.login, &subject.opaque) {
            (Some(id), _) => Extent::Login(id.clone()),
            (None, Some(id)) => Extent::Either(id.clone()),
            (None, None) => Extent::User,
        };
        Self { extent, ..Self::of_user(tenant, subject) }
    }

    pub fn of_user(tenant: &'a Tenant, subject: Subject) -> Self {
        let as_subject = |sub: &String| {
            let claims =
                Claims::new(Map::from_iter([("sub".to_owned(), Value::from(sub.as_str()))]));
            tenant.settings.subject_of_logout(&claims)
        };
        Self {
            tenant,
            subjects: subject.subs.iter().filter_map(as_subject).collect(),
            subs: subject.subs,
            emails: subject.emails,
            extent: Extent::User,
        }
    }

    fn targets(&self) -> Vec<Target<'_>> {
        let login = |id| vec![Target::Login { tenant: &self.tenant.name, id }];
        match &self.extent {
            Extent::User => self.user_targets(),
            Extent::Login(id) => [login(id), self.sessionless_targets()].concat(),
            Extent::Either(id) => [self.user_targets(), login(id)].concat(),
        }
    }

    /// One user's `sub` may be another's subject, so each is revoked under its own kind of mark.
    fn user_targets(&self) -> Vec<Target<'_>> {
        let (tenant, mut targets) = (self.tenant.name.as_str(), Vec::new());
        targets.extend(self.subjects.iter().map(|subject| Target::User { tenant, subject }));
        targets.extend(self.subs.iter().map(|sub| Target::Sub { tenant, sub }));
        targets.extend(self.emails.iter().map(|email| Target::Email { tenant, email }));
        targets
    }

    fn sessionless_targets(&self) -> Vec<Target<'_>> {
        let (tenant, mut targets) = (self.tenant.name.as_str(), Vec::new());
        targets.extend(self.subs.iter().map(|name| Target::Sessionless { tenant, name }));
        if !self.tenant.settings.subject_is_sub() {
            targets.extend(
                self.subjects.iter().map(|subject| Target::SessionlessUser { tenant, subject }),
            );
        }
        targets.extend(self.emails.iter().map(|email| Target::SessionlessEmail { tenant, email }));
        targets
    }

    fn entries(&self, cut_off: UnixTime) -> Vec<Entry<'_>> {
        let longest_life = self.tenant.settings.longest_credential_life;
        self.targets().into_iter().map(|target| all_until(target, cut_off, longest_life)).collect()
    }

    fn owners(&self) -> Owners {
        Owners::These(
            self.subjects
                .iter()
                .map(|subject| Grant::owner_name(&self.tenant.name, subject))
                .collect(),
        )
    }
}

impl GrantRegistry {
    /// For a back-channel logout or a Global Token Revocation, whose token then counts as used.
    pub async fn log_out_for_provider(
        &self,
        ending: &Ending<'_>,
        token: &LogoutToken,
        now: UnixTime,
        why: &str,
    ) -> Result<(), StoreError> {
        let mut entries = ending.entries(now.max(token.issued_at));
        entries.push(until_expiry(
            Target::LogoutToken { tenant: &ending.tenant.name, id: &token.id },
            token.expires_at,
        ));
        self.revoke(&entries, ending.owners(), Audit { who: "provider", why }).await.map(drop)
    }

    /// The token does not cover the request's body, so a second use could name anyone. False if
    /// another request, to any replica, has taken it.
    pub async fn revoke_globally(
        &self,
        ending: &Ending<'_>,
        token: &LogoutToken,
        now: UnixTime,
    ) -> Result<bool, StoreError> {
        let mark = Target::LogoutToken { tenant: &ending.tenant.name, id: &token.id }.mark();
        let id = format!("token {}", base64url(mark.0));
        let place = RecordKey { kind: RecordKind::Lease, id: &id, owner: "" };
        if self
            .records
            .put(place, &(), token.expires_at.max(now + 1), Expect::Absent)
            .await?
            .is_none()
        {
            return Ok(false);
        }
        let stored = self.log_out_for_provider(ending, token, now, "global token revocation").await;
        if stored.is_err() {
            // The sender may then try again with the same token.
            let _ = self.records.delete(RecordKind::Lease, &id).await;
        }
        stored.map(|()| true)
    }

    /// It cuts off at the event's own time, so a late or repeated event ends nothing newer. False if
    /// all of it was stored before.
    pub async fn revoke_for_event(
        &self,
        ending: &Ending<'_>,
        happened_at: UnixTime,
        why: &str,
    ) -> Result<bool, StoreError> {
        let entries = ending.entries(happened_at);
        if entries.iter().all(|(_, revocation)| self.revocations.already_hold(revocation)) {
            return Ok(false);
        }
        self.revoke(&entries, ending.owners(), Audit { who: "provider", why }).await.map(|_| true)
    }
}
