//! Whom a provider's message is about: a subject identifier (RFC 9493), as providers spell it.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::identifier;
use crate::base::limits;

/// Keycloak's id for all of a user's logins.
const EVERY_LOGIN: &str = "ALL";

/// The names in one subject identifier. They all belong to one user.
#[derive(Debug, Default)]
pub struct Subject {
    /// What the provider's tokens have in `sub`.
    pub subs: Vec<String>,
    pub emails: Vec<String>,
    /// The `sid` of one of the user's logins.
    pub login: Option<String>,
    /// A lone `opaque` id, which may be a user's or a login's. It is among `subs` too.
    pub opaque: Option<String>,
    /// It names a user of an issuer that the tenant does not have.
    pub has_other_issuer: bool,
    /// The members of a complex subject that are not acted on, such as `device`.
    pub other_members: Vec<String>,
}

impl Subject {
    pub fn read(value: &Value, is_own_issuer: &dyn Fn(&str) -> bool) -> Self {
        let mut subject = Self::default();
        // Okta leaves the format of a complex subject out.
        if !matches!(format_of(value), None | Some("complex")) {
            subject.add_user(value, is_own_issuer);
            subject.opaque = opaque_id(value);
            return subject;
        }
        for (name, member) in value.as_object().into_iter().flatten() {
            match name.as_str() {
                "format" | "subject_type" => {}
                "user" => subject.add_user(member, is_own_issuer),
                "session" => subject.login = opaque_id(member).filter(|id| id != EVERY_LOGIN),
                _ => subject.other_members.push(name.clone()),
            }
        }
        subject
    }

    pub fn names_user(&self) -> bool {
        !self.subs.is_empty() || !self.emails.is_empty()
    }

    fn add_user(&mut self, value: &Value, is_own_issuer: &dyn Fn(&str) -> bool) {
        if format_of(value) != Some("aliases") {
            return self.add_name(value, is_own_issuer);
        }
        for alias in
            value["identifiers"].as_array().into_iter().flatten().take(limits::IDS_PER_TOKEN)
        {
            self.add_name(alias, is_own_issuer);
        }
    }

    fn add_name(&mut self, value: &Value, is_own_issuer: &dyn Fn(&str) -> bool) {
        let text = |member| identifier(&value[member]).map(String::from);
        match format_of(value) {
            Some("email") => self.emails.extend(text("email")),
            Some("account") => {
                self.emails.extend(text("uri").as_deref().and_then(email_of_account))
            }
            Some("opaque") => self.subs.extend(text("id")),
            // The last two are Google's.
            Some("iss_sub" | "iss-sub" | "id_token_claims") => match text("iss") {
                Some(issuer) if is_own_issuer(&issuer) => {
                    self.subs.extend(text("sub"));
                    self.emails.extend(text("email"));
                }
                Some(_) => self.has_other_issuer = true,
                None => {}
            },
            _ => {}
        }
    }
}

/// Drafts, and Google, call it `subject_type`.
fn format_of(value: &Value) -> Option<&str> {
    value["format"].as_str().or(value["subject_type"].as_str())
}

fn opaque_id(value: &Value) -> Option<String> {
    identifier(&value["id"]).filter(|_| format_of(value) == Some("opaque")).map(String::from)
}

fn email_of_account(uri: &str) -> Option<String> {
    Some(percent_decode_str(uri.strip_prefix("acct:")?).decode_utf8().ok()?.into_owned())
}
