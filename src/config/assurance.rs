//! A route's `bound_tokens` and `step_up`.

use super::reader::{Node, Result, Table};
use super::tenants::Tenants;
use super::{DAY, ServerSettings, Upstream, UpstreamCredential};
use crate::files::diagnostic::Diagnostic;
use crate::policy::{Allow, Assurance, Route, StepUp};
use crate::tenant::Dpop;

pub fn read(route: &Table<'_>, allow: Option<&Allow>, upstream: &Upstream) -> Result<Assurance> {
    let assurance = Assurance {
        bound_tokens: route.flag("bound_tokens", false)?,
        step_up: route.optional("step_up", step_up)?,
    };
    let bound_tokens = route.get("bound_tokens").filter(|_| assurance.bound_tokens);
    if let (Some(node), Some(Allow::Anyone)) = (bound_tokens.or(route.get("step_up")), allow) {
        return Err(node
            .fault("would keep nobody out, since the route allows anyone")
            .help("change `allow`, or remove this line"));
    }
    let Some(node) = bound_tokens else { return Ok(assurance) };
    if matches!(upstream.credential, UpstreamCredential::Original) {
        return Err(node
            .fault("cannot go with `credential = \"original\"`: a bound token is never forwarded")
            .help("give the upstream the internal token"));
    }
    Ok(assurance)
}

fn step_up(node: &Node<'_>) -> Result<StepUp> {
    let table = node.table(&["acr", "amr", "max_age"])?;
    if node.entries()?.is_empty() {
        return Err(node.fault("asks for nothing").help("give it `acr`, `amr` or `max_age`"));
    }
    Ok(StepUp {
        acr: table.optional("acr", |node| node.list(class))?.unwrap_or_default(),
        amr: table.optional("amr", Node::strings)?.unwrap_or_default(),
        max_age: table.optional("max_age", |node| node.seconds(1..=400 * DAY))?,
    })
}

/// The values go into a challenge, in quotes and joined by spaces.
fn class(node: &Node<'_>) -> Result<String> {
    let class = node.scalar()?;
    if !class.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte)) {
        return Err(node
            .fault("holds a space, a quote or a character beyond ASCII")
            .help("write each value as an item of a list"));
    }
    Ok(class)
}

/// For a route with `bound_tokens` whose tokens can be bound in neither way.
pub fn warning(
    route: &Route,
    node: &Node<'_>,
    tenants: &Tenants,
    server: &ServerSettings,
) -> Option<Diagnostic> {
    if !route.assurance.bound_tokens || server.client_certificates.is_some() {
        return None;
    }
    let takes_dpop = tenants.all.iter().any(|table| {
        table.dpop != Dpop::Off && route.tenants.admits_any_of(std::slice::from_ref(table))
    });
    (!takes_dpop).then(|| {
        node.fault("lets nobody in: it has `bound_tokens`, and its tenants have `dpop` off")
            .help("allow `dpop`, or set `client_certificates`")
    })
}
