//! The cases in `policies/tests/*.toml`.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;

use http::Method;

use super::reader::{Document, Node, Result};
use super::{Config, http_values};
use crate::base::clock;
use crate::files::diagnostic::Place;
use crate::files::text_file::TextFile;
use crate::refusal::Code;
use crate::tenant::Tenant;
use crate::token::Claims;

/// The refusals that do not depend on keys or time.
const CODES: [Code; 11] = [
    Code::Forbidden,
    Code::GroupsUnresolved,
    Code::AudienceMismatch,
    Code::TokenMissing,
    Code::ClaimInvalid,
    Code::ProofInvalid,
    Code::AuthenticationInsufficient,
    Code::RouteUnknown,
    Code::MethodNotAllowed,
    Code::PathAmbiguous,
    Code::RequestInvalid,
];

/// One request of a policy test file, with the decision that it should get.
pub struct Case {
    pub name: String,
    pub place: Place,
    /// `None` for a request without a token.
    pub caller: Option<(Arc<Tenant>, Claims)>,
    pub method: Method,
    pub path: String,
    pub host: String,
    pub ip: IpAddr,
    pub expect: Expectation,
}

/// The decision that a test case should get.
#[derive(Clone, Copy, PartialEq)]
pub enum Expectation {
    Allow,
    /// By a decision. A case whose path has a typo must not pass as denied.
    Deny,
    Refusal(Code),
}

pub fn read_cases(path: &Path, config: &Config) -> Result<Vec<Case>> {
    let file = TextFile::read(path)?;
    let document = Document::parse(&file)?;
    let root = document.root().table(&["case"])?;
    let cases = root
        .get("case")
        .ok_or_else(|| root.node.fault("has no cases").help("start each with [[case]]"))?;
    cases.list(|node| case(node, config))
}

fn case(node: &Node<'_>, config: &Config) -> Result<Case> {
    let table = node.table(&["name", "tenant", "claims", "request", "expect"])?;
    let request = table
        .required("request", "{ method = \"GET\", path = \"/orders/7\" }")?
        .table(&["method", "path", "host", "ip"])?;
    let method = request
        .optional("method", |node| http_values::method(node, node.text()?))?
        .unwrap_or(Method::GET);
    let path = request.required("path", "\"/orders/7\"")?.string()?;
    let ip = request.optional("ip", |node| {
        node.text()?.parse().map_err(|_| node.fault("is not an IP address"))
    })?;

    let caller = match (table.get("tenant"), table.get("claims")) {
        (None, None) => None,
        _ => {
            let claims = table.required("claims", "{ sub = \"alice\" }")?.entries()?;
            let claims = Claims::new(
                claims.iter().map(|claim| (claim.key.to_owned(), claim_value(claim))).collect(),
            );
            Some((tenant(table.required("tenant", "\"NAME\"")?, config)?, claims))
        }
    };
    let outcomes =
        [Expectation::Allow, Expectation::Deny].into_iter().chain(CODES.map(Expectation::Refusal));
    let outcomes: Vec<_> = outcomes.map(|outcome| (outcome.name(), outcome)).collect();
    Ok(Case {
        name: table.optional("name", Node::string)?.unwrap_or_else(|| format!("{method} {path}")),
        place: node.place(),
        caller,
        method,
        path,
        host: request.optional("host", http_values::host)?.unwrap_or_else(|| config.default_host()),
        ip: ip.unwrap_or(IpAddr::V4(Ipv4Addr::LOCALHOST)),
        expect: table.required("expect", "\"allow\"")?.choice(&outcomes)?,
    })
}

fn tenant(node: &Node<'_>, config: &Config) -> Result<Arc<Tenant>> {
    let name = node.text()?;
    let tenant = config.tenants.iter().find_map(|table| table.tenant_named(name));
    tenant.ok_or_else(|| {
        node.fault(format!("names `{name}`, which is not a tenant"))
            .suggest(name, config.tenants.iter().map(|table| &table.name))
    })
}

impl Expectation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
            Self::Refusal(code) => code.name(),
        }
    }

    pub fn is_met_by(self, refusal: Option<Code>) -> bool {
        match self {
            Self::Allow => refusal.is_none(),
            Self::Deny => matches!(
                refusal,
                Some(
                    Code::Forbidden
                        | Code::GroupsUnresolved
                        | Code::TokenMissing
                        | Code::AudienceMismatch
                        | Code::ProofInvalid
                        | Code::AuthenticationInsufficient
                )
            ),
            Self::Refusal(code) => refusal == Some(code),
        }
    }
}

/// A case cannot know the time, so `auth_time = "now"` stands for a login that has just been made.
fn claim_value(claim: &Node<'_>) -> serde_json::Value {
    match claim.json() {
        value if claim.key == "auth_time" && value == "now" => clock::now().into(),
        value => value,
    }
}
