//! Tells an operator what the gate does and why. The command line and the console both show it.

mod decision;
pub mod hints;
mod mends;
mod pasted;
mod routes;
mod stages;

pub use decision::{Explanation, Question, explain};
pub use mends::{mend_for, mend_for_login};
pub use pasted::Pasted;
pub use routes::{RouteSummary, who_gets_in};
pub use stages::{Stage, StageReport, StageState};

/// A token's claims must not be able to steer a terminal, or reorder the text around them.
pub fn printable(text: &str) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if steers(c) { c.escape_unicode().to_string() } else { c.into() })
        .collect()
}
