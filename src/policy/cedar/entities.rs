//! A caller and a request in Cedar's terms.

use std::collections::BTreeSet;
use std::error::Error;
use std::net::IpAddr;
use std::sync::LazyLock;

use cedar_policy::{
    Context, Entities, Entity, EntityId, EntityTypeName, EntityUid,
    RestrictedExpression as Expression,
};
use foldhash::HashSet;
use http::Method;
use percent_encoding::percent_decode_str;

use super::SchemaNames;
use super::group::PolicyGroup;
use super::reads::Read;
use crate::base::encoding::{Digest, sha256_of_parts};
use crate::policy::pattern::Pattern;
use crate::tenant::Profile;
use crate::token::texts;

/// What the settings and the policies name. Nothing else about a caller can change a decision.
pub struct KnownNames {
    parameters: BTreeSet<String>,
    attributes: BTreeSet<String>,
    roles: HashSet<String>,
    groups: HashSet<String>,
}

/// All that policies can see of a request, beside its caller.
#[derive(Clone, Copy)]
pub struct PolicyInput<'a> {
    pub route_name: &'a str,
    pub route_index: usize,
    pub pattern: &'a Pattern,
    pub method: &'a Method,
    pub host: &'a str,
    pub path: &'a str,
    pub ip: IpAddr,
}

/// A caller as Cedar entities.
pub struct Principal {
    pub uid: EntityUid,
    pub entities: Entities,
}

/// The entity types of the gateway's Cedar schema.
pub enum EntityKind {
    User,
    Tenant,
    Role,
    Group,
    Action,
    Route,
}

/// Any error from Cedar while entities or a request are built.
pub type Failure = Box<dyn Error + Send + Sync>;

impl KnownNames {
    pub fn new<'a>(
        schema_names: &SchemaNames,
        groups: impl Iterator<Item = &'a PolicyGroup> + Clone,
    ) -> Self {
        let mentions =
            groups.clone().flat_map(|group| &group.policies).flat_map(|policy| &policy.mentions);
        let of_kind = |wanted| {
            mentions.clone().filter(|(kind, _)| kind == wanted).map(|(_, id)| id.clone()).collect()
        };
        let attributes = if groups.clone().any(|group| group.reads.all_attributes) {
            schema_names.attributes.clone()
        } else {
            groups.flat_map(|group| group.reads.attributes.iter().cloned()).collect()
        };
        Self {
            parameters: schema_names.parameters.clone(),
            attributes,
            roles: of_kind("Role"),
            groups: of_kind("Group"),
        }
    }

    /// How many attributes each caller's entity has.
    pub fn attribute_count(&self) -> usize {
        self.attributes.len()
    }

    /// Callers with the same digest get the same answer from every policy that is not personal.
    pub fn equivalence_key(&self, caller: &Profile) -> Digest {
        let single = [
            caller.tenant.name.as_str(),
            caller.client.as_deref().unwrap_or_default(),
            if caller.email_verified { "y" } else { "n" },
        ];
        // No name in a list is empty, so an empty one can stand between the lists.
        let lists = caller
            .scopes
            .iter()
            .chain([""])
            .chain(self.roles_of(caller))
            .chain([""])
            .chain(self.groups_of(caller));
        sha256_of_parts(single.into_iter().chain(lists).map(str::as_bytes))
    }

    fn roles_of<'a>(&'a self, caller: &'a Profile) -> impl Iterator<Item = &'a str> {
        caller.roles.iter().filter(|role| self.roles.contains(*role))
    }

    /// Each as `tenant:group`.
    fn groups_of<'a>(&'a self, caller: &'a Profile) -> impl Iterator<Item = &'a str> {
        let groups = caller.groups.iter().take_while(|_| !self.groups.is_empty());
        groups.filter_map(|group| {
            self.groups.get(&format!("{}:{group}", caller.tenant.name)).map(String::as_str)
        })
    }

    pub fn principal(&self, caller: &Profile) -> Result<Principal, Failure> {
        let tenant = &caller.tenant;
        let tenants =
            [&tenant.name, &tenant.settings.name].map(|name| uid(EntityKind::Tenant, name));
        let roles = self.roles_of(caller).map(|role| uid(EntityKind::Role, role));
        let parents = tenants
            .into_iter()
            .chain(roles)
            .chain(self.groups_of(caller).map(|group| uid(EntityKind::Group, group)))
            .collect();
        let attributes = self.attributes.iter().map(|name| {
            let value = caller.attribute(name).unwrap_or_default();
            (name.clone(), Expression::new_set(texts(&value).map(string)))
        });
        let members = [
            ("tenant", string(&tenant.name)),
            ("subject", string(&caller.subject)),
            ("client", string(caller.client.as_deref().unwrap_or_default())),
            ("email", string(caller.email.as_deref().unwrap_or_default())),
            ("email_verified", Expression::new_bool(caller.email_verified)),
            ("scopes", Expression::new_set(caller.scopes.iter().map(string))),
            ("attributes", Expression::new_record(attributes)?),
        ];
        let members = members.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        let uid = uid(EntityKind::User, &caller.qualified_name());
        let entities =
            Entities::from_entities([Entity::new(uid.clone(), members, parents)?], None)?;
        Ok(Principal { uid, entities })
    }

    /// Holds only what the route's policies read.
    pub fn context<'a>(
        &self,
        reads: impl Iterator<Item = &'a Read>,
        input: PolicyInput<'_>,
    ) -> Result<Context, Failure> {
        let (mut members, mut parameters) = (Vec::new(), BTreeSet::new());
        for read in reads {
            match read {
                // Decoded, so that `%40` is no way around a policy on `@`.
                Read::Path => members.push((
                    "path".to_owned(),
                    string(percent_decode_str(input.path).decode_utf8_lossy()),
                )),
                Read::Host => members.push(("host".to_owned(), string(input.host))),
                Read::Ip => {
                    members.push(("ip".to_owned(), Expression::new_ip(input.ip.to_string())))
                }
                Read::Parameter(name) => parameters.extend([name]),
                Read::AllParameters => parameters.extend(&self.parameters),
            }
        }
        let with_value =
            |name: &String| (name.clone(), string(input.pattern.parameter(name, input.path)));
        members.push((
            "params".to_owned(),
            Expression::new_record(parameters.into_iter().map(with_value))?,
        ));
        Ok(Context::from_pairs(members)?)
    }
}

/// HEAD shows what GET would, so it needs no policies of its own and escapes none of GET's.
pub fn action(method: &Method) -> EntityUid {
    uid(EntityKind::Action, if method == Method::HEAD { "GET" } else { method.as_str() })
}

#[expect(clippy::expect_used, reason = "the names are constants")]
pub fn uid(kind: EntityKind, id: &str) -> EntityUid {
    static TYPES: LazyLock<[EntityTypeName; 6]> = LazyLock::new(|| {
        ["User", "Tenant", "Role", "Group", "Action", "Route"]
            .map(|name| name.parse().expect("a valid name"))
    });
    EntityUid::from_type_name_and_id(TYPES[kind as usize].clone(), EntityId::new(id))
}

fn string(text: impl AsRef<str>) -> Expression {
    Expression::new_string(text.as_ref().to_owned())
}
