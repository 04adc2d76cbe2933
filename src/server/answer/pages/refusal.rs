//! A refusal in plain words. It says nothing of the rule that refused.

use axum::response::Response;
use maud::html;

use super::layout::{into_page, link, reference, sentence};
use super::visitor::Visitor;
use crate::refusal::challenge::Demand;
use crate::refusal::problem::RefusalReport;
use crate::refusal::{Code, Refusal};

const FOR_PROGRAMS: (&str, &str) = (
    "This address is not for browsers",
    "It takes only the credentials of programs, so logging in will not open it.",
);

/// How a person can go on from a refusal, beside logging in and out.
#[derive(Default)]
pub struct Ways {
    /// Whether a link can repeat the request.
    pub can_repeat: bool,
    /// Where a login leads back to, if not to the site's root.
    pub return_to: Option<String>,
    /// Starts a login that is strong enough for the route.
    pub step_up: Option<String>,
    /// The route takes no browser's login.
    pub is_for_programs: bool,
    pub is_at_root: bool,
}

pub fn restate_as_page(problem: Response, visitor: &Visitor, ways: &Ways) -> Response {
    let Some(refused) = problem.extensions().get::<RefusalReport>().cloned() else {
        return problem;
    };
    let (title, text) = if ways.is_for_programs {
        (FOR_PROGRAMS.0, FOR_PROGRAMS.1.into())
    } else {
        words_for(&refused.refusal)
    };
    let is_hopeless = ways.is_for_programs || is_about_request(refused.refusal.code);
    let return_to = ways.return_to.as_deref().filter(|_| !is_hopeless).unwrap_or("/");
    let content = html! {
        p { (text) }
        (visitor.account())
        nav {
            @if let Some(target) = &ways.step_up { (link("Log in again", target)) }
            // An empty target is the page's own URL.
            @if ways.can_repeat && !is_hopeless { (link("Try again", "")) }
            @if visitor.is_logged_in() {
                (visitor.use_another_account(return_to))
            } @else {
                (visitor.log_in(return_to))
            }
            (visitor.log_out())
            @if !ways.is_at_root { (link("Back to the site", "/")) }
        }
        (reference(&refused))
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
            "Check its spelling, its capital letters and any unusual characters.",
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
        Code::ProofInvalid => FOR_PROGRAMS,
        Code::AuthenticationInsufficient if wants_only_a_recent_login(refusal) => (
            "This page needs a recent login",
            "Log in again. If this page comes back, ask whoever runs this site.",
        ),
        Code::AuthenticationInsufficient => (
            "This page needs a stronger login",
            "Log in again, and use a second factor if you have one. If this page comes back, ask whoever runs this site.",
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
        Code::RateLimited => {
            ("There have been too many requests", "Wait a little, and then try again.")
        }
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

/// A `max_age` of 0 stands for a missing method.
fn wants_only_a_recent_login(refusal: &Refusal) -> bool {
    matches!(refusal.demand(), Some(Demand::Login { acr_values, max_age: Some(1..) }) if acr_values.is_empty())
}
