//! One user: whether they are revoked, their grants, and their latest refusals.

use maud::{Markup, html};

use super::layout::{Page, Tone, alert, badge, number, relative, verbatim};
use super::refusals;
use super::visit::{Visit, field};
use crate::base::{clock, limits};
use crate::files::diagnostic::nearest;
use crate::gate::Gate;
use crate::grant::{Grant, GrantKind, Target};
use crate::refusal::{Code, Refusal};
use crate::server::endpoints::form::Form;
use crate::tenant::TenantSettings;

const TENANTS_OFFERED: usize = 200;
const REFUSALS_SHOWN: usize = 10;

/// A user as an operator names them, in a tenant that exists.
pub struct User<'f> {
    pub tenant: &'f str,
    pub name: &'f str,
}

impl<'f> User<'f> {
    /// A misspelt tenant must not look like a user who has nothing.
    pub fn named_in(form: &'f Form, gate: &Gate) -> Result<Self, Refusal> {
        let (tenant, name) = (field(form, "tenant")?, form.required("user")?);
        if name.trim().is_empty() {
            return Err(Code::RequestInvalid.because("`user` is missing"));
        }
        if gate.directory.tenant_named(tenant).is_some() {
            return Ok(Self { tenant, name });
        }
        let near = nearest(tenant, gate.config.tenants.iter().map(|table| table.name.as_str()));
        let help = match near {
            Some(near) if near != tenant => format!("the nearest is `{near}`"),
            _ => "a template's tenants are named NAME.VALUE".into(),
        };
        Err(Code::RouteUnknown.because(format!("there is no tenant {tenant:?}; {help}")))
    }

    /// Without the tenant before it, and without spaces around it.
    pub fn bare_name(&self) -> &str {
        Grant::subjects_named(self.tenant, self.name).last().unwrap_or(self.name)
    }

    /// As backends know them.
    pub fn qualified_name(&self) -> String {
        Grant::owner_name(self.tenant, self.bare_name())
    }

    pub fn may_be_email(&self) -> bool {
        self.name.contains('@')
    }

    pub fn hidden_fields(&self) -> Markup {
        html! {
            input type="hidden" name="tenant" value=(self.tenant);
            input type="hidden" name="user" value=(self.name);
        }
    }
}

pub async fn show(visit: &Visit) -> Result<Page, Refusal> {
    let query = visit.query();
    let search =
        look_up_form(&visit.gate, field(&query, "tenant")?, query.get("user")?.unwrap_or_default());
    if query.get("user")?.is_none() {
        return Ok(Page::new("Users", search));
    }
    Ok(match User::named_in(&query, &visit.gate) {
        Ok(user) => Page::new("Users", html! { (search) (details(visit, &user).await) }),
        Err(wrong) => Page::new("Users", html! { (search) (alert(&wrong.detail)) })
            .with_status(wrong.code.status()),
    })
}

pub async fn details(visit: &Visit, user: &User<'_>) -> Markup {
    let grants = visit.gate.registry.grants_of_user(user.tenant, user.name).await;
    let mut refused = visit.shared.recent_refusals.newest_first();
    refused.retain(|refusal| {
        refusal.tenant.as_deref() == Some(user.tenant)
            && Grant::subjects_named(user.tenant, user.name)
                .any(|subject| refusal.subject.as_deref() == Some(subject))
    });
    refused.truncate(REFUSALS_SHOWN);
    html! {
        section.card {
            h2 { (verbatim(&user.qualified_name())) }
            (revocations(&visit.gate, user))
            form.filters method="post" action="/console/users/revoke" {
                (user.hidden_fields())
                label.wide {
                    "Reason, for the audit log"
                    input name="reason" required maxlength=(limits::REASON_CHARACTERS) autocomplete="off";
                }
                button.danger { "Revoke…" }
            }
        }
        @if user.may_be_email() {
            p.note { "Grants and refusals are found by subject only. If this is the user's email and not their subject, theirs are not shown." }
        }
        section.card {
            h2 { "Grants" @if let Ok(grants) = &grants { small { (number(grants.len() as u64)) " live" } } }
            @match &grants {
                Ok(grants) => (grant_table(grants)),
                Err(error) => (alert(&format!("the grants are not known, since the store cannot be read: {error}"))),
            }
        }
        section.card { h2 { "Latest refusals" } (refusals::table(&refused, "This replica keeps none for this user.")) }
    }
}

fn look_up_form(gate: &Gate, tenant: &str, user: &str) -> Markup {
    let tables = gate.config.tenants.iter();
    let named = tables
        .flat_map(|table| table.allowed.values().into_iter().map(|value| table.tenant(value)));
    let offered: Vec<_> = named.take(TENANTS_OFFERED).collect();
    let tenant = match &offered[..] {
        [only] if tenant.is_empty() => &only.name,
        _ => tenant,
    };
    html! {
        p.lead { "Look a user up by the subject that their tokens carry. An email is enough to revoke them, if their tokens carry it." }
        form.filters action="/console/users" role="search" {
            label { "Tenant" input name="tenant" value=(tenant) list="tenants" required spellcheck="false"; }
            datalist #tenants { @for tenant in &offered { option value=(tenant.name) {} } }
            label.wide { "Subject or email" input name="user" value=(user) required spellcheck="false"; }
            button { "Look up" }
        }
    }
}

fn revocations(gate: &Gate, user: &User<'_>) -> Markup {
    let (revocations, User { tenant, name }) = (&gate.registry.revocations, user);
    let until = |target: Target<'_>| revocations.issued_until(target.mark());
    let subjects = Grant::subjects_named(tenant, name);
    let table = TenantSettings::table_of(tenant);
    let found = [
        (
            "this subject",
            subjects.filter_map(|subject| until(Target::User { tenant, subject })).max(),
        ),
        ("this email", until(Target::Email { tenant, email: user.bare_name() })),
        (
            "the whole tenant",
            until(Target::Tenant { tenant }).max(until(Target::Tenant { tenant: table })),
        ),
    ];
    html! {
        @for (whom, time) in found {
            @if let Some(time) = time {
                p { (badge(Tone::Bad, "Revoked")) " All that was issued to " (whom) " until " (clock::rfc3339(time)) " is refused." }
            }
        }
        @if !revocations.are_current(clock::now()) {
            (alert("the store is out of reach, so later revocations are not known"))
        } @else if found.iter().all(|(_, time)| time.is_none()) {
            p { "No revocation under this name. One of a token, a login or a client, or under another name of the user, does not show here." }
        }
    }
}

fn grant_table(grants: &[Grant]) -> Markup {
    html! {
        @if grants.is_empty() {
            p.muted { "None. Grants are browser logins and exchanged tokens; a bearer token has none, and is revoked all the same." }
        } @else {
            table {
                thead { tr { th { "Kind" } th { "Client" } th { "Made" } th { "Ends" } th { "Id" } } }
                tbody {
                    @for grant in grants {
                        tr {
                            th scope="row" { @if grant.kind == GrantKind::BrowserLogin { "Browser login" } @else { "Exchanged token" } }
                            td data-label="Client" { (verbatim(&grant.client)) }
                            td data-label="Made" { (relative(grant.created_at)) }
                            td data-label="Ends" { (relative(grant.expires_at)) }
                            td data-label="Id" { (verbatim(&grant.id)) }
                        }
                    }
                }
            }
        }
    }
}
