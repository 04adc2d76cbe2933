//! The pages that people see. They have no script, and maud escapes all that goes into them.

mod layout;
mod login;
mod refusal;
mod visitor;

pub use layout::{PageText, document, sentence};
pub use login::{ask_to_log_out, choose, logged_out, logged_out_but_for_providers, login_failed};
pub use refusal::{Ways, restate_as_page};
pub use visitor::Visitor;
