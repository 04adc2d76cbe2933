//! The pages on the way in and out.

use axum::response::Response;
use http::header::REFERRER_POLICY;
use http::{HeaderValue, StatusCode};
use maud::html;
use url::Url;

use super::layout::{link, page, reference, sentence};
use super::visitor::{Visitor, shortened};
use crate::login::LoginFailure;
use crate::refusal::Code;
use crate::refusal::problem::RefusalReport;

/// Each choice has its label and its URL.
pub fn choose(title: &str, prompt: &str, choices: &[(&str, String)]) -> Response {
    page(
        title,
        &html! { p { (prompt) } nav { @for (label, url) in choices { (link(label, url)) } } },
    )
}

/// It links back and never redirects, so that no failure becomes a loop.
pub fn login_failed(
    failure: LoginFailure,
    visitor: &Visitor,
    retry_url: &str,
    return_to: &str,
) -> Response {
    let LoginFailure { refusal, refused_account, logout_url } = failure;
    let title = match refusal.code {
        _ if refused_account.is_some() => "This account cannot be used here",
        Code::Forbidden if !visitor.is_logged_in() => "You are not logged in",
        _ => "The login did not work",
    };
    // A 401 would need a challenge, and this caller is a person.
    let status =
        if refusal.blames_credential() { StatusCode::BAD_REQUEST } else { refusal.code.status() };
    let refused = RefusalReport::new(refusal);
    let content = html! {
        @if let Some(account) = &refused_account {
            p { "You came as " b { (shortened(account)) } ", and this site does not admit that account." }
        } @else {
            p { (sentence(&refused.refusal.detail)) }
        }
        (visitor.account())
        nav {
            @if refused_account.is_some() {
                (visitor.use_another_account(return_to))
                @if let Some(url) = logout_url { (link("Log that account out", url.as_str())) }
                (link("Try again", retry_url))
            } @else {
                (link("Try again", retry_url))
                (visitor.use_another_account(return_to))
            }
            (visitor.log_out())
            (link("Back to the site", "/"))
        }
        (reference(&refused))
    };
    let mut response = page(title, &content);
    *response.status_mut() = status;
    refused.attach_to(response)
}

/// The form posts to the page's own URL, which keeps its `?tenant=`.
pub fn ask_to_log_out(visitor: &Visitor) -> Response {
    if visitor.is_logged_in_at_proxy && !visitor.can_log_out {
        let content = html! {
            p { "You are logged in at a service that stands in front of this site. Log out there." }
            nav { (link("Back to the site", "/")) }
        };
        return page("You cannot log out here", &content);
    }
    if !visitor.can_log_out {
        return logged_out(visitor);
    }
    let content = html! {
        (visitor.account())
        @if visitor.logins > 1 { p { "This ends all " (visitor.logins) " of your logins here." } }
        nav { form method="post" { button { "Log out" } } (link("Back to the site", "/")) }
    };
    let mut response = page("Do you want to log out?", &content);
    // With no referrer, the form's `Origin` would be `null`, and over plain http nothing else shows it.
    response.headers_mut().insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

pub fn logged_out(visitor: &Visitor) -> Response {
    let content = html! {
        p { "Your login service may still know you, and then logs you back in without asking." }
        nav { (visitor.log_in("/")) (visitor.use_another_account("/")) (link("Back to the site", "/")) }
    };
    page("You are logged out", &content)
}

/// A browser can be redirected to only one of them. Each has its tenant's label.
pub fn logged_out_but_for_providers(logouts: &[(&str, &Url)]) -> Response {
    let content = html! {
        p { "You are still logged in at these login services. Log out of each one too." }
        nav {
            @for (label, url) in logouts { a href=(url) target="_blank" { "Log out of " (label) } }
            (link("Back to the site", "/"))
        }
    };
    page("You are logged out here", &content)
}
