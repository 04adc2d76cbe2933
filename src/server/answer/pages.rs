//! The few pages that people see. They have no script, and maud escapes all that goes into them.

use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::refusal::Refusal;
use crate::refusal::problem::RefusalReport;

const STYLE: &str = "\
    :root{color-scheme:light dark}\
    body{font:1rem/1.5 system-ui,sans-serif;max-width:26rem;margin:15vh auto;padding:0 1rem}\
    h1{font-size:1.4rem}ul{list-style:none;padding:0}small{opacity:.7}\
    a{display:block;margin:.5rem 0;padding:.6rem 1rem;border:1px solid #8888;border-radius:.4rem;color:inherit;text-decoration:none}\
    a:hover,a:focus{background:#8882}";

/// Each choice has its label and its URL.
pub fn choose(title: &str, prompt: &str, choices: &[(&str, String)]) -> Response {
    page(
        title,
        &html! {
            p { (prompt) }
            ul { @for (label, url) in choices { li { a href=(url) { (label) } } } }
        },
    )
}

pub fn logged_out() -> Response {
    page("You are logged out", &html! { a href="/" { "Back to the site" } })
}

/// It links back and never redirects, so that no failure becomes a loop.
pub fn login_failed(title: &str, refusal: Refusal, retry_url: Option<&str>) -> Response {
    let (status, refused) = (refusal.code.status(), RefusalReport::new(refusal));
    let mut letters = refused.refusal.detail.chars();
    let sentence: String =
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect();
    let mut response = page(
        title,
        &html! {
            p { (sentence) "." }
            @if let Some(url) = retry_url { a href=(url) { "Try again" } }
            a href="/" { "Back to the site" }
            small { (refused.refusal.code.name()) " · " (refused.request_id) }
        },
    );
    // A 401 would need a challenge, and this caller is a person.
    *response.status_mut() =
        if status == StatusCode::UNAUTHORIZED { StatusCode::BAD_REQUEST } else { status };
    refused.attach_to(response)
}

fn page(title: &str, content: &Markup) -> Response {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(STYLE)) }
            }
            body { h1 { (title) } (content) }
        }
    };
    let headers = [
        (
            CONTENT_SECURITY_POLICY,
            "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
        ),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, Html(document.into_string())).into_response()
}
