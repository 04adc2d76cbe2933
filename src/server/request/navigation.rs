//! A request whose answer a person looks at, so that a refusal becomes a page.

use axum::response::Response;
use http::HeaderMap;
use http::header::COOKIE;

use crate::gate::Gate;
use crate::refusal::Code;
use crate::refusal::problem::RefusalReport;
use crate::server::answer::browser::{return_target, shows_pages};
use crate::server::answer::pages::{self, Visitor};
use crate::server::telemetry::RequestLog;
use crate::tenant::TenantFilter;

/// What is kept of a page navigation, whose headers go on to the backend.
pub struct Navigation {
    cookies: HeaderMap,
    pub host: String,
}

impl Navigation {
    pub fn of(headers: &HeaderMap) -> Option<Box<Self>> {
        if !shows_pages(headers) {
            return None;
        }
        let cookies = headers.get_all(COOKIE).iter().map(|value| (COOKIE, value.clone()));
        Some(Box::new(Self { cookies: cookies.collect(), host: String::new() }))
    }

    pub async fn page_for(
        &self,
        problem: Response,
        gate: &Gate,
        request: &RequestLog<'_>,
    ) -> Response {
        let Some(refused) = problem.extensions().get::<RefusalReport>().cloned() else {
            return problem;
        };
        let spares_store =
            matches!(refused.refusal.code, Code::Overloaded | Code::StoreUnavailable);
        let visitor = if request.caller.is_some() || spares_store {
            Visitor::known_as(request.caller.as_deref(), gate, &self.cookies)
        } else {
            Visitor::of(gate, &self.cookies, &TenantFilter::default()).await
        };
        let (path, query) = (request.target.path(), request.target.query());
        let again = request.method.is_safe().then(|| return_target(gate, &self.host, path, query));
        pages::restate_as_page(problem, &refused, &visitor, again.as_deref())
    }
}
