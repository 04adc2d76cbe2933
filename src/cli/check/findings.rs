//! What `check` has to say beside the settings' own warnings.

use serde::Serialize;

/// The findings of `check`, by how much they matter.
#[derive(Default, Serialize)]
pub struct Findings {
    /// Something will not work.
    pub errors: Vec<String>,
    /// Something is likely not to, and the settings can mend it.
    pub warnings: Vec<String>,
    /// Worth knowing, and no reason to fail `--strict`.
    pub notes: Vec<String>,
}
