//! Revocations and grants, and the store beneath them.

mod for_provider;
mod grants;
mod lineage;
mod records;
mod registry;
mod revocations;
mod revoking;
mod seal;
pub mod store;

pub use for_provider::Ending;
pub use grants::{Grant, GrantKind};
pub use lineage::{Lineage, Mark, Target};
pub use records::{RecordKey, Records, Versioned};
pub use registry::{GrantRegistry, StoreSettings};
pub use revocations::{Revocation, Revocations};
pub use revoking::Audit;
