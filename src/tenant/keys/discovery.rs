//! OpenID Connect Discovery.

use url::{Origin, Position, Url};

use crate::base::provider_client::{Answer, ProviderError, check_url, is_loopback};
use crate::tenant::issuer::{IssuerPattern, PLACEHOLDER};
use crate::token::Claims;

const WELL_KNOWN: &str = "/.well-known/openid-configuration";

/// Where a provider's discovery document is, and which issuers it may name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Discovery {
    pub url: String,
    /// The document must be about one of these.
    pub issuers: Vec<IssuerPattern>,
    /// Counts instead of the document's `jwks_uri`.
    pub jwks_url: Option<String>,
}

/// What the gateway uses of a discovery document. A list that the document lacks is `None`.
#[derive(Clone, Debug)]
pub struct Metadata {
    /// Each that is named, with its URL or with why that cannot be used.
    endpoints: Vec<(Endpoint, Result<Url, String>)>,
    /// RFC 9207: every authorization response names its issuer.
    pub names_issuer_in_responses: bool,
    /// AD FS signs access tokens under another name than ID tokens.
    pub access_token_issuer: Option<String>,
    pub scopes: Option<Vec<String>>,
    pub grant_types: Option<Vec<String>>,
    pub token_auth_methods: Option<Vec<String>>,
    pub introspection_auth_methods: Option<Vec<String>>,
    pub code_challenge_methods: Option<Vec<String>>,
    pub response_types: Option<Vec<String>>,
    pub response_modes: Option<Vec<String>>,
    pub requires_pushed_requests: bool,
    pub claims: Vec<String>,
    /// Of a Shared Signals document: an event whose subject has one that is not understood does not count.
    pub critical_subject_members: Vec<String>,
}

/// One of the URLs that a discovery document names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Keys,
    Authorization,
    Token,
    Userinfo,
    Introspection,
    Revocation,
    EndSession,
}

impl Discovery {
    pub fn url_for(issuer: &IssuerPattern) -> String {
        format!("{issuer}{WELL_KNOWN}")
    }

    /// Where the gateway would reach one of the issuer's URLs, if it fetches the document from
    /// another origin than the issuer's.
    pub fn inner_url(&self, public: &Url) -> Option<String> {
        let inner = Url::parse(&self.url).ok()?.origin();
        let is_at_issuer = self.issuer_origins().any(|origin| origin == public.origin());
        (is_at_issuer && inner != public.origin())
            .then(|| inner.ascii_serialization() + &public[Position::BeforePath..])
    }

    /// The reverse, for a URL on a host that only the gateway can be expected to know.
    pub fn public_url(&self, inner: &Url) -> Option<String> {
        let is_private =
            inner.scheme() == "http" || inner.domain().is_some_and(|name| !name.contains('.'));
        let is_at_document = Url::parse(&self.url).ok()?.origin() == inner.origin();
        let is_at_issuer = self.issuer_origins().any(|origin| origin == inner.origin());
        let public = self
            .issuer_origins()
            .next()
            .filter(|_| is_private && is_at_document && !is_at_issuer)?;
        Some(public.ascii_serialization() + &inner[Position::BeforePath..])
    }

    fn issuer_origins(&self) -> impl Iterator<Item = Origin> {
        self.issuers.iter().filter_map(|issuer| Some(Url::parse(issuer.as_str()).ok()?.origin()))
    }

    /// For one value of a template. A document that all values share may be about any of them.
    pub(super) fn with_value(&self, value: &str) -> Self {
        let mut issuers = self.issuers.clone();
        if self.url.contains(PLACEHOLDER) {
            issuers = issuers.iter().map(|issuer| issuer.with_value(value)).collect();
        }
        let fill = |url: &String| url.replace(PLACEHOLDER, value);
        Self { url: fill(&self.url), issuers, jwks_url: self.jwks_url.as_ref().map(fill) }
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
            let mend = self.mend_for_other_issuer(issuer, &document);
            return Err(answer.fault(format!("it describes the issuer {issuer:.200?}; {mend}")));
        }
        // A remote document must not point the gateway at its own machine over plain HTTP.
        let http_allowed = |url: &Url| allow_http || is_loopback(url) && is_loopback(fetched_from);
        let named = |endpoint: Endpoint| {
            Some((endpoint, check_url(document.string(endpoint.member())?, http_allowed)))
        };
        let list = |name| {
            let listed: Vec<_> = document.list(name).map(String::from).collect();
            (!listed.is_empty()).then_some(listed)
        };
        let metadata = Metadata {
            endpoints: Endpoint::ALL.into_iter().filter_map(named).collect(),
            names_issuer_in_responses: document
                .list("authorization_response_iss_parameter_supported")
                .eq(["true"]),
            access_token_issuer: document.string("access_token_issuer").map(String::from),
            scopes: list("scopes_supported"),
            grant_types: list("grant_types_supported"),
            token_auth_methods: list("token_endpoint_auth_methods_supported"),
            introspection_auth_methods: list("introspection_endpoint_auth_methods_supported"),
            code_challenge_methods: list("code_challenge_methods_supported"),
            response_types: list("response_types_supported"),
            response_modes: list("response_modes_supported"),
            requires_pushed_requests: document
                .list("require_pushed_authorization_requests")
                .eq(["true"]),
            claims: list("claims_supported").unwrap_or_default(),
            critical_subject_members: list("critical_subject_members").unwrap_or_default(),
        };
        // Most tenants use no other endpoint, so a bad one must not cost them their keys.
        if let (Some(cause), None) = (metadata.fault_of(Endpoint::Keys), &self.jwks_url) {
            return Err(answer
                .fault(format!("its `jwks_uri` {cause}; set `jwks_url`, or `allow_http = true` on a network that you trust")));
        }
        Ok(metadata)
    }

    /// A provider inside a container has two URLs, and only one of them is its issuer.
    fn mend_for_other_issuer(&self, issuer: &str, document: &Claims) -> String {
        let usual_url = Self::url_for(&IssuerPattern::new(issuer));
        let is_named_by_our_url = self.url == usual_url;
        match document.string(Endpoint::Keys.member()) {
            Some(keys) if is_named_by_our_url => format!(
                "it takes its name from the URL that it is asked at. Give it a fixed public URL, or remove `discovery_url` and set `jwks_url = {keys:.200?}`"
            ),
            _ => format!(
                "if that is the `iss` of its tokens, set `issuer = {issuer:.200?}`, and `discovery_url = {:?}` if the gateway reaches it only here",
                self.url.split('?').next().unwrap_or_default()
            ),
        }
    }
}

impl Metadata {
    pub fn url_of(&self, endpoint: Endpoint) -> Option<&Url> {
        self.named(endpoint)?.as_ref().ok()
    }

    /// Why an endpoint that the document names cannot be used.
    pub fn fault_of(&self, endpoint: Endpoint) -> Option<&String> {
        self.named(endpoint)?.as_ref().err()
    }

    fn named(&self, endpoint: Endpoint) -> Option<&Result<Url, String>> {
        self.endpoints.iter().find(|(named, _)| *named == endpoint).map(|(_, url)| url)
    }
}

impl Endpoint {
    const ALL: [Self; 7] = [
        Self::Keys,
        Self::Authorization,
        Self::Token,
        Self::Userinfo,
        Self::Introspection,
        Self::Revocation,
        Self::EndSession,
    ];

    /// Its name in the document.
    pub fn member(self) -> &'static str {
        self.names().0
    }

    /// The tenant's setting that overrides it.
    pub fn setting(self) -> &'static str {
        self.names().1
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Keys => ("jwks_uri", "jwks_url"),
            Self::Authorization => ("authorization_endpoint", "login.authorization_url"),
            Self::Token => ("token_endpoint", "login.token_url"),
            Self::Userinfo => ("userinfo_endpoint", "login.userinfo_url"),
            Self::Introspection => ("introspection_endpoint", "introspection.url"),
            Self::Revocation => ("revocation_endpoint", "login.revocation_url"),
            Self::EndSession => ("end_session_endpoint", "login.logout_url"),
        }
    }
}
