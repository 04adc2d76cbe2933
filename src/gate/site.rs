//! The site as browsers see it, and the rule that keeps other sites from using its cookies.

use http::header::{ORIGIN, REFERER, UPGRADE};
use http::{HeaderMap, Method};
use url::Url;

use super::Gate;
use crate::base::limits;
use crate::refusal::{Code, Refusal};

impl Gate {
    /// Cookies belong to one host, so each host that a route names is a site of its own.
    pub fn site(&self, host: &str) -> Url {
        let mut site = self.public_url.clone();
        if self.config.has_route_for_host(host) {
            let _ = site.set_host(Some(host));
        }
        site
    }

    /// For a request that relies on a cookie. Without a sign of where it is from, it is refused.
    pub fn check_same_origin(
        &self,
        method: &Method,
        host: &str,
        headers: &HeaderMap,
    ) -> Result<(), Refusal> {
        // A front proxy drops `Upgrade` from its forward-auth request, and passes the handshake's other headers.
        let is_socket = headers.contains_key(UPGRADE) || headers.contains_key("sec-websocket-key");
        let only_reads = method.is_safe() && !is_socket;
        let is_same_origin =
            headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin");
        if only_reads || is_same_origin {
            return Ok(());
        }
        let source = headers
            .get(ORIGIN)
            .or(headers.get(REFERER))
            .and_then(|value| Url::parse(value.to_str().ok()?).ok());
        if source.is_some_and(|source| self.is_trusted(&source, host)) {
            return Ok(());
        }
        Err(Code::CrossSiteRequest.because(
            "a cookie or a remembered password counts for this request only if its `Origin` is this site or a trusted one",
        ))
    }

    /// Where to go after a login: on this site or a trusted one, and not into another login.
    pub fn checked_return_to(&self, target: &str, host: &str) -> Result<Url, Refusal> {
        let url = self.site(host).join(target).ok().filter(|url| {
            self.is_trusted(url, host)
                && !url.authority().contains('@')
                && !["/_auth/login", "/_auth/callback"]
                    .iter()
                    .any(|own| url.path().starts_with(own))
        });
        let url = url.ok_or(
            Code::RequestInvalid
                .because("`return_to` must stay on this site, and not lead into another login"),
        )?;
        if url.as_str().len() > limits::RETURN_TO_BYTES {
            return Err(Code::RequestInvalid.because("`return_to` is longer than 2 KiB"));
        }
        Ok(url)
    }

    fn is_trusted(&self, url: &Url, host: &str) -> bool {
        let origin = url.origin();
        matches!(url.scheme(), "http" | "https")
            && (origin == self.site(host).origin()
                || self.config.server.trusted_origins.contains(&origin.ascii_serialization()))
    }
}
