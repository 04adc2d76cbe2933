//! From a token to who is calling: issuer to tenant, keys, provider presets, claims to `Identity`.

mod attribute;
mod claim_reader;
mod directory;
mod graph;
mod identifiers;
mod identity;
mod introspection;
pub mod issuer;
pub mod keys;
mod mapping;
mod named;
mod names;
mod open_template;
pub mod preset;
mod profile;
pub mod provider;
mod settings;
mod transmitter;
mod unknowns;

pub use directory::TenantDirectory;
pub use graph::{Graph, GraphSettings};
pub use identifiers::Identifiers;
pub use identity::Identity;
pub use introspection::{Introspection, IntrospectionSettings};
pub use mapping::{ClaimMapping, RoleSources, other_subject_claim};
pub use named::NamedTenant;
pub use profile::{Fact, Profile};
pub use settings::{Allowed, Dpop, Listed, RevokeBy, Tenant, TenantFilter, TenantSettings};
pub use transmitter::{Poll, PollCredential, Transmitter};
pub use unknowns::UnknownKind;
