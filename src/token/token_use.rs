//! The two kinds of token that say who a user is.

/// What kind of token the claims are read as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TokenUse {
    Access,
    Id,
}
