//! What the console's pages share: their frame, their headers, and a few small parts.

use axum::response::{Html, IntoResponse, Response};
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use maud::{Markup, html};

use crate::base::clock::{self, UnixTime};
use crate::explain::printable;
use crate::refusal::Refusal;
use crate::server::answer::pages::{self, sentence};

pub const ROOT: &str = "/console";
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const SECTIONS: [(&str, &str); 6] = [
    ("Overview", ""),
    ("Tenants", "/tenants"),
    ("Routes", "/routes"),
    ("Refusals", "/refusals"),
    ("Explain", "/explain"),
    ("Users", "/users"),
];

/// A page for an operator who is signed in.
pub struct Page {
    status: StatusCode,
    title: &'static str,
    content: Markup,
}

/// How a thing stands, from the worst to the best. It is always said in words too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tone {
    Bad,
    Warning,
    Good,
    Plain,
}

impl Page {
    pub fn new(title: &'static str, content: Markup) -> Self {
        Self { status: StatusCode::OK, title, content }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn of_refusal(refusal: &Refusal) -> Self {
        Self::new("That did not work", alert(&refusal.detail)).with_status(refusal.code.status())
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let body = html! {
            a.skip href="#content" { "Skip to the content" }
            header {
                span.brand { (brand()) }
                nav aria-label="Console" {
                    @for (title, path) in SECTIONS {
                        a href={ (ROOT) (path) } aria-current=[(title == self.title).then_some("page")] { (title) }
                    }
                }
                form method="post" action="/console/sign-out" { button { "Sign out" } }
            }
            main #content tabindex="-1" { h1 { (self.title) } (self.content) }
        };
        let allow =
            (self.status == StatusCode::METHOD_NOT_ALLOWED).then_some([(ALLOW, "GET, HEAD, POST")]);
        (self.status, allow, document(self.title, &body)).into_response()
    }
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Bad => "bad",
            Self::Warning => "warning",
            Self::Good => "good",
            Self::Plain => "plain",
        }
    }
}

pub fn document(title: &str, body: &Markup) -> Html<String> {
    let head = html! {
        link rel="icon" href="/console/icon.svg";
        link rel="stylesheet" href="/console/style.css";
        script type="module" src="/console/script.js" {}
    };
    Html(pages::document(&format!("{title} · Claimgate"), &head, body).into_string())
}

pub fn add_protective_headers(headers: &mut HeaderMap) {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        // With `no-referrer`, a browser would hide the `Origin` of the console's own forms.
        (REFERRER_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
}

pub fn brand() -> Markup {
    html! { img src="/console/icon.svg" alt="" width="26" height="26"; "Claimgate" }
}

/// A refusal's detail.
pub fn alert(detail: &str) -> Markup {
    html! { p.note.bad role="alert" { (prose(&sentence(detail))) } }
}

pub fn badge(tone: Tone, text: &str) -> Markup {
    html! { span.badge.(tone.class()) { (text) } }
}

/// A text in which backticks mark names.
pub fn prose(text: &str) -> Markup {
    html! {
        @for (number, line) in text.lines().enumerate() {
            @if number > 0 { br; }
            @if line.matches('`').count() % 2 == 1 {
                (printable(line))
            } @else {
                @for (index, part) in line.split('`').enumerate() {
                    @if index % 2 == 1 { (verbatim(part)) } @else { (printable(part)) }
                }
            }
        }
    }
}

/// A text that a caller may have chosen, with nothing in it hidden.
pub fn verbatim(text: &str) -> Markup {
    html! { code { (printable(text)) } }
}

/// A page of the console, with those parameters that are not empty.
pub fn url(page: &str, parameters: &[(&str, &str)]) -> String {
    let given = parameters.iter().filter(|(_, value)| !value.is_empty());
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
    format!("{ROOT}{page}{}{query}", if query.is_empty() { "" } else { "?" })
}

/// Such as `5 min ago` or `in 3 h`.
pub fn relative(time: UnixTime) -> Markup {
    let (seconds, exact) = (time - clock::now(), clock::rfc3339(time));
    let span = match seconds.abs() {
        length @ ..120 => format!("{length} s"),
        length @ ..7200 => format!("{} min", length / 60),
        length @ ..172_800 => format!("{} h", length / 3600),
        length => format!("{} days", length / 86_400),
    };
    html! { time datetime=(exact) title=(exact) { @if seconds > 0 { "in " (span) } @else { (span) " ago" } } }
}

/// With a comma before each three digits.
pub fn number(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", number(count / 1000), count % 1000),
    }
}

pub fn search_form(page: &str, label: &str, text: &str) -> Markup {
    html! {
        form.filters action={ (ROOT) (page) } role="search" {
            label.wide { (label) input type="search" name="q" value=(text) spellcheck="false"; }
            button { "Search" }
        }
    }
}
