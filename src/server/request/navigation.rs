//! A request whose answer a person looks at, so that a refusal becomes a page.

use axum::response::Response;
use http::header::{COOKIE, REFERER};
use http::{HeaderMap, HeaderValue};

use crate::gate::{Gate, own_paths};
use crate::refusal::Code;
use crate::refusal::problem::RefusalReport;
use crate::server::answer::browser::{return_target, shows_pages, step_up_target};
use crate::server::answer::pages::{self, Visitor, Ways};
use crate::server::telemetry::RequestLog;
use crate::tenant::TenantFilter;

/// What is kept of a page navigation, whose headers go on to the backend.
pub struct Navigation {
    cookies: HeaderMap,
    referer: Option<HeaderValue>,
}

impl Navigation {
    pub fn of(headers: &HeaderMap) -> Option<Box<Self>> {
        if !shows_pages(headers) {
            return None;
        }
        let cookies = headers.get_all(COOKIE).iter().map(|value| (COOKIE, value.clone()));
        Some(Box::new(Self { cookies: cookies.collect(), referer: headers.get(REFERER).cloned() }))
    }

    pub async fn page_for(
        &self,
        problem: Response,
        gate: &Gate,
        request: &RequestLog<'_>,
    ) -> Response {
        let code = problem.extensions().get::<RefusalReport>().map(|refused| refused.refusal.code);
        let spares_store = matches!(code, Some(Code::Overloaded | Code::StoreUnavailable));
        let visitor = if request.caller.is_some() || spares_store {
            Visitor::known_as(request.caller.as_deref(), gate, &self.cookies)
        } else {
            Visitor::of(gate, &self.cookies, &TenantFilter::default()).await
        };
        pages::restate_as_page(problem, &visitor, &self.ways_on(code, gate, request))
    }

    fn ways_on(&self, code: Option<Code>, gate: &Gate, request: &RequestLog<'_>) -> Ways {
        let return_to = self.return_to(gate, request);
        let tenant = request.caller.as_ref().and_then(|caller| caller.tenant_of_login());
        let too_weak_for = request
            .route
            .filter(|_| code == Some(Code::AuthenticationInsufficient) && tenant.is_some());
        let takes_no_login = request.route.is_some_and(|route| {
            route.assurance.bound_tokens || gate.logins.open_to(&route.tenants).next().is_none()
        });
        Ways {
            can_repeat: request.method.is_safe(),
            // A provider may otherwise answer from its session again, and this page would come back.
            step_up: too_weak_for.map(|route| {
                step_up_target(tenant, return_to.as_deref().unwrap_or("/"), route) + "&prompt=login"
            }),
            return_to,
            is_for_programs: code == Some(Code::TokenMissing)
                && takes_no_login
                && !gate.logins.parties.is_empty(),
            is_at_root: request.method.is_safe() && request.target.path() == "/",
        }
    }

    /// The page itself or, for a form, the page that it was sent from. The gateway's own are not for people.
    fn return_to(&self, gate: &Gate, request: &RequestLog<'_>) -> Option<String> {
        if request.method.is_safe() {
            let (path, query) = (request.target.path(), request.target.query());
            return (!own_paths::contain(path))
                .then(|| return_target(gate, &request.host, path, query));
        }
        let form = url::Url::parse(self.referer.as_ref()?.to_str().ok()?).ok()?;
        let is_ours =
            form.origin() == gate.site(&request.host).origin() && !own_paths::contain(form.path());
        is_ours.then(|| return_target(gate, &request.host, form.path(), form.query()))
    }
}
