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
pub use cedar::{Policies, Vocabulary};
pub use decision::{DecisionMemo, Permit, Question, judge};
pub use delegation::{Client, Delegation, NotDelegated};
pub use path::normalise;
pub use pattern::Pattern;
pub use routes::{Route, RouteTable, Unrouted};
