//! The end of every request: its refusal in the form that the caller reads, its log line, its count.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::response::IntoResponse;
use http::header::{ACCEPT, ALLOW, CACHE_CONTROL, LOCATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};

use super::connection::Connection;
use super::problem::{Refused, problem};
use super::{Response, cors, grpc};
use crate::config::LogDecisions;
use crate::gate::{self, Caller, Denial, Gate};
use crate::limits;
use crate::policy::Route;
use crate::refusal::Code;

/// What is known of a request so far.
pub struct Seen<'g> {
    gate: &'g Gate,
    started: Instant,
    pub method: Method,
    pub target: Uri,
    pub client: IpAddr,
    pub route: Option<&'g Route>,
    pub caller: Option<Arc<Caller>>,
    /// Where a refused page navigation is sent instead.
    pub login_url: Option<HeaderValue>,
    /// The RFC 9728 document that a challenge names.
    metadata_url: Option<String>,
    cors_origin: Option<HeaderValue>,
    pub is_grpc: bool,
}

impl<'g> Seen<'g> {
    pub fn new<B>(gate: &'g Gate, connection: &Connection, request: &http::Request<B>) -> Self {
        Self {
            gate,
            started: Instant::now(),
            method: request.method().clone(),
            target: request.uri().clone(),
            client: connection.peer.ip,
            route: None,
            caller: None,
            login_url: None,
            metadata_url: None,
            cors_origin: gate
                .config
                .server
                .cors
                .as_ref()
                .and_then(|cors| cors::allowed_origin(cors, request.headers())),
            is_grpc: request.version() == http::Version::HTTP_2 && grpc::is_grpc(request.headers()),
        }
    }

    /// Notes how the caller could get a credential: by logging in, or from the issuers in the metadata.
    pub fn offer_ways_in(
        &mut self,
        denial: Denial<'g>,
        request: gate::Request<'_>,
        query: Option<&str>,
    ) -> Denial<'g> {
        let Some(route) = denial.route else { return denial };
        let site = self.gate.site(request.host);
        let path = if request.path == "/" || request.path.len() > limits::RETURN_TO_BYTES {
            ""
        } else {
            request.path
        };
        self.metadata_url = Some(format!("{site}.well-known/oauth-protected-resource{path}"));

        let can_log_in = self.gate.logins.open_to(&route.tenants).next().is_some();
        if denial.refusal.blames_credential()
            && can_log_in
            && request.method.is_safe()
            && is_navigation(request.headers)
        {
            let whole = query.map_or_else(
                || request.path.to_owned(),
                |query| format!("{}?{query}", request.path),
            );
            let return_to = [whole.as_str(), request.path]
                .into_iter()
                .find(|target| self.gate.checked_return_to(target, request.host).is_ok());
            self.login_url = HeaderValue::try_from(super::endpoints::login_url(
                &site,
                None,
                return_to.unwrap_or("/"),
            ))
            .ok();
        }
        denial
    }

    pub fn refuse(
        &mut self,
        Denial { refusal, route, caller, allowed_methods }: Denial<'g>,
    ) -> Response {
        (self.route, self.caller) = (self.route.or(route), self.caller.take().or(caller));
        let wrong_method = refusal.code == Code::MethodNotAllowed;
        let mut response = problem(refusal);
        let headers = response.headers_mut();
        if wrong_method
            && let Ok(allowed) = HeaderValue::try_from(
                allowed_methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", "),
            )
        {
            headers.insert(ALLOW, allowed);
        }
        if let Some((challenge, url)) =
            headers.get_mut(WWW_AUTHENTICATE).zip(self.metadata_url.as_ref())
        {
            let named =
                [challenge.as_bytes(), b", resource_metadata=\"", url.as_bytes(), b"\""].concat();
            *challenge = HeaderValue::from_bytes(&named).unwrap_or_else(|_| challenge.clone());
        }
        match self.login_url.clone() {
            Some(url) => {
                let headers =
                    [(LOCATION, url), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
                (StatusCode::FOUND, headers, std::mem::take(response.extensions_mut()), ())
                    .into_response()
            }
            None => response,
        }
    }

    pub fn finish(self, connection: &Connection, mut response: Response) -> Response {
        let server = &self.gate.config.server;
        let refused = response.extensions_mut().remove::<Refused>();
        let tenant = self
            .caller
            .as_ref()
            .map(|caller| caller.identity.profile().tenant.settings.name.as_str());
        let (route, code) = (
            self.route.map(|route| route.name.as_str()),
            refused.as_ref().map(|refused| refused.refusal.code.name()),
        );
        connection.worker.tally.count(
            route.unwrap_or_default(),
            tenant.unwrap_or_default(),
            code.unwrap_or("allowed"),
            self.started.elapsed(),
        );
        if server.log_decisions == LogDecisions::All
            || server.log_decisions == LogDecisions::Denied && refused.is_some()
        {
            self.log(response.status(), refused.as_ref());
        }
        if let Some(refused) = refused.filter(|_| self.is_grpc) {
            grpc::restate(&mut response, &refused.refusal);
        }
        if let Some(cors) = &server.cors {
            cors::mark(cors, self.cors_origin, response.headers_mut());
        }
        response
    }

    /// The query is left out, since it may hold secrets; so may what follows a `;`.
    fn log(&self, status: StatusCode, refused: Option<&Refused>) {
        const LOGGED_CHARACTERS: usize = 512;
        let profile = self.caller.as_ref().map(|caller| caller.identity.profile());
        tracing::info!(
            method = self.method.as_str().chars().take(limits::METHOD_BYTES).collect::<String>(),
            path = self
                .target
                .path()
                .chars()
                .take_while(|c| *c != ';')
                .take(LOGGED_CHARACTERS)
                .collect::<String>(),
            client = self.client.to_string(),
            route = self.route.map(|route| route.name.as_str()),
            tenant = profile.map(|profile| profile.tenant.name.as_str()),
            subject = profile.map(|profile| profile.subject.as_str()),
            status = status.as_u16(),
            code = refused.map(|refused| refused.refusal.code.name()),
            detail = refused.map(|refused| &*refused.refusal.detail),
            request_id = refused.map(|refused| refused.request_id.as_str()),
            "{}",
            if refused.is_some() { "refused" } else { "allowed" },
        );
    }
}

/// Whether a person is looking at the answer, and not a script.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_page = || {
        headers
            .get(ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .is_some_and(|accept| accept.contains("text/html"))
    };
    gate::lacks_bearer_token(headers)
        && headers.get("sec-fetch-mode").map_or_else(
            || wants_page() && !headers.contains_key("x-requested-with"),
            |mode| mode == "navigate",
        )
}
