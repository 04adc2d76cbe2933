//! Compares what a tenant needs of its provider with what discovery offers.

use http::Method;

use super::findings::Findings;
use crate::login::LoginSettings;
use crate::tenant::NamedTenant;
use crate::tenant::keys::{Discovery, Endpoint, Metadata};
use crate::tenant::provider::{ClientCredentials, ClientProof};

struct Review<'a> {
    tenant: &'a NamedTenant,
    discovery: &'a Discovery,
    offered: Metadata,
    findings: &'a mut Findings,
}

/// The tenant's keys must have been fetched.
pub async fn review(tenant: &NamedTenant, login: Option<&LoginSettings>, findings: &mut Findings) {
    let source = tenant.key_source();
    let Some(discovery) = source.origin.discovery() else { return };
    let Some(offered) = tenant.metadata().await else {
        // Otherwise the keys have failed for the same cause, and their report says so.
        if let (Some(_), Some(Err(error))) = (&discovery.jwks_url, source.discover().await) {
            findings.errors.push(format!("{}: {error}", tenant.tenant.name));
        }
        return;
    };
    let mut review = Review { tenant, discovery, offered, findings };
    if let Some(login) = login {
        review.login(login).await;
    }
    let settings = &tenant.tenant.settings;
    if let Some(introspection) = settings.introspection.as_ref().map(|found| &found.settings) {
        if introspection.url.is_none() {
            review.needs(Endpoint::Introspection, Endpoint::Introspection.setting()).await;
        }
        let methods = review.offered.introspection_auth_methods.clone();
        review.client_authentication("introspection", &introspection.credentials, methods);
    }
    if settings.graph.as_ref().is_some_and(|graph| graph.settings.token_url.is_none()) {
        review.needs(Endpoint::Token, "graph.token_url").await;
    }
}

impl Review<'_> {
    async fn login(&mut self, login: &LoginSettings) {
        let needed = [Endpoint::Authorization, Endpoint::Token]
            .into_iter()
            .chain(login.userinfo.then_some(Endpoint::Userinfo));
        for endpoint in needed.filter(|endpoint| login.url_of(*endpoint).is_none()) {
            self.needs(endpoint, endpoint.setting()).await;
        }
        self.logout(login).await;
        for endpoint in [Endpoint::Authorization, Endpoint::EndSession] {
            if login.url_of(endpoint).is_none() {
                self.browsers_reach(endpoint);
            }
        }
        self.scopes(login);
        self.grants();
        self.client_authentication(
            "login",
            &login.credentials,
            self.offered.token_auth_methods.clone(),
        );
    }

    async fn needs(&mut self, endpoint: Endpoint, setting: &str) {
        let member = endpoint.member();
        let error = if let Some(cause) = self.offered.fault_of(endpoint) {
            format!(
                "discovery's `{member}` {cause}; set `{setting}`, or `allow_http = true` on a network that you trust"
            )
        } else if self.offered.url_of(endpoint).is_none() {
            format!(
                "discovery names no `{member}`; set `{setting}` to the URL in the provider's manual"
            )
        } else if let Some(error) = self.out_of_reach(endpoint, setting).await {
            error
        } else {
            return;
        };
        self.findings.errors.push(self.about_tenant(&error));
    }

    /// Only where discovery itself is reached by another URL than the provider's public one.
    async fn out_of_reach(&self, endpoint: Endpoint, setting: &str) -> Option<String> {
        let url = self.offered.url_of(endpoint).filter(|_| endpoint != Endpoint::Authorization)?;
        let inner = self.discovery.inner_url(url)?;
        let error = self.tenant.client().call(Method::GET, url, |request| request).await.err()?;
        error.is_unreachable.then(|| format!("{error}; set `{setting} = {inner:?}`"))
    }

    fn browsers_reach(&mut self, endpoint: Endpoint) {
        let Some(public) =
            self.offered.url_of(endpoint).and_then(|url| self.discovery.public_url(url))
        else {
            return;
        };
        let (member, setting) = (endpoint.member(), endpoint.setting());
        self.warn(&format!("discovery's `{member}` is on a host that browsers may not reach; set `{setting} = {public:?}`"));
    }

    async fn logout(&mut self, login: &LoginSettings) {
        for (endpoint, consequence) in [
            (Endpoint::EndSession, "a logout leaves the user logged in at the provider"),
            (Endpoint::Revocation, "a logout drops the refresh token without revoking it"),
        ] {
            if login.url_of(endpoint).or(self.offered.url_of(endpoint)).is_none() {
                let (member, setting) = (endpoint.member(), endpoint.setting());
                self.note(&format!(
                    "discovery names no usable `{member}`, so {consequence}; `{setting}` sets one"
                ));
            }
        }
        let revocation = Endpoint::Revocation;
        if login.url_of(revocation).is_none()
            && let Some(warning) = self.out_of_reach(revocation, revocation.setting()).await
        {
            self.warn(&warning);
        }
    }

    fn scopes(&mut self, login: &LoginSettings) {
        let lists_all = self.tenant.tenant.settings.preset.lists_all_scopes;
        let Some(listed) = self.offered.scopes.as_ref().filter(|_| lists_all) else { return };
        let (kept, unlisted): (Vec<_>, Vec<_>) =
            login.scopes.iter().partition(|scope| *scope == "openid" || listed.contains(scope));
        if unlisted.is_empty() {
            return;
        }
        if login.drops_unlisted_scopes {
            self.note(&format!("discovery does not list the scopes {unlisted:?}, so they are left out; `login.scopes` asks for them all the same"));
        } else {
            self.warn(&format!("discovery does not list the scopes {unlisted:?}, so the login may be refused; add them at the provider, or set `login.scopes = {kept:?}`"));
        }
    }

    fn grants(&mut self) {
        let lacks = |list: &Option<Vec<String>>, name: &str| {
            list.as_ref().is_some_and(|list| list.iter().all(|found| found != name))
        };
        if lacks(&self.offered.grant_types, "authorization_code") {
            self.warn("discovery does not list the grant `authorization_code`, which a login needs; turn it on at the provider");
        }
        if lacks(&self.offered.response_types, "code") {
            self.warn("discovery does not list the response type `code`, which a login needs; turn it on at the provider");
        }
        if lacks(&self.offered.response_modes, "query") {
            self.warn("discovery does not list the response mode `query`, which a login needs; turn it on at the provider");
        }
        if self.offered.requires_pushed_requests {
            self.warn("the provider requires pushed authorization requests, which the gateway does not make; turn that off for its client");
        }
        // Glewlwyd refreshes, and does not say so.
        if lacks(&self.offered.grant_types, "refresh_token") {
            self.note("discovery does not list the grant `refresh_token`; without it, each login ends when its first token does");
        }
        if lacks(&self.offered.code_challenge_methods, "S256") {
            self.warn("discovery does not list the PKCE method `S256`, which every login uses; turn it on at the provider");
        }
    }

    /// Providers that take public clients seldom list `none`.
    fn client_authentication(
        &mut self,
        table: &str,
        client: &ClientCredentials,
        listed: Option<Vec<String>>,
    ) {
        let (Some(listed), false) = (listed, matches!(client.proof, ClientProof::None)) else {
            return;
        };
        let lists = |method: &str| listed.iter().any(|found| found == method);
        let method = client.proof.method_name();
        if lists(method) {
            return;
        }
        let has_secret = matches!(client.proof, ClientProof::Basic(_) | ClientProof::Body(_));
        let by_secret = [("client_secret_basic", "basic"), ("client_secret_post", "body")]
            .into_iter()
            .find(|(method, _)| lists(method));
        let mend = match by_secret {
            Some((_, setting)) if has_secret => format!("set `{table}.client_auth = {setting:?}`"),
            Some((_, setting)) => {
                format!("add `{table}.client_secret`, and set `{table}.client_auth = {setting:?}`")
            }
            None if lists("private_key_jwt") => format!(
                "add `{table}.private_key_file`, and set `{table}.client_auth = \"private_key_jwt\"`"
            ),
            None if lists("none") => format!("set `{table}.client_auth = \"none\"`"),
            None => format!("it lists only {listed:?}"),
        };
        self.warn(&format!("discovery does not list the client authentication `{method}`; {mend}"));
    }

    fn warn(&mut self, text: &str) {
        self.findings.warnings.push(self.about_tenant(text));
    }

    fn note(&mut self, text: &str) {
        self.findings.notes.push(self.about_tenant(text));
    }

    fn about_tenant(&self, text: &str) -> String {
        format!("{}: {text}", self.tenant.tenant.name)
    }
}
