//! A tenant's `login` table, and what it makes of a request to the provider.

use url::Url;

use crate::tenant::keys::{Endpoint, Metadata};
use crate::tenant::provider::ClientCredentials;

/// Passed on from `/_auth/login` whatever `pass_params` says.
const ALWAYS_PASSED: [&str; 2] = [PROMPT, "login_hint"];
pub const PROMPT: &str = "prompt";
/// What `/_auth/login` reads for itself.
pub const LOGIN_PARAMETERS: [&str; 5] =
    ["tenant", "return_to", "step_up", "another_account", "redirected"];

/// The names and values of a query.
pub type Parameters = Vec<(String, String)>;

/// What one login must be like, beyond what the settings ask of all.
#[derive(Default)]
pub struct LoginDemands {
    /// From the query of `/_auth/login`.
    pub passed: Parameters,
    pub acr_values: Vec<String>,
    pub max_age: Option<i64>,
    /// The provider's own session is not to count.
    pub anew: bool,
}

/// A tenant's `login` table. Times are in seconds.
pub struct LoginSettings {
    pub credentials: ClientCredentials,
    /// `openid` comes first.
    pub scopes: Vec<String>,
    /// The scopes are the preset's, so those that discovery does not list are left out.
    pub drops_unlisted_scopes: bool,
    pub params: Parameters,
    pub pass_params: Vec<String>,
    pub userinfo: bool,
    pub own_callback: Option<bool>,
    pub idle_timeout: i64,
    pub lifetime: i64,
    /// A path or a URL.
    pub after_logout: Option<String>,
    /// What the page that lists tenants calls it.
    pub label: Option<String>,
    /// The provider's URLs that the settings give. Each overrides discovery.
    pub endpoints: Vec<(Endpoint, Url)>,
}

impl LoginSettings {
    pub fn url_of(&self, endpoint: Endpoint) -> Option<&Url> {
        self.endpoints.iter().find(|(set, _)| *set == endpoint).map(|(_, url)| url)
    }

    /// Many providers refuse a login that asks for a scope which they do not have.
    pub fn scopes_at(&self, provider: Option<&Metadata>) -> Vec<&str> {
        let listed =
            provider.and_then(|found| found.scopes.as_ref()).filter(|_| self.drops_unlisted_scopes);
        let is_asked = |scope: &&String| {
            *scope == "openid" || listed.is_none_or(|listed| listed.contains(scope))
        };
        self.scopes.iter().filter(is_asked).map(String::as_str).collect()
    }

    pub fn passed_names(&self) -> impl Iterator<Item = &str> {
        ALWAYS_PASSED.into_iter().chain(self.pass_params.iter().map(String::as_str))
    }

    /// Whether the settings already have the provider ask who is logging in.
    pub fn asks_for_account(&self) -> bool {
        let prompts = self.params.iter().filter(|(name, _)| name == PROMPT);
        prompts
            .flat_map(|(_, value)| value.split(' '))
            .any(|word| matches!(word, "login" | "select_account"))
    }

    /// The parameters of the settings, those passed that neither they nor `endpoint` set, and over
    /// both what the gateway demands. A passed `prompt` can only add to theirs.
    pub fn parameters_for(&self, demands: &LoginDemands, endpoint: &Url) -> Parameters {
        let mut parameters = self.params.clone();
        for (name, value) in &demands.passed {
            let is_in_endpoint =
                endpoint.query_pairs().any(|(set, _)| set.eq_ignore_ascii_case(name));
            match parameters.iter_mut().find(|(set, _)| set.eq_ignore_ascii_case(name)) {
                None if !is_in_endpoint => parameters.push((name.clone(), value.clone())),
                Some((_, prompt)) if name == PROMPT => add_prompts(prompt, value),
                _ => {}
            }
        }
        if !demands.acr_values.is_empty() {
            replace(&mut parameters, "acr_values", demands.acr_values.join(" "));
        }
        if let Some(max_age) = demands.max_age {
            let set = parameters
                .iter()
                .filter(|(name, _)| name == "max_age")
                .filter_map(|(_, value)| value.parse().ok());
            let shortest = set.filter(|seconds| *seconds >= 0).fold(max_age, i64::min);
            replace(&mut parameters, "max_age", shortest.to_string());
        }
        if demands.anew {
            let mut prompt = self
                .params
                .iter()
                .find(|(name, value)| name == PROMPT && value != "none")
                .map_or("login".into(), |(_, value)| value.clone());
            add_prompts(&mut prompt, "login");
            replace(&mut parameters, PROMPT, prompt);
        }
        parameters
    }
}

fn replace(parameters: &mut Parameters, name: &str, value: String) {
    parameters.retain(|(set, _)| !set.eq_ignore_ascii_case(name));
    parameters.push((name.to_owned(), value));
}

/// Some providers heed `login` only where it stands alone, so nothing is added to it.
/// `none` goes with no other value (OpenID Connect Core, section 3.1.2.1).
fn add_prompts(prompt: &mut String, more: &str) {
    if prompt == "none" || prompt == "login" {
        return;
    }
    for word in more
        .split(' ')
        .filter(|word| matches!(*word, "login" | "consent" | "select_account" | "create"))
    {
        if !prompt.split(' ').any(|known| known == word) {
            prompt.extend([" ", word]);
        }
    }
}
