//! Cedar policies: validated against a schema made from the settings, sliced by route, evaluated.

mod absent;
mod depth;
mod entities;
mod expression;
mod group;
mod load;
mod reads;
mod schema;
mod slice;
mod source;

pub use entities::PolicyInput;
pub use load::Policies;
pub use schema::SchemaNames;
pub use slice::{PolicyMemo, PolicySlice};
