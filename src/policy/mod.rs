//! What a request asks for, and whether its caller may: routes, path rules, allow rules, Cedar.

mod allow;
mod assurance;
mod bypass;
mod cedar;
mod decision;
mod delegation;
mod host;
mod path;
mod pattern;
mod readings;
mod routes;
mod routing;

pub use allow::{Allow, Rule};
pub use assurance::{Assurance, StepUp};
pub use bypass::{Bypass, Bypasses, Destination, Way};
pub use cedar::{Policies, PolicyMemo, SchemaNames};
#[cfg(any(test, feature = "internals"))]
pub use decision::AccessRequest;
pub use decision::{Permit, Requester};
pub use delegation::{Client, Delegation, DelegationRequest, NotDelegated};
pub use host::wildcard_for;
pub use path::normalise;
pub use pattern::Pattern;
pub use readings::split_after;
pub use routes::{NoRoute, Route, RouteTable, VerbatimPath};
pub use routing::Routed;
