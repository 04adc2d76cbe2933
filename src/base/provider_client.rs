//! The HTTP client for providers: bounded in size and time, and never redirected to another origin.

use std::sync::OnceLock;

use http::{HeaderMap, Method, StatusCode, header};
use reqwest::{Certificate, Client, RequestBuilder, redirect};
use serde_json::{Map, Value};
use url::{Host, Url};

use super::encoding::{Digest, sha256_of_parts};
use super::errors::with_causes;
use super::limits;
#[cfg(feature = "gateway")]
use super::spans::{CallSpan, Destination};

/// The HTTP client for calls to identity providers, with limits on time and size.
#[derive(Default)]
pub struct ProviderClient {
    /// Trusted instead of the system's authorities.
    private_authorities: Option<Vec<Certificate>>,
    /// Clients with the same digest trust the same authorities.
    pub trust_digest: Option<Digest>,
    /// By whether the URL is on loopback, then whether it is https. Each is made on first use,
    /// since reading the system's certificates is slow and may fail.
    clients: [[OnceLock<Result<Client, String>>; 2]; 2],
}

/// A provider's HTTP response, read whole.
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    url: String,
}

/// Why a call to a provider gave nothing that can be used.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ProviderError {
    message: String,
    /// The provider's answer, if it gave one and that was the fault.
    pub status: Option<StatusCode>,
    /// No connection came about.
    pub is_unreachable: bool,
}

impl ProviderClient {
    pub fn trusting_only(authorities_der: &[Vec<u8>]) -> Self {
        let authorities = authorities_der.iter().filter_map(|der| Certificate::from_der(der).ok());
        Self {
            private_authorities: Some(authorities.collect()),
            trust_digest: Some(sha256_of_parts(authorities_der.iter().map(Vec::as_slice))),
            ..Self::default()
        }
    }

    /// Sends a request that `complete` has added to, and reads the whole answer.
    pub async fn call(
        &self,
        method: Method,
        url: &Url,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer, ProviderError> {
        #[cfg(feature = "gateway")]
        let span = CallSpan::http(&method, || Destination {
            scheme: url.scheme(),
            host: url.host_str().unwrap_or_default(),
            port: url.port_or_known_default().unwrap_or_default(),
            path: url.path(),
        });
        let answer = self.send(method, url, complete).await;
        #[cfg(feature = "gateway")]
        match &answer {
            Ok(answer) => span.end_with_status(answer.status),
            Err(error) => span.fail(if error.is_unreachable { "unreachable" } else { "_OTHER" }),
        }
        answer
    }

    async fn send(
        &self,
        method: Method,
        url: &Url,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer, ProviderError> {
        let shown = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let failed = |cause: &str| ProviderError::new(format!("{shown}: {cause}"));
        let broken = |error: reqwest::Error| ProviderError {
            is_unreachable: error.is_connect() || error.is_timeout(),
            ..failed(&with_causes(&error.without_url()))
        };

        let request = self.client(url).map_err(failed)?.request(method, url.clone());
        let request = complete(request.header(header::ACCEPT, "application/json"));
        let mut response = request.send().await.map_err(broken)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            if body.len() + chunk.len() > limits::PROVIDER_ANSWER_BYTES {
                let limit = limits::PROVIDER_ANSWER_BYTES >> 20;
                return Err(failed(&format!("the answer is larger than {limit} MiB")));
            }
            body.extend_from_slice(&chunk);
        }
        let headers = std::mem::take(response.headers_mut());
        Ok(Answer { status: response.status(), headers, body, url: shown })
    }

    fn client(&self, url: &Url) -> Result<&Client, &str> {
        let (loopback, https) = (is_loopback(url), url.scheme() == "https");
        let client = self.clients[usize::from(loopback)][usize::from(https)].get_or_init(|| {
            let mut builder = Client::builder()
                .user_agent(concat!("claimgate/", env!("CARGO_PKG_VERSION")))
                .timeout(limits::PROVIDER_CALL_TIME)
                .redirect(redirect::Policy::custom(within_origin));
            if loopback {
                builder = builder.no_proxy();
            }
            if self.private_authorities.is_some() || !https {
                builder =
                    builder.tls_certs_only(self.private_authorities.iter().flatten().cloned());
            }
            builder.build().map_err(|error| with_causes(&error))
        });
        client.as_ref().map_err(String::as_str)
    }
}

fn within_origin(attempt: redirect::Attempt<'_>) -> redirect::Action {
    let origin = attempt.url().origin();
    if attempt.previous().iter().any(|earlier| earlier.origin() != origin) {
        attempt.error("it redirects to another origin")
    } else if attempt.previous().len() > limits::PROVIDER_REDIRECTS {
        attempt.error("it redirects too often")
    } else {
        attempt.follow()
    }
}

impl Answer {
    #[cfg(test)]
    pub fn canned(body: Vec<u8>) -> Self {
        Self { status: StatusCode::OK, headers: HeaderMap::new(), body, url: String::new() }
    }

    pub fn successful(self) -> Result<Self, ProviderError> {
        if self.status.is_success() {
            return Ok(self);
        }
        Err(ProviderError {
            status: Some(self.status),
            ..self.fault(format!("it answered {}", self.status))
        })
    }

    /// The body as a JSON object, whatever its content type says.
    pub fn json(&self) -> Result<Map<String, Value>, ProviderError> {
        let body = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body);
        serde_json::from_slice(body).map_err(|_| self.fault("the answer is not a JSON object"))
    }

    pub fn header(&self, name: header::HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn fault(&self, cause: impl AsRef<str>) -> ProviderError {
        ProviderError::new(format!("{}: {}", self.url, cause.as_ref()))
    }
}

impl ProviderError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), status: None, is_unreachable: false }
    }
}

/// Parses a provider's URL, which must be https unless `http_allowed` says otherwise.
pub fn check_url(text: &str, http_allowed: impl FnOnce(&Url) -> bool) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("is not a URL: {error}"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("must not hold a user name or password".into());
    }
    match url.scheme() {
        "https" => Ok(url),
        "http" if http_allowed(&url) => Ok(url),
        _ => Err("must be https".into()),
    }
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
