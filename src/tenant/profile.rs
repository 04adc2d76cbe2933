//! Who a set of claims describes, in the same shape for every provider, and what is not known of them.

use std::sync::Arc;

use serde_json::Value;
use smallvec::SmallVec;

use super::Tenant;
use super::attribute::Attribute;
use super::claim_reader::{ClaimReader, Unreadable};
use super::names::{Gap, Names, Unsplit};
use super::unknowns::{UnknownKind, Unknowns};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::token::{Authentication, Claims, resembles_json, texts};

/// Who a set of claims describes. It proves nothing; an `Identity` does.
// As with `Identity`, each request reads the first field.
#[derive(Clone)]
#[repr(C)]
pub struct Profile {
    pub tenant: Arc<Tenant>,
    pub subject: String,
    pub client: Option<String>,
    pub email: Option<String>,
    pub email_verified: bool,
    pub roles: Names,
    pub groups: Names,
    pub scopes: Names,
    pub attributes: Vec<Attribute>,
    pub authentication: Authentication,
    /// Which of the tenant's audiences the token is for.
    audiences: SmallVec<[usize; 2]>,
    /// `None` if every claim was read whole.
    pub(super) unknowns: Option<Box<Unknowns>>,
}

/// Something that a rule may ask about a caller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fact {
    /// As `tenant:group`.
    InGroup(String),
    HasRole(String),
    /// Whether the attribute has this value; with `None`, anything about it.
    Attribute(String, Option<String>),
    /// Likewise for the scopes.
    Scope(Option<String>),
    Client,
    Email,
    EmailVerified,
    /// For a rule that uses the caller as a whole.
    Anything,
}

impl Profile {
    pub fn read(tenant: Arc<Tenant>, claims: &Claims, trace: &mut Trace) -> Result<Self, Refusal> {
        Self::read_with(tenant, ClaimReader { claims, has_groups_from_graph: false, trace })
    }

    pub(super) fn read_with(
        tenant: Arc<Tenant>,
        mut reader: ClaimReader<'_>,
    ) -> Result<Self, Refusal> {
        let (mapping, preset) = (&tenant.settings.mapping, tenant.settings.preset);
        if reader.trace.is_on() {
            mapping.note_absent_claims(preset, &mut reader);
        }
        let subject = mapping.subject_of(&mut reader)?;
        let mut unknowns = Unknowns::default();
        let groups = mapping.groups_of(&mut reader, &mut unknowns);
        let roles = mapping.roles_of(preset, &groups, &mut reader, &mut unknowns);
        let scopes = mapping.scopes_of(&mut reader, &mut unknowns);
        let attributes = mapping.attributes_of(&mut reader, &mut unknowns);
        let client = reader.single("client", &mapping.client);
        let email = reader.single("email", &mapping.email);
        let email_verified = email_verified(reader.claims);
        unknowns.client = is_unknown(&client);
        unknowns.email = is_unknown(&email);
        unknowns.email_verified = email_verified.is_err();
        Ok(Self {
            subject,
            client: client.unwrap_or_default(),
            email: email.unwrap_or_default(),
            email_verified: email_verified.unwrap_or_default(),
            roles,
            groups,
            scopes,
            attributes,
            authentication: Authentication::of(reader.claims),
            audiences: tenant.settings.rules.audiences_of(reader.claims),
            unknowns: unknowns.if_any(),
            tenant,
        })
    }

    /// For a route that narrows its tenants' audiences to `wanted`. An empty list narrows nothing.
    pub fn check_audience(&self, wanted: &[String]) -> Result<(), Refusal> {
        let tenants = &self.tenant.settings.rules.audiences;
        if wanted.is_empty() || self.audiences.iter().any(|at| wanted.contains(&tenants[*at])) {
            return Ok(());
        }
        Err(Code::AudienceMismatch.because("the token is for another audience than this route's"))
    }

    /// `acme:alice`. Tenant names hold no colon, so users of two tenants never collide.
    pub fn qualified_name(&self) -> String {
        [&self.tenant.name, ":", &self.subject].concat()
    }

    /// The group's own name, if `qualified` (`acme:finance`) is a group of this user's tenant.
    pub fn own_group<'a>(&self, qualified: &'a str) -> Option<&'a str> {
        qualified.strip_prefix(&self.tenant.name)?.strip_prefix(':')
    }

    pub fn attribute(&self, name: &str) -> Option<Value> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(Attribute::value)
    }

    pub fn is_known_whole(&self) -> bool {
        self.unknowns.is_none()
    }

    /// Whether the token fails to settle this.
    pub fn leaves_open(&self, fact: &Fact, kind: UnknownKind) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        match fact {
            Fact::InGroup(group) => self.might_join_group(group, kind),
            Fact::HasRole(role) => self.might_gain_role(role, kind),
            Fact::Attribute(name, Some(wanted))
                if kind == UnknownKind::AlsoUnsplit
                    && unknowns.unsplit_attributes.iter().any(|(its, text)| {
                        its == name && text.text() != wanted && text.may_list(wanted)
                    }) =>
            {
                true
            }
            Fact::Attribute(name, wanted) => {
                let gap = unknowns.attributes.iter().find(|(unknown, _)| unknown == name);
                let Some((_, gap)) = gap else { return false };
                let Some(wanted) = wanted else { return true };
                let held = self.attribute(name).unwrap_or_default();
                gap.may_hide(wanted) && !texts(&held).any(|value| value == *wanted)
            }
            Fact::Scope(Some(scope)) => {
                unknowns.scopes.may_hide(scope, kind) && !self.scopes.contains(scope)
            }
            Fact::Scope(None) => unknowns.scopes.gap != Gap::None,
            Fact::Anything => unknowns.has_gaps(),
            Fact::Client => unknowns.client,
            Fact::Email => unknowns.email,
            Fact::EmailVerified => unknowns.email_verified,
        }
    }

    pub fn might_join_group(&self, qualified: &str, kind: UnknownKind) -> bool {
        let (Some(unknowns), Some(group)) = (&self.unknowns, self.own_group(qualified)) else {
            return false;
        };
        unknowns.groups.may_hide(group, kind) && !self.groups.contains(group)
    }

    pub fn might_gain_role(&self, role: &str, kind: UnknownKind) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        if self.roles.contains(role) {
            return false;
        }
        let Some(table) = &self.tenant.settings.mapping.role_table else {
            return unknowns.roles.may_hide(role, kind);
        };
        table.get(role).is_some_and(|sources| {
            unknowns.groups.may_hide_any(&sources.groups, kind)
                || unknowns.roles.may_hide_any(&sources.roles, kind)
        })
    }

    /// Whether a group that cannot be read may start with `qualified`, such as `acme:eng-`.
    pub fn might_join_group_starting_with(&self, qualified: &str) -> bool {
        let (Some(unknowns), Some(prefix)) = (&self.unknowns, self.own_group(qualified)) else {
            return false;
        };
        unknowns.groups.may_hide_one_starting_with(prefix, UnknownKind::Unreadable)
    }

    pub fn might_gain_role_starting_with(&self, prefix: &str) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        let Some(table) = &self.tenant.settings.mapping.role_table else {
            return unknowns.roles.may_hide_one_starting_with(prefix, UnknownKind::Unreadable);
        };
        table.keys().any(|role| {
            role.starts_with(prefix) && self.might_gain_role(role, UnknownKind::Unreadable)
        })
    }

    /// Whether the user may be in groups that are not listed under any name.
    pub fn lacks_groups(&self) -> bool {
        self.unknowns.as_ref().is_some_and(|unknowns| unknowns.groups.gap == Gap::Any)
    }

    /// Whether the groups or the roles may be incomplete, which backends are told.
    pub fn groups_unresolved(&self) -> bool {
        let Some(unknowns) = &self.unknowns else { return false };
        let lacks_roles = match &self.tenant.settings.mapping.role_table {
            Some(table) => {
                table.keys().any(|role| self.might_gain_role(role, UnknownKind::Unreadable))
            }
            None => unknowns.roles.gap != Gap::None,
        };
        lacks_roles || self.lacks_groups()
    }

    /// Every name that is kept for the profile, for the cache's accounts.
    pub(super) fn listed_names(&self) -> impl Iterator<Item = &str> {
        let open = self.unknowns.iter().flat_map(|unknowns| unknowns.lists());
        let attributes = self
            .unknowns
            .iter()
            .flat_map(|unknowns| &unknowns.unsplit_attributes)
            .map(|(_, unsplit)| unsplit.text());
        let unsplit = open.flat_map(|list| &list.unsplit).map(Unsplit::text);
        let login = self
            .authentication
            .classes
            .iter()
            .chain(&self.authentication.methods)
            .map(AsRef::as_ref);
        [&self.roles, &self.groups, &self.scopes]
            .into_iter()
            .flat_map(Names::iter)
            .chain(unsplit)
            .chain(attributes)
            .chain(login)
    }
}

fn is_unknown(value: &Result<Option<String>, Unreadable>) -> bool {
    match value {
        Ok(text) => text.as_deref().is_some_and(resembles_json),
        Err(Unreadable) => true,
    }
}

fn email_verified(claims: &Claims) -> Result<bool, Unreadable> {
    let says = |word| claims.list("email_verified").any(|value| value.eq_ignore_ascii_case(word));
    if says("true") {
        Ok(true)
    } else if says("false") || claims.get("email_verified").is_none() {
        Ok(false)
    } else {
        Err(Unreadable)
    }
}
