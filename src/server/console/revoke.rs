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

    let (registry, who) = (&visit.gate.registry, visit.operator());
    let email = form.get("as_email")?.map(|_| user.bare_name());
    let revoked = registry
        .revoke_user_and_email(user.tenant, user.name, email, Audit { who: &who, why: reason })
        .await;
    let ended = revoked.map_err(|error| {
        Code::StoreUnavailable
            .because(format!("the revocation is not in force, so try again: {error}"))
    })?;
    let content = html! {
        p.note.good role="status" {
            "Revoked " (verbatim(&user.qualified_name()))
            // Those that end by their email are not counted.
            @if email.is_some() { ", as a subject and as an email." } @else { ". Grants ended: " (ended) "." }
        }
        (users::details(visit, &user).await)
    };
    Ok(Page::new("Users", content))
}

fn confirmation(visit: &Visit, user: &User<'_>, reason: &str) -> Page {
    let tenant = visit.gate.directory.tenant_named(user.tenant);
    let outlasts_refresh =
        tenant.is_some_and(|tenant| tenant.settings.revoke_by == RevokeBy::AuthTime);
    let other_tenant = user.bare_name().split_once(':').map(|(other, _)| other);
    let other_tenant =
        other_tenant.filter(|other| visit.gate.directory.tenant_named(other).is_some());
    let content = html! {
        form.card method="post" action="/console/users/revoke" {
            h2 { span { "Revoke " (verbatim(&user.qualified_name())) "?" } }
            p { "Their logins, their open streams and all tokens issued until now will end, on every replica. It cannot be undone." }
            p {
                "The gateway has no list of users, so a misspelt name revokes nobody, without an error. "
                "If the provider's clock is ahead, a token from the last few seconds escapes."
            }
            @if let Some(other) = other_tenant {
                p.note.bad { "This name starts like that of a user of " (verbatim(other)) ", whom this would not revoke." }
            }
            p.note.warning {
                @if outlasts_refresh { "They can log in again." } @else { "They can log in again, and a client with a refresh token gets back in by itself." }
                " To keep them out, disable the account at the provider first."
            }
            p { "Reason: " (verbatim(reason)) }
            (user.hidden_fields())
            input type="hidden" name="reason" value=(reason);
            input type="hidden" name="confirmed" value="yes";
            @if user.may_be_email() {
                label.check {
                    input type="checkbox" name="as_email" checked;
                    span { "Also revoke all tokens and logins that carry this as their email. A token without an email is not reached that way." }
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
