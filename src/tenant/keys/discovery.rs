//! OpenID Connect Discovery.

use url::Url;

use crate::base::provider_client::{Answer, ProviderError, check_url, is_loopback};
use crate::tenant::issuer::IssuerPattern;
use crate::token::Claims;

/// Where a provider's discovery document is, and which issuers it may name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Discovery {
    pub url: String,
    /// The document must be about one of these.
    pub issuers: Vec<IssuerPattern>,
}

/// What the gateway uses of a discovery document.
#[derive(Clone, Debug)]
pub struct Metadata {
    pub jwks_uri: Option<Url>,
    pub token_endpoint: Option<Url>,
    pub introspection_endpoint: Option<Url>,
    pub authorization_endpoint: Option<Url>,
    pub userinfo_endpoint: Option<Url>,
    pub revocation_endpoint: Option<Url>,
    pub end_session_endpoint: Option<Url>,
    /// RFC 9207: every authorization response names its issuer.
    pub names_issuer_in_responses: bool,
    /// AD FS signs access tokens under another name than ID tokens.
    pub access_token_issuer: Option<String>,
}

impl Discovery {
    pub fn url_for(issuer: &IssuerPattern) -> String {
        format!("{issuer}/.well-known/openid-configuration")
    }

    pub(super) fn read(
        &self,
        answer: &Answer,
        fetched_from: &Url,
        allow_http: bool,
    ) -> Result<Metadata, ProviderError> {
        let document = answer.json().map(Claims::new)?;
        let issuer =
            document.string("issuer").ok_or_else(|| answer.fault("it names no `issuer`"))?;
        let published = IssuerPattern::new(issuer);
        if !self.issuers.iter().any(|ours| *ours == published || published.admits(ours.as_str())) {
            return Err(answer.fault(format!(
                "it describes the issuer {issuer:.200?}; set `issuer` to that if it is the right one"
            )));
        }
        // A remote document must not point the gateway at its own machine over plain HTTP.
        let http_allowed = |url: &Url| allow_http || is_loopback(url) && is_loopback(fetched_from);
        let endpoint = |name: &str| {
            let checked = document.string(name).map(|url| check_url(url, http_allowed));
            checked.transpose().map_err(|cause| answer.fault(format!("its `{name}` {cause}")))
        };
        Ok(Metadata {
            jwks_uri: endpoint("jwks_uri")?,
            // Most tenants use none of these, so a bad one must not cost them their keys.
            token_endpoint: endpoint("token_endpoint").unwrap_or_default(),
            introspection_endpoint: endpoint("introspection_endpoint").unwrap_or_default(),
            authorization_endpoint: endpoint("authorization_endpoint").unwrap_or_default(),
            userinfo_endpoint: endpoint("userinfo_endpoint").unwrap_or_default(),
            revocation_endpoint: endpoint("revocation_endpoint").unwrap_or_default(),
            end_session_endpoint: endpoint("end_session_endpoint").unwrap_or_default(),
            names_issuer_in_responses: document
                .list("authorization_response_iss_parameter_supported")
                .eq(["true"]),
            access_token_issuer: document.string("access_token_issuer").map(String::from),
        })
    }
}
