//! Revoking a user: a confirmation first, then the store, then the answer.

use maud::html;

use super::layout::{Page, url, verbatim};
use super::users::{self, User};
use super::visit::{Visit, field};
use crate::base::limits;
use crate::grant::Audit;
use crate::refusal::{Code, Refusal};
use crate::server::endpoints::form::Form;
use crate::tenant::RevokeBy;

pub async fn submit(visit: &Visit, form: &Form) -> Result<Page, Refusal> {
    let (user, reason) = (User::named_in(form, &visit.gate)?, field(form, "reason")?);
    if !(1..=limits::REASON_CHARACTERS).contains(&reason.chars().count()) {
        let most = limits::REASON_CHARACTERS;
        return Err(Code::RequestInvalid
            .because(format!("nothing was revoked: give a reason of at most {most} characters")));
    }
    if form.get("confirmed")? != Some("yes") {
        return Ok(confirmation(visit, &user, reason));
    }

    let (registry, who) = (&visit.gate.registry, format!("console ({})", visit.from));
    let audit = Audit { who: &who, why: reason };
    let not_stored = |error| {
        Code::StoreUnavailable
            .because(format!("the revocation is not in force, so try again: {error}"))
    };
    let ended = registry.revoke_user(user.tenant, user.name, audit).await.map_err(not_stored)?;
    if form.get("as_email")?.is_some() {
        registry.revoke_email(user.tenant, user.name.trim(), audit).await.map_err(not_stored)?;
    }
    let content = html! {
        p.note.good role="status" { "Revoked " (verbatim(&user.qualified_name())) ". Grants ended: " (ended) "." }
        (users::details(visit, &user).await)
    };
    Ok(Page::new("Users", content))
}

fn confirmation(visit: &Visit, user: &User<'_>, reason: &str) -> Page {
    let tenant = visit.gate.directory.tenant_named(user.tenant);
    let outlasts_refresh =
        tenant.is_some_and(|tenant| tenant.settings.revoke_by == RevokeBy::AuthTime);
    let content = html! {
        form.card method="post" action="/console/users/revoke" {
            h2 { span { "Revoke " (verbatim(&user.qualified_name())) "?" } }
            p { "All tokens, logins and open streams that they have now will end, on every replica. It cannot be undone." }
            p { "The subject must be exactly the one in their tokens: a misspelt one revokes nobody." }
            p.note.warning {
                @if outlasts_refresh { "They can log in again." } @else { "They can log in again, and a client with a refresh token gets back in by itself." }
                " To keep them out, disable the account at the provider first."
            }
            p { "Reason: " (verbatim(reason)) }
            (user.hidden_fields())
            input type="hidden" name="reason" value=(reason);
            input type="hidden" name="confirmed" value="yes";
            @if user.name.contains('@') {
                label.check {
                    input type="checkbox" name="as_email" checked;
                    span { "Also revoke all tokens and logins that carry this as their email" }
                }
            }
            div.filters {
                a.button href=(url("/users", &[("tenant", user.tenant), ("user", user.name)])) { "Cancel" }
                button.danger { "Revoke now" }
            }
        }
    };
    Page::new("Users", content)
}
