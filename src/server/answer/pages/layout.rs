//! What all pages share.

use axum::body::Body;
use axum::response::Response;
use http::HeaderValue;
use http::header::{
    CACHE_CONTROL, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::refusal::problem::RefusalReport;

const STYLE: &str = "\
    :root{color-scheme:light dark}\
    body{font:1rem/1.5 system-ui,sans-serif;max-width:26rem;margin:12vh auto;padding:0 1rem;overflow-wrap:anywhere}\
    h1{font-size:1.4rem;line-height:1.25}nav{margin:1.5rem 0}small{opacity:.75}\
    a,button{display:block;box-sizing:border-box;width:100%;margin:.5rem 0;padding:.6rem 1rem;\
    border:1px solid #8888;border-radius:.4rem;background:none;color:inherit;font:inherit;\
    text-align:left;text-decoration:none;cursor:pointer}\
    a:hover,a:focus,button:hover,button:focus{background:#8882}";

/// A page as one line of ASCII, so that it can also travel in a header.
#[derive(Clone)]
pub struct PageText(pub String);

pub fn page(title: &str, content: &Markup) -> Response {
    into_page(Response::default(), title, content)
}

/// Keeps the status and the other headers of `response`.
pub fn into_page(response: Response, title: &str, content: &Markup) -> Response {
    let style = html! { style { (PreEscaped(STYLE)) } };
    let document = document(title, &style, &html! { main { h1 { (title) } (content) } });
    let (mut head, _) = response.into_parts();
    head.headers.remove(CONTENT_LENGTH);
    for (name, value) in [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (
            CONTENT_SECURITY_POLICY,
            "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'",
        ),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        head.headers.insert(name, HeaderValue::from_static(value));
    }
    let text = as_ascii(&document.into_string());
    head.extensions.insert(PageText(text.clone()));
    Response::from_parts(head, Body::from(text))
}

/// The frame of every page, the console's too.
pub fn document(title: &str, head: &Markup, body: &Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                (head)
            }
            body { (body) }
        }
    }
}

pub fn link(label: &str, target: &str) -> Markup {
    html! { a href=(target) { (label) } }
}

pub fn reference(refused: &RefusalReport) -> Markup {
    html! {
        small {
            "If you ask for help, give this request id: " code { (refused.request_id) }
            " (" (refused.refusal.code.name()) ")"
        }
    }
}

/// A refusal's detail, which is written to follow a colon, as a sentence.
pub fn sentence(detail: &str) -> String {
    let mut letters = detail.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

fn as_ascii(markup: &str) -> String {
    let mut text = String::with_capacity(markup.len());
    for character in markup.chars() {
        match character {
            ' '..='~' => text.push(character),
            other => text += &format!("&#{};", u32::from(other)),
        }
    }
    text
}
