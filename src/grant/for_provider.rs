//! The revocations that a provider asks for, by its own names for users and logins.

use serde_json::{Map, Value};

use super::revoking::{Entry, Owners, all_until, until_expiry};
use super::store::StoreError;
use super::{Audit, Grant, GrantRegistry, Target};
use crate::base::clock::UnixTime;
use crate::tenant::Tenant;
use crate::token::{Claims, LogoutToken, Subject};

/// What a provider wants ended: a user or, if `login` is set, only that one of the user's logins.
pub struct Ending<'a> {
    tenant: &'a Tenant,
    subs: Vec<String>,
    /// The same users as the tenant's `claims.subject` names them, where that can be known.
    subjects: Vec<String>,
    emails: Vec<String>,
    login: Option<String>,
    /// An id that is ended both as a user's and as a login's, since it could be either.
    possible_login: Option<String>,
}

impl<'a> Ending<'a> {
    pub fn of_logout(tenant: &'a Tenant, token: &LogoutToken) -> Self {
        let claims = token.claims();
        Self {
            tenant,
            subs: claims.identifier(&["sub"]).map(String::from).into_iter().collect(),
            subjects: tenant.settings.subject_of_logout(claims).into_iter().collect(),
            emails: Vec::new(),
            login: claims.identifier(&["sid"]).map(String::from),
            possible_login: None,
        }
    }

    /// With `prefers_login`, a login that the subject names is all that ends.
    pub fn of_subject(tenant: &'a Tenant, subject: Subject, prefers_login: bool) -> Self {
        let as_subject = |sub: &String| {
            let claims =
                Claims::new(Map::from_iter([("sub".to_owned(), Value::from(sub.as_str()))]));
            tenant.settings.subject_of_logout(&claims)
        };
        let ends_login = prefers_login || !subject.names_user();
        Self {
            tenant,
            subjects: subject.subs.iter().filter_map(as_subject).collect(),
            login: subject.login.filter(|_| ends_login),
            possible_login: subject.opaque.filter(|_| prefers_login),
            subs: subject.subs,
            emails: subject.emails,
        }
    }

    /// One user's `sub` may be another's subject, so each is revoked under its own kind of mark.
    fn targets(&self) -> Vec<Target<'_>> {
        let (tenant, mut targets) = (self.tenant.name.as_str(), Vec::new());
        if let Some(id) = &self.login {
            targets.push(Target::Login { tenant, id });
            targets.extend(self.subs.iter().map(|name| Target::Sessionless { tenant, name }));
            if !self.tenant.settings.subject_is_sub() {
                targets.extend(
                    self.subjects.iter().map(|subject| Target::SessionlessUser { tenant, subject }),
                );
            }
            return targets;
        }
        targets.extend(self.subjects.iter().map(|subject| Target::User { tenant, subject }));
        targets.extend(self.subs.iter().map(|sub| Target::Sub { tenant, sub }));
        targets.extend(self.emails.iter().map(|email| Target::Email { tenant, email }));
        targets.extend(self.possible_login.iter().map(|id| Target::Login { tenant, id }));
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

    /// It cuts off at the event's own time, so a late or repeated event ends nothing newer. False if
    /// all of it was stored before.
    pub async fn revoke_for_event(
        &self,
        ending: &Ending<'_>,
        happened_at: UnixTime,
        why: &str,
    ) -> Result<bool, StoreError> {
        let entries = ending.entries(happened_at);
        if entries.iter().all(|(_, revocation)| self.revocations.include(revocation)) {
            return Ok(false);
        }
        self.revoke(&entries, ending.owners(), Audit { who: "provider", why }).await.map(|_| true)
    }
}
