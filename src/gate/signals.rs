//! Acts on a provider's word that a user's access must end: Shared Signals and Global Token Revocation.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;

use super::Gate;
use crate::base::clock::{self, UnixTime};
use crate::grant::{Ending, Target};
use crate::refusal::bearer::checked_token;
use crate::refusal::{Code, Refusal};
use crate::sync::log_pace::LogPace;
use crate::tenant::{Tenant, Transmitter};
use crate::token::{ClaimPath, ClaimRules, Event, LogoutToken, SecurityEventToken, Subject};

/// What has become of signals, and of the polls for them.
#[derive(Default)]
pub struct SignalCounts {
    pub revoked: AtomicU64,
    /// It ends nothing, or nothing that had not ended before.
    pub acknowledged: AtomicU64,
    pub refused: AtomicU64,
    /// The store or the keys were away, so the transmitter should send it again.
    pub failed: AtomicU64,
    pub polls: AtomicU64,
    pub failed_polls: AtomicU64,
}

impl Gate {
    /// An unknown name and a tenant without `signals` look the same to a stranger.
    pub fn tenant_with_signals(&self, name: &str) -> Result<Arc<Tenant>, Refusal> {
        self.directory
            .tenant_named(name)
            .filter(|tenant| tenant.settings.signals.is_some())
            .ok_or_else(no_signals)
    }

    /// It succeeds only once all that the token ends is stored.
    pub async fn receive_signal(&self, tenant: &Tenant, token: &[u8]) -> Result<(), Refusal> {
        let outcome = self.act_on_events(tenant, token).await;
        self.count_signal(tenant, outcome)
    }

    /// The request's body is read only after this.
    pub async fn authenticate_global_revocation(
        &self,
        tenant: &Tenant,
        token: &str,
    ) -> Result<LogoutToken, Refusal> {
        let outcome = self.check_global_token(tenant, token, clock::now()).await;
        outcome.inspect_err(|refusal| self.count_refusal(tenant, refusal))
    }

    pub async fn revoke_globally(
        &self,
        tenant: &Tenant,
        token: &LogoutToken,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let revoke = async {
            let body: Value = serde_json::from_slice(body)
                .map_err(|_| Code::RequestInvalid.because("the body is not JSON"))?;
            // Okta's older guide and Auth0 call it `subject`.
            let subject = subject_in(body.get("sub_id").unwrap_or(&body["subject"]), tenant)?;
            if !subject.names_user() {
                return Err(no_user());
            }
            let ending = Ending::of_user(tenant, subject);
            if !self.registry.revoke_globally(&ending, token, clock::now()).await? {
                return Err(used_before());
            }
            Ok(true)
        };
        self.count_signal(tenant, revoke.await)
    }

    /// Whether anything was ended. All events are read before any is acted on, so a bad token changes nothing.
    async fn act_on_events(&self, tenant: &Tenant, token: &[u8]) -> Result<bool, Refusal> {
        let transmitter = transmitter_of(tenant)?;
        let signed =
            transmitter.verify(checked_token(token.trim_ascii())?, &transmitter.keys).await?;
        let latest = clock::now() + tenant.settings.rules.clock_skew;
        let token = SecurityEventToken::check(signed, &transmitter.audiences, latest)?;
        let mut endings = Vec::new();
        for event in &token.events {
            if transmitter.ends_access(event) {
                endings.push((event, endings_of(event, tenant, transmitter)?));
            } else if event.name == "stream-updated" && event.status.as_deref() != Some("enabled") {
                let status = format!("{:.40}", event.status.as_deref().unwrap_or_default());
                tracing::warn!(
                    tenant = tenant.name,
                    status,
                    "the provider has stopped its stream, so no more signals will come"
                );
            } else {
                tracing::info!(
                    tenant = tenant.name,
                    event = format!("{:.120}", event.name),
                    "an event ends nothing, and is acknowledged"
                );
            }
        }
        let mut has_ended = false;
        for (event, endings) in endings {
            let why = format!("the signal {}", event.name);
            for ending in endings {
                has_ended |=
                    self.registry.revoke_for_event(&ending, event.happened_at, &why).await?;
            }
        }
        Ok(has_ended)
    }

    async fn check_global_token(
        &self,
        tenant: &Tenant,
        token: &str,
        now: UnixTime,
    ) -> Result<LogoutToken, Refusal> {
        let transmitter = transmitter_of(tenant)?;
        let signed = match &transmitter.login_keys {
            None => transmitter.verify(token, &transmitter.keys).await?,
            Some(login_keys) => {
                match transmitter.verify_once(token, &transmitter.keys, now).await {
                    Ok(signed) => signed,
                    Err(first) => {
                        // The key may be among those that could not be fetched.
                        let blame = |second: Refusal| {
                            if first.is_server_error() && second.code == Code::KeyUnknown {
                                first
                            } else {
                                second
                            }
                        };
                        transmitter.verify(token, login_keys).await.map_err(blame)?
                    }
                }
            }
        };
        let endpoint = format!("{}_auth/global-token-revocation/{}", self.public_url, tenant.name);
        let rules = ClaimRules {
            audiences: [vec![endpoint], transmitter.audiences.clone()].concat(),
            audience_claims: vec![ClaimPath::new("aud")],
            max_lifetime: None,
            ..tenant.settings.rules.clone()
        };
        let token = LogoutToken::check_global(signed, &rules, now)?;
        let mark = Target::LogoutToken { tenant: &tenant.name, id: &token.id }.mark();
        if self.registry.revocations.has(mark) {
            return Err(used_before());
        }
        Ok(token)
    }

    fn count_signal(
        &self,
        tenant: &Tenant,
        has_ended: Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let has_ended = has_ended.inspect_err(|refusal| self.count_refusal(tenant, refusal))?;
        let counts = &self.signal_counts;
        if has_ended { &counts.revoked } else { &counts.acknowledged }
            .fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn count_refusal(&self, tenant: &Tenant, refusal: &Refusal) {
        let counts = &self.signal_counts;
        if refusal.is_server_error() { &counts.failed } else { &counts.refused }
            .fetch_add(1, Ordering::Relaxed);
        static WARNINGS: LogPace = LogPace::new();
        let Some(skipped) = WARNINGS.next_line() else { return };
        let (code, detail) = (refusal.code.name(), &*refusal.detail);
        tracing::warn!(
            tenant = tenant.name,
            code,
            detail,
            skipped,
            "a signal was not acted on, so its user may still have access"
        );
    }
}

/// The second place for a subject is an older draft's, and may be in a form that is not understood.
fn endings_of<'t>(
    event: &Event,
    tenant: &'t Tenant,
    transmitter: &Transmitter,
) -> Result<Vec<Ending<'t>>, Refusal> {
    let mut endings =
        event.subjects.iter().map(|subject| ending_of(event, subject, tenant, transmitter));
    let first = endings.next().ok_or_else(no_user)??;
    Ok([first].into_iter().chain(endings.flatten()).collect())
}

fn ending_of<'t>(
    event: &Event,
    subject: &Value,
    tenant: &'t Tenant,
    transmitter: &Transmitter,
) -> Result<Ending<'t>, Refusal> {
    let subject = subject_in(subject, tenant)?;
    let state = transmitter.keys.state();
    let mut critical = state.metadata.iter().flat_map(|found| &found.critical_subject_members);
    if critical.any(|member| subject.other_members.contains(member)) {
        return Err(Code::RequestInvalid
            .because("the subject has a critical member that the gateway cannot act on"));
    }
    if event.name == "session-revoked" {
        return Ok(Ending::of_login(tenant, subject));
    }
    if !subject.names_user() {
        return Err(no_user());
    }
    Ok(Ending::of_user(tenant, subject))
}

fn subject_in(value: &Value, tenant: &Tenant) -> Result<Subject, Refusal> {
    let transmitter = transmitter_of(tenant)?;
    let is_own = |found: &str| {
        transmitter.is_issuer(found)
            || tenant.settings.issuers.iter().any(|(issuer, _)| issuer.admits(found))
    };
    let subject = Subject::read(value, &is_own);
    if subject.has_other_issuer && !subject.names_user() {
        return Err(Code::Forbidden.because(
            "the subject is another issuer's user, and a transmitter reaches only its own tenant",
        ));
    }
    if !subject.names_user() && subject.login.is_none() {
        return Err(no_user());
    }
    Ok(subject)
}

fn no_user() -> Refusal {
    Code::RequestInvalid.because("the subject names no user by `iss_sub`, `email` or `opaque`")
}

fn used_before() -> Refusal {
    Code::TokenRevoked.because("this token was used before")
}

fn transmitter_of(tenant: &Tenant) -> Result<&Transmitter, Refusal> {
    tenant.settings.signals.as_deref().ok_or_else(no_signals)
}

fn no_signals() -> Refusal {
    Code::RouteUnknown.because("no tenant of this name has `signals`")
}

/// The name of a refusal in RFC 8935's registry, which polling shares.
pub fn delivery_error(refusal: &Refusal) -> &'static str {
    match refusal.code {
        Code::KeyUnknown | Code::SignatureInvalid => "invalid_key",
        Code::IssuerUnknown => "invalid_issuer",
        Code::AudienceMismatch => "invalid_audience",
        Code::Forbidden => "access_denied",
        _ => "invalid_request",
    }
}
