//! Starts, reads and ends logins in the store.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::watch;
use url::Url;

use super::stored::{StoredLogin, Tokens};
use super::{PendingLogin, RelyingParty, cookies};
use crate::base::clock::{self, NEVER, UnixTime};
use crate::base::encoding::bearer;
use crate::base::limits;
use crate::grant::store::{Expect, RecordKind, StoreError};
use crate::grant::{Audit, Grant, GrantKind, GrantRegistry, Lineage, RecordKey, Versioned};
use crate::refusal::challenge::Demand;
use crate::refusal::{Code, Refusal};
use crate::tenant::Identity;
use crate::tenant::keys::Key;
use crate::token::Lifetime;

/// The store learns of a login's use this often at most, or ten times per idle time-out.
const LONGEST_TOUCH_PAUSE_SECONDS: i64 = 300;

/// Creates, loads, refreshes and ends the browser logins in the store.
#[derive(Clone)]
pub struct LoginService {
    pub(super) registry: GrantRegistry,
    /// Each refresh under way holds a receiver.
    pub(super) refreshing: Arc<watch::Sender<()>>,
    pub refreshes: Arc<RefreshCounts>,
}

/// How the refreshes of logins have gone.
#[derive(Default)]
pub struct RefreshCounts {
    pub succeeded: AtomicU64,
    pub failed: AtomicU64,
    /// The provider refused, or the new claims failed, and that ended the login.
    pub ended: AtomicU64,
}

/// Why a login did not come about.
pub struct LoginFailure {
    pub refusal: Refusal,
    /// The provider vouched for this account, and the tenant does not admit it.
    pub refused_account: Option<String>,
    /// Where that account logs out at the provider.
    pub logout_url: Option<Box<Url>>,
}

/// What a logout has ended.
pub struct EndedLogin {
    pub subject: String,
    pub grants: usize,
    /// Where the browser should go next.
    pub next_url: Option<Url>,
}

/// A login as requests need it.
pub struct LoadedLogin {
    /// It holds until the token expires or the login ends, whichever is first.
    pub identity: Identity,
    pub lineage: Lineage,
    pub access_token: Option<HeaderValue>,
    /// When to refresh, or to tell the store that the login is in use.
    pub maintain_at: UnixTime,
    /// By its idle time-out or its lifetime.
    pub ends_at: UnixTime,
    /// Its tokens' key is gone, or they are for another audience now, so it counts as expired.
    pub(super) needs_new_tokens: bool,
}

impl LoginService {
    pub fn new(registry: GrantRegistry) -> Self {
        Self { registry, refreshing: Arc::default(), refreshes: Arc::default() }
    }

    /// Stopping in the middle of a refresh could lose the only refresh token that still works.
    pub async fn finish_refreshes(&self) {
        self.refreshing.closed().await;
    }

    /// Redeems the code, and gives the cookie's value. `cookie` is the one that the browser has now.
    pub async fn start(
        &self,
        party: &RelyingParty,
        pending: &PendingLogin,
        code: &str,
        redirect_uri: &Url,
        cookie: Option<&str>,
    ) -> Result<String, LoginFailure> {
        let existing = match cookie {
            Some(cookie) => self
                .read_if_live(party, &cookies::id_of(cookie))
                .await?
                .map(|found| (cookie, found.value)),
            None => None,
        };
        // Sending a code twice makes a provider revoke what it gave for it.
        if let Some((cookie, _)) =
            existing.as_ref().filter(|(_, login)| login.tokens.nonce == pending.nonce())
        {
            return Ok((*cookie).to_owned());
        }
        let value = cookies::new_value();
        let tokens = party.redeem(code, pending, redirect_uri.as_str()).await?;
        let login = match self
            .new_login(party, cookies::id_of(&value), tokens.clone(), pending.follows_revocation)
            .await
        {
            Ok(login) => login,
            Err(refusal) if refusal.code == Code::ClaimInvalid => {
                let logout_url =
                    party.providers_logout_url(&tokens.id_token, redirect_uri).await.map(Box::new);
                return Err(LoginFailure {
                    refusal,
                    refused_account: tokens.account_name(),
                    logout_url,
                });
            }
            Err(refusal) => return Err(refusal.into()),
        };
        let audit = Audit { who: &login.grant.owner(), why: "replaced by a newer login" };

        if let Some((cookie, earlier)) = existing {
            // Another tab finished first. Its cookie stays, so that its requests and sockets go on.
            let is_sibling = pending.replaces.as_ref() != Some(&earlier.grant.id)
                && earlier.grant.subject == login.grant.subject;
            let same_provider_session =
                earlier.tokens.id_claims.get("sid") == login.tokens.id_claims.get("sid");
            let adopt = |stored: &mut StoredLogin| {
                if same_provider_session {
                    (stored.tokens, stored.lease) = (login.tokens.clone(), None);
                }
                same_provider_session
            };
            if is_sibling && self.modify(party, &earlier.grant.id, adopt).await?.is_some() {
                return Ok(cookie.to_owned());
            }
            self.registry.revoke_grant(&earlier.grant, audit).await?;
        }
        let mut logins = self.registry.grants(Some(audit.who)).await?;
        logins.retain(|grant| grant.kind == GrantKind::BrowserLogin);
        if logins.len() >= limits::LOGINS_PER_USER
            && let Some(oldest) = logins.first()
        {
            self.registry.revoke_grant(oldest, audit).await?;
        }
        self.write(party, &login, Expect::Absent).await?;
        Ok(value)
    }

    /// The login as it stands. Its token may have expired.
    pub async fn load(&self, party: &RelyingParty, id: &str) -> Result<LoadedLogin, Refusal> {
        self.loaded(party, &self.read(party, id).await?.value).await
    }

    /// It needs no provider, so a user can log out while the provider is down.
    pub async fn end(
        &self,
        party: &RelyingParty,
        id: &str,
        site: &Url,
    ) -> Result<EndedLogin, Refusal> {
        let login = self.read_if_unended(party, id).await?.ok_or_else(ended)?.value;
        let sid =
            party.named.tenant.settings.login_id_in(&login.tokens.claims(&login.grant.client));
        let life = party.named.tenant.settings.longest_credential_life;
        let ended = self.registry.log_out_grant(&login.grant, sid.as_deref(), life).await?;
        if !party.made(&login) {
            return Ok(EndedLogin { subject: login.grant.subject, grants: ended, next_url: None });
        }
        if let Some(refresh_token) = &login.tokens.refresh_token {
            party.revoke_at_provider(refresh_token).await;
        }
        let next_url = party.logout_url(&login.tokens.id_token, site).await;
        Ok(EndedLogin { subject: login.grant.subject, grants: ended, next_url })
    }

    pub(super) async fn loaded(
        &self,
        party: &RelyingParty,
        login: &StoredLogin,
    ) -> Result<LoadedLogin, Refusal> {
        let (tokens, ends_at) = (&login.tokens, ends_at(party, login));
        let keys = match signing_keys(party, tokens).await {
            Ok(keys) => Some(keys),
            Err(refusal) if refusal.is_server_error() || tokens.refresh_token.is_none() => {
                return Err(refusal);
            }
            Err(_) => None,
        };
        let needs_new_tokens = keys.is_none();
        let holds_until = if needs_new_tokens { 0 } else { ends_at };
        let life = login.grant.created_at..holds_until;
        let identity =
            identity(party, &login.grant.id, tokens, life, keys.unwrap_or_default()).await?;
        // The login is revoked under its subject, so it cannot go on under another.
        if identity.profile().subject != login.grant.subject {
            return Err(Code::ClaimInvalid.because("the login's user has changed"));
        }
        let refresh_at = tokens
            .refresh_token
            .as_ref()
            .map_or(NEVER, |_| tokens.refresh_at().max(login.retry_at));
        Ok(LoadedLogin {
            lineage: Lineage::of_login(&identity, &login.grant.id, &login.grant.client),
            needs_new_tokens,
            identity,
            access_token: tokens.access_token.as_deref().and_then(bearer),
            maintain_at: refresh_at.min(touch_at(party, login)),
            ends_at,
        })
    }

    pub(super) async fn read(
        &self,
        party: &RelyingParty,
        id: &str,
    ) -> Result<Versioned<StoredLogin>, Refusal> {
        self.read_if_live(party, id).await?.ok_or_else(ended)
    }

    /// Reads, changes and writes, again if another process got in between. It never creates a
    /// record, so it cannot bring a login back. `change` says whether there is anything to write.
    pub(super) async fn modify(
        &self,
        party: &RelyingParty,
        id: &str,
        mut change: impl FnMut(&mut StoredLogin) -> bool,
    ) -> Result<Option<StoredLogin>, StoreError> {
        const ATTEMPTS: usize = 50;
        for _ in 0..ATTEMPTS {
            let Some(Versioned { value: mut login, version, .. }) =
                self.read_if_live(party, id).await?
            else {
                return Ok(None);
            };
            if !change(&mut login) || self.write(party, &login, Expect::Version(&version)).await? {
                return Ok(Some(login));
            }
        }
        Err(StoreError::new("other processes keep changing a login"))
    }

    async fn read_if_live(
        &self,
        party: &RelyingParty,
        id: &str,
    ) -> Result<Option<Versioned<StoredLogin>>, StoreError> {
        Ok(self.read_if_unended(party, id).await?.filter(|found| party.made(&found.value)))
    }

    /// Also one that another issuer made, and that would count again if the settings went back.
    async fn read_if_unended(
        &self,
        party: &RelyingParty,
        id: &str,
    ) -> Result<Option<Versioned<StoredLogin>>, StoreError> {
        let is_live = |login: &StoredLogin| {
            login.grant.tenant == party.name()
                && clock::now() < ends_at(party, login)
                && !self.registry.revocations.cover(&login.grant.lineage)
        };
        Ok(self
            .registry
            .records
            .get_if_readable::<StoredLogin>(RecordKind::Grant, id)
            .await?
            .filter(|found| is_live(&found.value)))
    }

    async fn write(
        &self,
        party: &RelyingParty,
        login: &StoredLogin,
        expect: Expect<'_>,
    ) -> Result<bool, StoreError> {
        let place =
            RecordKey { kind: RecordKind::Grant, id: &login.grant.id, owner: &login.grant.owner() };
        Ok(self.registry.records.put(place, login, ends_at(party, login), expect).await?.is_some())
    }

    /// The provider's single sign-on must not undo a revocation. Many providers say when the user
    /// logged in only if they are asked with `max_age`, so the user is sent back once.
    async fn check_logged_in_since_revocation(
        &self,
        party: &RelyingParty,
        identity: &Identity,
        lineage: &Lineage,
        follows_revocation: bool,
    ) -> Result<(), Refusal> {
        let Some(since_revocation) =
            self.registry.max_age_after_revocation(identity, lineage, clock::now())
        else {
            return Ok(());
        };
        let max_age = match identity.profile().authentication.time {
            Some(_) if self.registry.revocations.cover(lineage) => 0,
            Some(_) => return Ok(()),
            None if !follows_revocation => since_revocation,
            // `max_age` passes through the browser, whose user can take it out.
            None if party.can_tell_login_time().await => 0,
            None => return Ok(()),
        };
        // A login in the revocation's own second would be covered too.
        if since_revocation == 0 && !follows_revocation {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        let refusal = Code::TokenRevoked
            .because("your access was ended, and the provider did not ask you to log in anew");
        Err(refusal.demanding(Demand::Login { acr_values: Vec::new(), max_age: Some(max_age) }))
    }

    async fn new_login(
        &self,
        party: &RelyingParty,
        id: String,
        tokens: Tokens,
        follows_revocation: bool,
    ) -> Result<StoredLogin, Refusal> {
        // A revocation covers its whole second, so a login that follows one at once waits that out.
        for _ in 0..2 {
            let now = clock::now();
            let identity = identity(party, &id, &tokens, now..NEVER, Vec::new()).await?;
            let lineage = Lineage::of_login(&identity, &id, &party.settings.credentials.id);
            self.check_logged_in_since_revocation(party, &identity, &lineage, follows_revocation)
                .await?;
            if !self.registry.revocations.cover(&lineage) {
                let grant = Grant {
                    id,
                    kind: GrantKind::BrowserLogin,
                    tenant: party.name().to_owned(),
                    subject: identity.profile().subject.clone(),
                    client: party.settings.credentials.id.clone(),
                    audience: None,
                    created_at: now,
                    expires_at: now + party.settings.lifetime,
                    lineage,
                };
                return Ok(StoredLogin {
                    grant,
                    tokens,
                    last_used_at: now,
                    lease: None,
                    retry_at: 0,
                    forced_at: 0,
                });
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Err(Code::TokenRevoked
            .because("this user's access was revoked a moment ago; try again shortly"))
    }
}

impl<Cause: Into<Refusal>> From<Cause> for LoginFailure {
    fn from(cause: Cause) -> Self {
        Self { refusal: cause.into(), refused_account: None, logout_url: None }
    }
}

pub(super) fn ended() -> Refusal {
    Code::TokenRevoked.because("the login has ended")
}

pub(super) fn touch_at(party: &RelyingParty, login: &StoredLogin) -> UnixTime {
    login.last_used_at + (party.settings.idle_timeout / 10).clamp(1, LONGEST_TOUCH_PAUSE_SECONDS)
}

fn ends_at(party: &RelyingParty, login: &StoredLogin) -> UnixTime {
    let settings = &party.settings;
    let token_ends_at =
        if login.tokens.refresh_token.is_some() { NEVER } else { login.tokens.expires_at };
    let lifetime_ends_at = login.grant.expires_at.min(login.grant.created_at + settings.lifetime);
    lifetime_ends_at.min(login.last_used_at + settings.idle_timeout).min(token_ends_at)
}

/// For revocations it counts as issued when the user logged in, however often it is refreshed.
async fn identity(
    party: &RelyingParty,
    id: &str,
    tokens: &Tokens,
    life: Range<UnixTime>,
    keys: Vec<Arc<Key>>,
) -> Result<Identity, Refusal> {
    let expires_at = tokens.expires_at.min(life.end);
    let lifetime = Lifetime {
        issued_at: Some(life.start),
        not_before: None,
        expires_at,
        accepted_from: 0,
        refused_from: expires_at,
    };
    party
        .named
        .identity_of_login(tokens.claims(&party.settings.credentials.id), lifetime, id, keys)
        .await
}

async fn signing_keys(party: &RelyingParty, tokens: &Tokens) -> Result<Vec<Arc<Key>>, Refusal> {
    let mut keys = Vec::new();
    for token in tokens.signed() {
        keys.push(party.named.key_of(token, clock::now()).await?);
    }
    Ok(keys)
}
