//! The codes and refresh tokens that a demo issuer has handed out.

use std::collections::HashMap;
use std::time::Duration;

use moka::sync::Cache;

use crate::base::encoding::random_id;

/// The parameters of a query or a form.
pub type Parameters = HashMap<String, String>;

/// Codes and refresh tokens, each good once, with its user and the request that it began with.
pub struct Codes(Cache<String, (String, Parameters)>);

impl Codes {
    /// Gives the user and the request.
    pub fn redeem(&self, code: &str) -> Option<(String, Parameters)> {
        self.0.remove(code)
    }

    pub fn issue(&self, user: &str, asked: &Parameters) -> String {
        let code = random_id();
        self.0.insert(code.clone(), (user.to_owned(), asked.clone()));
        code
    }
}

impl Default for Codes {
    fn default() -> Self {
        Self(
            Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(86_400)).build(),
        )
    }
}
