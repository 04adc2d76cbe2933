//! What each provider does differently. A tenant's own settings override all of it.

mod catalogue;
mod defaults;

pub use catalogue::{GENERIC, PRESETS};
pub use defaults::{ClientAssertion, OfflineAccess, Preset, Quirk};
