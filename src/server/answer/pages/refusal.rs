//! A refusal in plain words. It says nothing of the rule that refused.

use axum::response::Response;
use maud::html;

use super::layout::{into_page, link, reference, sentence};
use super::visitor::Visitor;
use crate::refusal::problem::RefusalReport;
use crate::refusal::{Code, Refusal};

/// `again` is the request's own target, if a link can repeat the request.
pub fn restate_as_page(
    problem: Response,
    refused: &RefusalReport,
    visitor: &Visitor,
    again: Option<&str>,
) -> Response {
    let (title, text) = words_for(&refused.refusal);
    let again = again.filter(|_| !is_about_request(refused.refusal.code));
    let return_to = again.unwrap_or("/");
    let content = html! {
        p { (text) }
        (visitor.account())
        nav {
            // An empty target is the page's own URL.
            @if again.is_some() { (link("Try again", "")) }
            @if visitor.is_logged_in() { (visitor.use_another_account(return_to)) } @else { (visitor.log_in(return_to)) }
            (visitor.log_out())
            @if again != Some("/") { (link("Back to the site", "/")) }
        }
        (reference(refused))
    };
    into_page(problem, title, &content)
}

/// Whether the same request would fail for anyone, at any time.
fn is_about_request(code: Code) -> bool {
    matches!(
        code,
        Code::RequestInvalid
            | Code::PathAmbiguous
            | Code::RouteUnknown
            | Code::MethodNotAllowed
            | Code::BodyTooLarge
    )
}

fn words_for(refusal: &Refusal) -> (&'static str, String) {
    const LATER: &str = "This is not your fault. Try again in a moment.";
    let (title, text) = match refusal.code {
        Code::RequestInvalid => {
            return ("This request could not be read", sentence(&refusal.detail));
        }
        Code::PathAmbiguous => (
            "This address cannot be used",
            "It has characters that this site does not take. Check the link that you followed.",
        ),
        Code::RouteUnknown => {
            ("There is no such page", "Check the address, or the link that you followed.")
        }
        Code::MethodNotAllowed => {
            ("This page cannot be used that way", "It does not take this kind of request.")
        }
        Code::BodyTooLarge => (
            "That is too large",
            "What you sent is larger than this site takes. Go back and send less.",
        ),
        Code::TokenMissing => {
            ("You are not logged in", "This page is only for people who are logged in.")
        }
        Code::TokenExpired | Code::TokenRevoked => {
            ("Your login has ended", "Log in again to go on.")
        }
        Code::TokenMalformed
        | Code::TokenNotYetValid
        | Code::IssuerUnknown
        | Code::AudienceMismatch
        | Code::KeyUnknown
        | Code::SignatureInvalid
        | Code::ClaimInvalid => (
            "Your login is not valid here",
            "This site cannot accept the login that your browser sent.",
        ),
        Code::Forbidden => (
            "You do not have access to this page",
            "If you think that you should, ask whoever runs this site.",
        ),
        Code::GroupsUnresolved => (
            "Your access could not be checked",
            "Your login does not say enough about your account. If this goes on, ask whoever runs this site.",
        ),
        Code::CrossSiteRequest => (
            "This request came from another site",
            "To keep your account safe, nothing was done. If you meant to do it, start from this site.",
        ),
        Code::UpstreamUnreachable => ("The site is not answering", LATER),
        Code::UpstreamTimeout => ("The site took too long to answer", LATER),
        Code::KeysUnavailable | Code::ProviderUnavailable => {
            ("The login service is not answering", LATER)
        }
        Code::StoreUnavailable => ("Logins cannot be checked just now", LATER),
        Code::Overloaded => ("The site is very busy", LATER),
    };
    (title, text.to_owned())
}
