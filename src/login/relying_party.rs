//! The gateway as one tenant's OpenID Connect client.

use std::collections::HashMap;
use std::sync::{Arc, Once};

use http::{Method, StatusCode};
use serde_json::{Map, Value};
use url::Url;

use super::PendingLogin;
use super::settings::{LoginDemands, LoginSettings};
use super::stored::{LOGIN_CLAIMS, StoredLogin, Tokens};
use crate::base::encoding::random_id;
use crate::base::provider_client::{Answer, ProviderError};
use crate::base::{clock, limits};
use crate::refusal::{Code, Refusal};
use crate::tenant::keys::Endpoint;
use crate::tenant::preset::Quirk;
use crate::tenant::provider::{
    CLIENT_REFUSED, ClientCredentials, ClientProof, TokenAnswer, TokenError,
};
use crate::tenant::{NamedTenant, TenantDirectory, TenantSettings};
use crate::token::{Claims, Jws};

/// For a refresh that says nothing of how long it is good for.
const ASSUMED_LIFE_SECONDS: i64 = 300;

/// The gateway as the OpenID Connect client of one tenant's provider.
pub struct RelyingParty {
    pub named: NamedTenant,
    pub settings: Arc<LoginSettings>,
    /// Those of the settings, for this value of a template.
    credentials: ClientCredentials,
    left_out_scopes: Once,
    /// Other tenants log in at other issuers.
    pub has_other_issuers: bool,
}

impl RelyingParty {
    /// One for each tenant whose table has a login.
    pub fn all(
        tables: &[Arc<TenantSettings>],
        logins: &HashMap<String, Arc<LoginSettings>>,
        directory: &TenantDirectory,
    ) -> impl Iterator<Item = Self> + use<> {
        let with_login = tables.iter().filter_map(|table| Some((table, logins.get(&table.name)?)));
        let all: Vec<_> = with_login
            .flat_map(|(table, login)| {
                directory.named_tenants(table).into_iter().map(|named| (named, login.clone()))
            })
            .collect();
        let has_other_issuers = all.windows(2).any(|pair| pair[0].0.issuer() != pair[1].0.issuer());
        all.into_iter().map(move |(named, settings)| {
            let value = named.tenant.template_value().unwrap_or_default();
            Self {
                credentials: settings.credentials.with_value(value),
                named,
                settings,
                left_out_scopes: Once::new(),
                has_other_issuers,
            }
        })
    }

    pub fn name(&self) -> &str {
        &self.named.tenant.name
    }

    /// All values of a template share its settings, so those go by their value.
    pub fn label(&self) -> &str {
        self.named.tenant.template_value().or(self.settings.label.as_deref()).unwrap_or(self.name())
    }

    /// Whether a stored login was made at this issuer, by this client. One that was not must not
    /// count, and its tokens must not be sent here.
    pub(super) fn made(&self, login: &StoredLogin) -> bool {
        let issuer = login.tokens.id_claims.get("iss").and_then(Value::as_str);
        issuer.is_some_and(|issuer| self.named.is_issuer(issuer))
            && login.grant.client == self.settings.credentials.id
    }

    pub async fn authorization_url(
        &self,
        pending: &PendingLogin,
        state: &str,
        redirect_uri: &str,
        demands: &LoginDemands,
    ) -> Result<Url, Refusal> {
        let settings = &self.settings;
        let mut url = self
            .required(Endpoint::Authorization)
            .await
            .map_err(|error| self.unavailable(&error))?;
        let (parameters, scope) = (settings.parameters_for(demands, &url), self.scope().await);
        url.query_pairs_mut().extend_pairs(parameters).extend_pairs([
            ("response_type", "code"),
            ("client_id", &settings.credentials.id),
            ("redirect_uri", redirect_uri),
            ("scope", &scope),
            ("state", state),
            ("nonce", &pending.nonce()),
            ("code_challenge", &pending.code_challenge()),
            ("code_challenge_method", "S256"),
        ]);
        Ok(url)
    }

    /// Whether discovery lists `auth_time`, which an ID token must then have after `max_age`.
    pub(super) async fn can_tell_login_time(&self) -> bool {
        self.named
            .metadata()
            .await
            .is_some_and(|found| found.claims.iter().any(|claim| claim == "auth_time"))
    }

    async fn scope(&self) -> String {
        let scopes = self.settings.scopes_at(self.named.metadata().await.as_ref());
        let scope = scopes.join(" ");
        if scopes.len() < self.settings.scopes.len() {
            let warn = || {
                tracing::warn!(
                    tenant = self.name(),
                    scope,
                    "discovery lists only these of the default scopes, so logins ask for no more; `login.scopes` overrides that"
                );
            };
            self.left_out_scopes.call_once(warn);
        }
        scope
    }

    /// At a shared callback, an answer that does not name its issuer could be taken for another
    /// provider's, and its code sent there (RFC 9700, section 4.4).
    pub async fn needs_own_callback(&self) -> bool {
        match self.settings.own_callback {
            Some(chosen) => chosen,
            None => self.has_other_issuers && !self.names_itself().await,
        }
    }

    async fn names_itself(&self) -> bool {
        self.named.metadata().await.is_some_and(|found| found.names_issuer_in_responses)
    }

    /// RFC 9207: keeps one provider from passing off another's answer as its own.
    pub async fn check_response_issuer(&self, issuer: Option<&str>) -> Result<(), Refusal> {
        let is_right = match issuer {
            Some(issuer) => self.named.is_issuer(issuer),
            None => !self.names_itself().await,
        };
        if is_right {
            Ok(())
        } else {
            Err(Code::IssuerUnknown.because("the answer is not from the provider that was asked"))
        }
    }

    pub(super) async fn redeem(
        &self,
        code: &str,
        pending: &PendingLogin,
        redirect_uri: &str,
    ) -> Result<Tokens, Refusal> {
        let verifier = pending.code_verifier();
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", &verifier),
        ];
        let answer = self.ask_for_tokens(&form).await.map_err(|error| match error {
            TokenError::InvalidGrant => {
                Code::TokenExpired.because("the provider no longer takes this login's code")
            }
            TokenError::Provider(error)
            | TokenError::Refused(error)
            | TokenError::Unexplained(error) => self.unavailable(&error),
        })?;
        if answer.id_token.is_none() {
            return Err(self.unavailable(&ProviderError::new(
                "it sent no ID token; the client needs the openid scope",
            )));
        }
        if answer.refresh_token.is_none() {
            let help = self.named.tenant.settings.preset.refresh_tokens.help;
            tracing::warn!(
                tenant = self.name(),
                help,
                "no refresh token came, so the login ends when its token does"
            );
        }
        self.verify_and_merge(
            Tokens { nonce: pending.nonce(), scope: self.scope().await, ..Tokens::default() },
            answer,
        )
        .await
    }

    /// A refusal that blames the credential means that the login is over.
    pub(super) async fn refresh(&self, refresh_token: &str) -> Result<TokenAnswer, Refusal> {
        let form = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let (error, is_explained) = match self.ask_for_tokens(&form).await {
            Ok(answer) => return Ok(answer),
            Err(TokenError::InvalidGrant) => return Err(refresh_refused()),
            Err(TokenError::Provider(error)) => return Err(self.unavailable(&error)),
            Err(TokenError::Refused(error)) => (error, true),
            Err(TokenError::Unexplained(error)) => (error, false),
        };
        match self.is_client_refused().await {
            Ok(true) => return Err(self.unavailable(&ProviderError::new(CLIENT_REFUSED))),
            Err(error) if !is_explained => return Err(self.unavailable(&error)),
            _ => {}
        }
        tracing::info!(
            tenant = self.name(),
            error = error.to_string(),
            "the provider refused a refresh token"
        );
        Err(refresh_refused())
    }

    /// Revoking a made-up token changes nothing, and fails only if the client is at fault (RFC 7009).
    async fn is_client_refused(&self) -> Result<bool, ProviderError> {
        if matches!(self.credentials.proof, ClientProof::None) {
            return Ok(false);
        }
        let Some(answer) = self.ask_to_revoke(&random_id()).await.transpose()? else {
            return Ok(false);
        };
        if answer.status.is_server_error() || answer.status == StatusCode::TOO_MANY_REQUESTS {
            return answer.successful().map(|_| false);
        }
        let names_client = answer
            .json()
            .is_ok_and(|body| body.get("error").is_some_and(|error| error == "invalid_client"));
        Ok(names_client || answer.status == StatusCode::UNAUTHORIZED)
    }

    async fn ask_to_revoke(&self, refresh_token: &str) -> Option<Result<Answer, ProviderError>> {
        let url = self.endpoint(Endpoint::Revocation).await?;
        let form = [("token", refresh_token), ("token_type_hint", "refresh_token")];
        Some(
            self.credentials
                .post(self.named.client(), &url, &form, limits::PROVIDER_CALL_TIME)
                .await,
        )
    }

    async fn ask_for_tokens(&self, form: &[(&str, &str)]) -> Result<TokenAnswer, TokenError> {
        let url = self.required(Endpoint::Token).await?;
        TokenAnswer::read(
            self.credentials
                .post(self.named.client(), &url, form, limits::REFRESH_CALL_TIME)
                .await?,
        )
    }

    /// Verifies what is new in the answer, and keeps from `tokens` what it leaves out.
    pub(super) async fn verify_and_merge(
        &self,
        mut tokens: Tokens,
        answer: TokenAnswer,
    ) -> Result<Tokens, Refusal> {
        let now = clock::now();
        let mut token_ends_at = None;
        // Some providers send the first ID token again, however old it is.
        let id_token = answer.id_token.filter(|new| *new != tokens.id_token);
        let has_new_id_token = id_token.is_some();
        if let Some(id_token) = id_token {
            let (claims, lifetime) = self
                .named
                .verify(&id_token, now)
                .await
                .map_err(|refusal| self.blame_provider_if_passing(refusal))?;
            self.check_id_token(&claims, &tokens)?;
            tokens.replace_id_token(id_token, claims);
            token_ends_at = Some(lifetime.expires_at);
        }
        (tokens.id_token_is_old, tokens.access_token_is_old) =
            (!has_new_id_token, answer.access_token.is_none());
        if let Some(access_token) = answer.access_token {
            tokens.unverified_claims.clear();
            let earlier_claims = std::mem::take(&mut tokens.access_claims);
            // One that is opaque, or meant for another API, simply adds no claims.
            if Jws::resembles(&access_token) {
                match self.named.verify(&access_token, now).await {
                    Ok((claims, lifetime)) => {
                        (tokens.access_claims, token_ends_at) =
                            (claims.into_members(), Some(lifetime.expires_at))
                    }
                    Err(refusal)
                        if refusal.is_server_error()
                            || refusal.may_become_valid() && !earlier_claims.is_empty() =>
                    {
                        return Err(self.blame_provider_if_passing(refusal));
                    }
                    Err(refusal) => {
                        tracing::debug!(
                            tenant = self.name(),
                            reason = &*refusal.detail,
                            "the access token adds no claims"
                        );
                        tokens.unverified_claims = self.claims_meant_for_us(&access_token);
                    }
                }
            }
            let earlier_userinfo = std::mem::take(&mut tokens.userinfo);
            if self.settings.userinfo {
                tokens.userinfo =
                    self.userinfo(&access_token).await.map_err(|error| self.unavailable(&error))?;
                if tokens.userinfo.get("sub") != tokens.id_claims.get("sub") {
                    return Err(
                        Code::ClaimInvalid.because("the provider's userinfo is about another user")
                    );
                }
            }
            // Providers leave out a list that has become empty, and the old ID token must not fill it.
            let renewed = |name: &String| {
                earlier_claims.contains_key(name) || earlier_userinfo.contains_key(name)
            };
            tokens.id_claims.retain(|name, _| {
                has_new_id_token || !renewed(name) || LOGIN_CLAIMS.contains(&name.as_str())
            });
            tokens.access_token = Some(access_token);
        }
        let stated_end = answer.expires_in.map(|life| now + clock::seconds(life));
        Ok(Tokens {
            refresh_token: answer.refresh_token.or(tokens.refresh_token),
            scope: answer.scope.unwrap_or(tokens.scope),
            obtained_at: now,
            expires_at: stated_end
                .or(token_ends_at)
                .unwrap_or(now + ASSUMED_LIFE_SECONDS)
                .clamp(now + 1, clock::NEVER),
            ..tokens
        })
    }

    /// The login has ended here whatever the provider says, so a failure is only logged.
    pub(super) async fn revoke_at_provider(&self, refresh_token: &str) {
        let Some(answer) = self.ask_to_revoke(refresh_token).await else { return };
        if let Err(error) = answer.and_then(|answer| answer.successful()) {
            tracing::warn!(
                tenant = self.name(),
                error = error.to_string(),
                "the provider did not revoke a refresh token"
            );
        }
    }

    /// Where the browser goes after a logout: to the provider's, or else straight to `after_logout`.
    pub(super) async fn logout_url(&self, id_token: &str, site: &Url) -> Option<Url> {
        self.providers_logout_url(id_token, site).await.or_else(|| self.after_logout(site))
    }

    pub(super) async fn providers_logout_url(&self, id_token: &str, site: &Url) -> Option<Url> {
        let mut url = self.endpoint(Endpoint::EndSession).await?;
        let (hint, way_back) = if self.takes_logout_uri() {
            (None, "logout_uri")
        } else {
            (Some(("id_token_hint", id_token)), "post_logout_redirect_uri")
        };
        let back = self.after_logout(site);
        let client = ("client_id", self.settings.credentials.id.as_str());
        for (name, value) in hint
            .into_iter()
            .chain([client])
            .chain(back.as_ref().map(|back| (way_back, back.as_str())))
        {
            // `login.logout_url` may spell it out already.
            if url.query_pairs().all(|(set, _)| set != name) {
                url.query_pairs_mut().append_pair(name, value);
            }
        }
        Some(url)
    }

    /// Cognito has no page of its own to end on.
    pub fn after_logout(&self, site: &Url) -> Option<Url> {
        let target =
            self.settings.after_logout.as_deref().or(self.takes_logout_uri().then_some("/"));
        site.join(target?).ok()
    }

    fn takes_logout_uri(&self) -> bool {
        self.named.tenant.settings.preset.quirk == Quirk::LogoutUri
    }

    pub(super) fn unavailable(&self, error: &ProviderError) -> Refusal {
        tracing::warn!(tenant = self.name(), error = error.to_string(), "the provider failed");
        Code::ProviderUnavailable
            .because("the identity provider cannot be reached, or does not answer as it should")
            .with_evidence(error)
    }

    /// The names of a token's claims, if it is addressed to this tenant.
    fn claims_meant_for_us(&self, token: &str) -> Vec<String> {
        let claims = Jws::peek(token)
            .map(|(_, claims)| claims)
            .filter(|claims| self.named.is_addressed_by(claims));
        claims.iter().flat_map(Claims::names).map(String::from).collect()
    }

    /// A key that is not fetched yet, or a clock that is ahead, is no reason to end a login.
    fn blame_provider_if_passing(&self, refusal: Refusal) -> Refusal {
        if refusal.may_become_valid() {
            self.unavailable(&ProviderError::new(refusal.detail))
        } else {
            refusal
        }
    }

    /// OpenID Connect Core, sections 3.1.3.7 and 12.2.
    fn check_id_token(&self, claims: &Claims, earlier: &Tokens) -> Result<(), Refusal> {
        let client = self.settings.credentials.id.as_str();
        let is_first = earlier.id_token.is_empty();
        let fault = if !claims.list("aud").any(|audience| audience == client)
            || claims.string("azp").is_some_and(|party| party != client)
        {
            "the ID token is for another client"
        } else if claims.get("nonce").map_or(is_first, |nonce| *nonce != earlier.nonce) {
            "the ID token belongs to another login"
        } else if claims.get("sub").is_none() || claims.get("iat").is_none() {
            "the ID token lacks `sub` or `iat`"
        } else if !is_first
            && ["iss", "sub"].iter().any(|name| claims.get(name) != earlier.id_claims.get(*name))
        {
            "the refreshed ID token is about another user"
        } else {
            return Ok(());
        };
        Err(Code::ClaimInvalid.because(fault))
    }

    async fn userinfo(&self, access_token: &str) -> Result<Map<String, Value>, ProviderError> {
        let url = self.required(Endpoint::Userinfo).await?;
        self.named
            .client()
            .call(Method::GET, &url, |request| request.bearer_auth(access_token))
            .await?
            .successful()?
            .json()
    }

    pub async fn endpoint(&self, endpoint: Endpoint) -> Option<Url> {
        let url = match self.settings.url_of(endpoint) {
            Some(url) => url.clone(),
            None => self.named.metadata().await?.url_of(endpoint)?.clone(),
        };
        Some(self.named.own_endpoint(url))
    }

    async fn required(&self, endpoint: Endpoint) -> Result<Url, ProviderError> {
        self.endpoint(endpoint).await.ok_or_else(|| {
            let (member, setting) = (endpoint.member(), endpoint.setting());
            ProviderError::new(format!(
                "discovery failed or names no usable `{member}`; `{setting}` sets one"
            ))
        })
    }
}

fn refresh_refused() -> Refusal {
    Code::TokenRevoked.because("the provider refused the refresh token")
}
