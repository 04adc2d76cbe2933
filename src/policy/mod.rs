//! What a request asks for, and whether its caller may: routes, path rules, allow rules, Cedar.

mod allow;
mod bypass;
mod cedar;
mod decision;
mod delegation;
mod path;
mod pattern;
mod routes;

pub use allow::{Allow, Rule};
pub use bypass::{Bypass, Bypasses, Destination, Way};
pub use cedar::{Policies, PolicyMemo, SchemaNames};
pub use decision::{AccessRequest, Permit, Requester};
pub use delegation::{Client, Delegation, DelegationRequest, NotDelegated};
pub use path::normalise;
pub use pattern::Pattern;
pub use routes::{NoRoute, Route, RouteTable};
