//! The end of every request: its refusal in the form that the caller reads, its log line, its count.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CACHE_CONTROL, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, Version};

use super::context::ConnectionContext;
use super::navigation::Navigation;

use crate::gate::{self, Admission, Denial, Gate};
use crate::rate::Allowance;
use crate::refusal::problem::{RefusalReport, is_problem, problem};
use crate::refusal::{Code, challenge};
use crate::server::answer::browser::{is_navigation, return_target, step_up_target};
use crate::server::answer::challenge::RouteChallenge;
use crate::server::answer::{cors, grpc};
use crate::server::telemetry::RequestLog;

/// Gathers what is needed to answer and log a request, however it ends.
pub struct Outcome<'g> {
    gate: &'g Gate,
    pub log: RequestLog<'g>,
    /// Where a refused page navigation is sent instead.
    login_url: Option<HeaderValue>,
    challenge: Option<RouteChallenge>,
    /// Set if a person is looking at the answer.
    navigation: Option<Box<Navigation>>,
    cors_origin: Option<HeaderValue>,
    allowance: Option<Allowance<'g>>,
    pub is_grpc: bool,
}

impl<'g> Outcome<'g> {
    pub fn new(gate: &'g Gate, connection: &ConnectionContext, request: &Parts) -> Self {
        let cors = gate.config.server.cors.as_ref();
        let mut log =
            RequestLog::new(request.method.clone(), request.uri.clone(), connection.peer.ip);
        log.trace =
            connection.worker.shared.tracer.as_ref().map(|tracer| Arc::new(tracer.begin(request)));
        Self {
            gate,
            log,
            login_url: None,
            allowance: None,
            challenge: None,
            navigation: Navigation::of(&request.headers),
            cors_origin: cors.and_then(|cors| cors::allowed_origin(cors, &request.headers)),
            is_grpc: request.version == Version::HTTP_2 && grpc::is_grpc(&request.headers),
        }
    }

    pub fn note_host(&mut self, host: &str) {
        if self.navigation.is_some() || self.gate.config.server.has_console() {
            self.log.host = host.into();
        }
    }

    /// Whether `response` is a problem document that a person would see.
    pub fn needs_page(&self, response: &Response) -> bool {
        self.navigation.is_some() && is_problem(response)
    }

    pub async fn restate_as_page(&self, response: Response) -> Response {
        match &self.navigation {
            Some(navigation) => navigation.page_for(response, self.gate, &self.log).await,
            None => response,
        }
    }

    /// Takes note of the gate's decision, and passes it on.
    pub fn note_decision(
        &mut self,
        decision: Result<Admission<'g>, Denial<'g>>,
        request: gate::Request<'_>,
    ) -> Result<Admission<'g>, Denial<'g>> {
        match decision {
            Ok(admission) => {
                self.log.route = Some(admission.permit.route());
                self.log.caller = admission.caller.clone();
                self.allowance = self.allowance.or(admission.allowance);
                Ok(admission)
            }
            Err(mut denial) => {
                denial.refusal = self.gate.in_callers_scheme(denial.refusal, request.headers);
                self.note_how_to_authenticate(&denial, request);
                Err(denial)
            }
        }
    }

    pub fn refuse(
        &mut self,
        Denial { refusal, route, caller, allowed_methods }: Denial<'g>,
    ) -> Response {
        self.log.route = self.log.route.or(route);
        self.log.caller = self.log.caller.take().or(caller);
        let is_wrong_method = refusal.code == Code::MethodNotAllowed;
        let mut response = problem(refusal);
        if let Some(url) = self.login_url.clone() {
            let headers = [(LOCATION, url), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
            return (StatusCode::FOUND, headers, std::mem::take(response.extensions_mut()), ())
                .into_response();
        }
        let headers = response.headers_mut();
        if is_wrong_method {
            let allowed: Vec<_> = allowed_methods.iter().map(Method::as_str).collect();
            if let Ok(allowed) = HeaderValue::try_from(allowed.join(", ")) {
                headers.insert(ALLOW, allowed);
            }
        }
        if let Some(challenge) = &self.challenge {
            challenge.add_to(headers);
        }
        response
    }

    pub fn finish(self, connection: &ConnectionContext, mut response: Response) -> Response {
        let server = &self.gate.config.server;
        let refused = response.extensions_mut().remove::<RefusalReport>();
        self.log.count(&connection.worker.metrics, refused.as_ref());
        self.log.write(
            server,
            &connection.worker.shared.refusal_lines,
            response.status(),
            refused.as_ref(),
        );
        if let Some(refused) = &refused
            && server.has_console()
        {
            connection
                .worker
                .shared
                .recent_refusals
                .keep(self.log.to_keep(response.status(), refused));
        }
        self.log.end_span(self.gate.public_url.scheme(), response.status(), refused.as_ref());
        if response.status() == StatusCode::UNAUTHORIZED
            && refused.is_some()
            && self.gate.config.takes_dpop
        {
            challenge::offer_dpop(response.headers_mut());
        }
        if self.is_grpc
            && let Some(refused) = refused
        {
            grpc::restate(&mut response, &refused.refusal);
        }
        if let Some(allowance) = self.allowance {
            allowance.add_to(response.headers_mut());
        }
        if let Some(cors) = &server.cors {
            cors::add_headers(cors, self.cors_origin, response.headers_mut());
        }
        response
    }

    /// A program finds the issuers in the metadata; a person at a browser is sent to log in.
    fn note_how_to_authenticate(&mut self, denial: &Denial<'g>, request: gate::Request<'_>) {
        let Some(route) = denial.route else { return };
        self.challenge = Some(RouteChallenge::new(self.gate, route, request, &denial.refusal));

        let can_log_in = !route.assurance.bound_tokens
            && self.gate.logins.open_to(&route.tenants).next().is_some();
        let is_page = request.method.is_safe() && is_navigation(request.headers);
        // A token that counts before the login would be refused again after it, in a loop.
        let goes_to_login = denial.refusal.blames_credential()
            && can_log_in
            && is_page
            && !self.gate.has_token_before_login(request.headers, route);
        if !goes_to_login {
            return;
        }
        let return_to = return_target(self.gate, request.host, request.path, request.query);
        // One who must step up stays with the tenant that they are logged in to.
        let tenant = denial.caller.as_ref().and_then(|caller| caller.tenant_of_login());
        let url = self.gate.site(request.host).origin().ascii_serialization()
            + &step_up_target(tenant, &return_to, route);
        self.login_url = HeaderValue::try_from(url).ok();
    }
}
