//! The person who is shown a page, and their ways to log in and out.

use http::HeaderMap;
use maud::{Markup, html};

use super::layout::link;
use crate::gate::{Caller, Gate};
use crate::server::answer::browser::login_target;
use crate::tenant::TenantFilter;

const SHOWN_CHARACTERS: usize = 120;

/// What a page may tell a person about themselves.
pub struct Visitor {
    account: Option<String>,
    can_log_in: bool,
    pub can_log_out: bool,
    /// How many login cookies the browser has.
    pub(super) logins: usize,
    pub(super) is_logged_in_at_proxy: bool,
}

impl Visitor {
    /// It may read the store.
    pub async fn of(gate: &Gate, headers: &HeaderMap, tenants: &TenantFilter) -> Self {
        let caller = gate.last_known_login(headers, tenants).await;
        let logins = gate.logins.presented(headers, tenants, usize::MAX).len();
        Self { logins, ..Self::known_as(caller.as_deref(), gate, headers) }
    }

    pub fn known_as(caller: Option<&Caller>, gate: &Gate, headers: &HeaderMap) -> Self {
        let account = |caller: &Caller| {
            let profile = caller.identity.profile();
            let name = shortened(profile.email.as_ref().unwrap_or(&profile.subject));
            match gate.logins.parties.get(&profile.tenant.name) {
                Some(party) if gate.logins.parties.len() > 1 => {
                    format!("{name} ({})", party.label())
                }
                _ => name,
            }
        };
        Self {
            account: caller.map(account),
            is_logged_in_at_proxy: gate.has_header_token(headers),
            logins: gate.logins.presented(headers, &TenantFilter::default(), usize::MAX).len(),
            can_log_in: !gate.logins.parties.is_empty(),
            can_log_out: gate.has_cookie_credential(headers, &TenantFilter::default()),
        }
    }

    pub fn logged_out(gate: &Gate) -> Self {
        Self::known_as(None, gate, &HeaderMap::new())
    }

    pub(super) fn is_logged_in(&self) -> bool {
        self.account.is_some()
    }

    pub(super) fn account(&self) -> Markup {
        html! { @if let Some(account) = &self.account { p { "You are logged in as " b { (account) } "." } } }
    }

    pub(super) fn log_in(&self, return_to: &str) -> Markup {
        html! { @if self.can_log_in { (link("Log in", &login_target(None, return_to))) } }
    }

    pub(super) fn use_another_account(&self, return_to: &str) -> Markup {
        let target = login_target(None, return_to) + "&another_account=true";
        html! { @if self.can_log_in { (link("Use another account", &target)) } }
    }

    pub(super) fn log_out(&self) -> Markup {
        html! { @if self.can_log_out { (link("Log out", "/_auth/logout")) } }
    }
}

pub fn shortened(name: &str) -> String {
    format!("{name:.SHOWN_CHARACTERS$}")
}
