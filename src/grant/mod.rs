//! Revocations and grants, and the store beneath them.

mod grants;
mod ledger;
mod lineage;
mod records;
mod revocations;
mod revoking;
mod seal;
pub mod store;

pub use grants::{Grant, GrantKind};
pub use ledger::{Ledger, StoreSettings};
pub use lineage::{Lineage, Mark, Target};
pub use records::{Records, Versioned};
pub use revocations::{Revocation, Revocations};
pub use revoking::Audit;
