//! What can be revoked, and which of those things a credential descends from.

use serde::{Deserialize, Serialize, Serializer};
use smallvec::{SmallVec, smallvec};

use crate::base::clock::UnixTime;
use crate::base::encoding::{Digest, base64url, from_base64url, sha256_of_parts};
use crate::tenant::Identity;

/// What one revocation ends.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Target<'a> {
    /// With the subject, so that one user's `jti` cannot revoke another's token.
    Token {
        tenant: &'a str,
        subject: &'a str,
        id: &'a str,
    },
    /// A token by what was signed, which no setting and no way of reading it changes.
    Signed {
        #[serde(skip)]
        digest: &'a Digest,
    },
    Login {
        tenant: &'a str,
        id: &'a str,
    },
    User {
        tenant: &'a str,
        subject: &'a str,
    },
    /// A user by `sub`, where the tenant's subject is another claim.
    Sub {
        tenant: &'a str,
        sub: &'a str,
    },
    /// Whoever has this email in their credential, in any letter case.
    Email {
        tenant: &'a str,
        email: &'a str,
    },
    /// A user's credentials that name no `sid`, and so may be from any of the user's logins. The
    /// name is the user's `sub`.
    Sessionless {
        tenant: &'a str,
        name: &'a str,
    },
    /// The same by the subject, where that is another claim.
    SessionlessUser {
        tenant: &'a str,
        subject: &'a str,
    },
    /// The same by the user's email.
    SessionlessEmail {
        tenant: &'a str,
        email: &'a str,
    },
    /// A client at the provider.
    Client {
        tenant: &'a str,
        client: &'a str,
    },
    /// A tenant, or all that a template makes.
    Tenant {
        tenant: &'a str,
    },
    Grant {
        id: &'a str,
    },
    /// A logout token, or the token of a Global Token Revocation, that has been acted on.
    LogoutToken {
        tenant: &'a str,
        id: &'a str,
    },
    /// One of `[clients]`.
    GatewayClient {
        client: &'a str,
    },
}

/// A target's name in memory and in the store. How it is derived is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mark(pub [u8; MARK_BYTES]);

const MARK_BYTES: usize = 16;
/// The token by id and by digest, its user, email, tenant, login and client.
const USUAL_MARKS: usize = 7;

/// A credential's marks, and those of each credential that it was exchanged from.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Lineage(SmallVec<[Generation; 1]>);

#[derive(Clone, Debug)]
struct Generation {
    issued_at: UnixTime,
    marks: SmallVec<[Mark; USUAL_MARKS]>,
}

/// Stands for a missing `iat` and `nbf`, which every revocation therefore covers.
const AT_THE_BEGINNING: UnixTime = 0;

impl Target<'_> {
    pub fn mark(self) -> Mark {
        let parts: &[&str] = match self {
            Self::Token { tenant, subject, id } => &["token", tenant, subject, id],
            Self::Signed { digest } => &["signed", &base64url(digest)],
            Self::Login { tenant, id } => &["login", tenant, id],
            Self::User { tenant, subject } => &["user", tenant, subject],
            Self::Sub { tenant, sub } => &["sub", tenant, sub],
            Self::Email { tenant, email } => &["email", tenant, &email.trim().to_lowercase()],
            Self::Sessionless { tenant, name } => &["sessionless", tenant, name],
            Self::SessionlessUser { tenant, subject } => &["sessionless_user", tenant, subject],
            Self::SessionlessEmail { tenant, email } => {
                &["sessionless_email", tenant, &email.trim().to_lowercase()]
            }
            Self::Client { tenant, client } => &["client", tenant, client],
            Self::Tenant { tenant } => &["tenant", tenant],
            Self::Grant { id } => &["grant", id],
            Self::LogoutToken { tenant, id } => &["logout_token", tenant, id],
            Self::GatewayClient { client } => &["gateway_client", client],
        };
        let mut mark = [0; MARK_BYTES];
        mark.copy_from_slice(
            &sha256_of_parts(parts.iter().map(|part| part.as_bytes()))[..MARK_BYTES],
        );
        Mark(mark)
    }
}

impl Lineage {
    pub fn of(identity: &Identity) -> Self {
        let (profile, ids) = (identity.profile(), identity.identifiers());
        let (tenant, subject) = (profile.tenant.name.as_str(), profile.subject.as_str());
        let mut marks = SmallVec::new();
        let mut add = |target: Target<'_>| marks.push(target.mark());

        add(Target::Signed { digest: &ids.digest });
        for subject in &ids.subjects {
            add(Target::User { tenant, subject });
            ids.token_ids.iter().for_each(|id| add(Target::Token { tenant, subject, id }));
        }
        add(Target::Tenant { tenant });
        if profile.tenant.template_value().is_some() {
            add(Target::Tenant { tenant: &profile.tenant.settings.name });
        }
        ids.login_id
            .iter()
            .chain(&ids.other_login_ids)
            .for_each(|id| add(Target::Login { tenant, id }));
        ids.clients.iter().for_each(|client| add(Target::Client { tenant, client }));
        ids.emails.iter().for_each(|email| add(Target::Email { tenant, email }));
        if let Some(sub) = &ids.sub {
            add(Target::Sub { tenant, sub });
        }
        if !ids.has_login_id() {
            add(Target::Sessionless { tenant, name: ids.sub.as_deref().unwrap_or(subject) });
            if ids.sub.is_some() {
                add(Target::SessionlessUser { tenant, subject });
            }
            if profile.tenant.settings.signals.is_some() {
                ids.emails.iter().for_each(|email| add(Target::SessionlessEmail { tenant, email }));
            }
        }
        let issued_at = identity.counts_from().unwrap_or(AT_THE_BEGINNING);
        Self(smallvec![Generation { issued_at, marks }])
    }

    /// For a browser login, which is a grant too, and was made by the gateway's own client.
    pub fn of_login(identity: &Identity, id: &str, client: &str) -> Self {
        let (mut lineage, tenant) = (Self::of(identity), &identity.profile().tenant.name);
        for generation in &mut lineage.0 {
            for mark in [Target::Grant { id }, Target::Client { tenant, client }].map(Target::mark)
            {
                if !generation.marks.contains(&mark) {
                    generation.marks.push(mark);
                }
            }
        }
        lineage
    }

    pub fn followed_by<'a>(
        mut self,
        issued_at: UnixTime,
        targets: impl IntoIterator<Item = Target<'a>>,
    ) -> Self {
        self.0
            .push(Generation { issued_at, marks: targets.into_iter().map(Target::mark).collect() });
        self
    }

    pub fn exchanges(&self) -> usize {
        self.0.len().saturating_sub(1)
    }

    /// Each mark, with when the credential that bears it was issued.
    pub fn marks(&self) -> impl Iterator<Item = (Mark, UnixTime)> {
        self.0.iter().flat_map(|generation| {
            generation.marks.iter().map(|mark| (*mark, generation.issued_at))
        })
    }
}

impl Serialize for Lineage {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let encode = |generation: &Generation| {
            let mut bytes = Vec::with_capacity(8 + MARK_BYTES * generation.marks.len());
            bytes.extend(generation.issued_at.to_be_bytes());
            generation.marks.iter().for_each(|mark| bytes.extend_from_slice(&mark.0));
            base64url(bytes)
        };
        let text = self.0.iter().map(encode).reduce(|earlier, next| [earlier, next].join("~"));
        out.serialize_str(&text.unwrap_or_default())
    }
}

impl TryFrom<String> for Lineage {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let decode = |part| {
            let bytes = from_base64url(part)?;
            let (issued_at, marks) = bytes.split_first_chunk()?;
            let (marks, []) = marks.as_chunks() else { return None };
            Some(Generation {
                issued_at: UnixTime::from_be_bytes(*issued_at),
                marks: marks.iter().copied().map(Mark).collect(),
            })
        };
        text.split('~').map(decode).collect::<Option<_>>().map(Self).ok_or("not a lineage")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value is from `sha256sum`. If this fails, stored revocations no longer apply.
    #[test]
    fn marks_keep_their_stored_form() {
        let mark = Target::User { tenant: "acme", subject: "alice" }.mark();
        assert_eq!(base64url(mark.0), "M0pkH6uvBDC_MBmxxhcgJA");
    }

    #[test]
    fn parts_cannot_be_shifted_into_each_other() {
        let mark = |tenant, subject| Target::User { tenant, subject }.mark();
        assert_ne!(mark("ab", "c"), mark("a", "bc"));
    }
}
