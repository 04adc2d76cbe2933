//! The operator's pages, at `/console` on `admin.listen`. maud escapes all that goes into them.

mod access;
mod charts;
mod explain;
mod layout;
mod overview;
mod paging;
mod refusals;
mod revoke;
mod routes;
mod sign_in;
mod tenants;
mod users;
mod visit;

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{Method, Request};

use self::layout::{Page, ROOT};
use self::visit::Visit;
use crate::gate::Gate;
use crate::refusal::{Code, Refusal};
use crate::server::connections::RequestBody;
use crate::server::state::Shared;

/// They are the same for everybody, and the sign-in page needs them.
const ASSETS: [(&str, &str, &str); 3] = [
    ("/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/script.js", "text/javascript; charset=utf-8", include_str!("script.js")),
    ("/icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

pub fn owns(path: &str) -> bool {
    path.strip_prefix(ROOT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub async fn handle(
    shared: &Arc<Shared>,
    gate: Arc<Gate>,
    from: IpAddr,
    request: Request<RequestBody>,
) -> Response {
    let (head, body) = request.into_parts();
    let visit = Visit { shared: shared.clone(), gate, from, head };
    let mut response = answer(visit, Body::new(body)).await;
    layout::add_protective_headers(response.headers_mut());
    response
}

async fn answer(visit: Visit, body: Body) -> Response {
    let only_reads = matches!(visit.head.method, Method::GET | Method::HEAD);
    if only_reads
        && let Some((_, media_type, text)) = ASSETS.iter().find(|(path, ..)| *path == visit.page())
    {
        return ([(CONTENT_TYPE, *media_type)], *text).into_response();
    }
    if visit.head.method == Method::POST && visit.page() == "/sign-in" {
        return sign_in::submit(&visit, body).await;
    }
    if only_reads && let Some(signed_in) = sign_in::by_invitation(&visit) {
        return signed_in;
    }
    if let Err(refusal) = access::check(&visit).await {
        return sign_in::refuse(&visit, &refusal);
    }
    let answered = match visit.head.method {
        Method::GET | Method::HEAD => show(visit).await,
        Method::POST if visit.page() == "/sign-out" => return sign_in::sign_out(&visit),
        Method::POST => submit(&visit, body).await,
        _ => Err(Code::MethodNotAllowed.because("the console takes GET and POST")),
    };
    answered.unwrap_or_else(|refusal| Page::of_refusal(&refusal)).into_response()
}

async fn show(visit: Visit) -> Result<Page, Refusal> {
    let draw: fn(&Visit) -> Result<Page, Refusal> = match visit.page() {
        "" | "/sign-in" => overview::show,
        "/tenants" => tenants::show,
        "/routes" => routes::show,
        "/refusals" => refusals::show,
        "/explain" => explain::show,
        "/users" | "/users/revoke" => return users::show(&visit).await,
        _ => return Err(no_such_page()),
    };
    // With thousands of tenants or routes, a page would hold up the requests of this worker.
    tokio::task::spawn_blocking(move || draw(&visit))
        .await
        .map_err(|_| Code::Overloaded.because("the page could not be made"))?
}

async fn submit(visit: &Visit, body: Body) -> Result<Page, Refusal> {
    match visit.page() {
        "/explain" => explain::submit(visit, &visit.form(body).await?).await,
        "/users/revoke" => revoke::submit(visit, &visit.form(body).await?).await,
        _ => Err(no_such_page()),
    }
}

fn no_such_page() -> Refusal {
    Code::RouteUnknown.because("the console has no such page")
}
