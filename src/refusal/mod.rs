//! Why a request was refused: a stable code for programs and a sentence for people.

pub mod bearer;
pub mod challenge;
pub mod problem;
#[cfg(feature = "gateway")]
pub mod trace;

use std::borrow::Cow;
use std::sync::Arc;

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

use self::challenge::{Challenge, Demand};

/// A refusal may be cached, and a token chooses these texts.
const NOTE_CHARACTERS: usize = 500;

/// Why a request is refused: a code for programs and a sentence for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    /// Goes to the caller, so it never holds a token, a secret or a setting's value.
    pub detail: Cow<'static, str>,
    /// `None` if the code says all that the challenge needs.
    pub challenge: Option<Box<Challenge>>,
    /// Those that say when to come back.
    pub retry_headers: Option<Box<HeaderMap>>,
    /// For operators. The caller is not told.
    pub notes: Option<Arc<OperatorNotes>>,
}

/// What the console shows of a refusal beside its detail.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OperatorNotes {
    /// Without a subject, it may be no more than what the token claims.
    pub tenant: Option<String>,
    pub subject: Option<String>,
    /// What a token, a provider or a backend said. It holds no token and no secret.
    pub evidence: Option<String>,
}

/// The stable reasons for a refusal, which docs/endpoints.md lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    // The request is at fault.
    RequestInvalid,
    PathAmbiguous,
    RouteUnknown,
    MethodNotAllowed,
    BodyTooLarge,
    // The credential is at fault.
    TokenMissing,
    TokenMalformed,
    TokenExpired,
    TokenNotYetValid,
    TokenRevoked,
    IssuerUnknown,
    AudienceMismatch,
    KeyUnknown,
    SignatureInvalid,
    ClaimInvalid,
    ProofInvalid,
    AuthenticationInsufficient,
    // The caller is known and may not.
    Forbidden,
    GroupsUnresolved,
    CrossSiteRequest,
    RateLimited,
    // The gateway, a backend or a provider is at fault. Never 401: that would log users out.
    UpstreamUnreachable,
    UpstreamTimeout,
    KeysUnavailable,
    StoreUnavailable,
    ProviderUnavailable,
    Overloaded,
}

impl Refusal {
    pub fn insufficient_scope(needed: &[String]) -> Self {
        Code::Forbidden
            .because("the token lacks a scope that is needed")
            .demanding(Demand::Scope(needed.join(" ")))
    }

    pub fn demanding(mut self, demand: Demand) -> Self {
        self.challenge.get_or_insert_default().demand = Some(demand);
        self
    }

    /// The error goes on the scheme that the caller used (RFC 9449, section 7.2).
    pub fn in_dpop_scheme(mut self) -> Self {
        self.challenge.get_or_insert_default().is_dpop = true;
        self
    }

    pub fn with_retry_after(mut self, seconds: u64, mut headers: HeaderMap) -> Self {
        headers.insert(RETRY_AFTER, seconds.into());
        self.retry_headers = Some(Box::new(headers));
        self
    }

    /// Says whose credential it was. What an earlier step knew stays.
    pub fn owned_by(mut self, tenant: &str, subject: Option<&str>) -> Self {
        let notes = Arc::make_mut(self.notes.get_or_insert_default());
        if notes.subject.is_none() {
            (notes.tenant, notes.subject) = (Some(tenant.into()), subject.map(note));
        }
        self
    }

    pub fn with_evidence(mut self, evidence: impl std::fmt::Display) -> Self {
        let evidence = note(&evidence.to_string());
        Arc::make_mut(self.notes.get_or_insert_default()).evidence = Some(evidence);
        self
    }

    pub fn demand(&self) -> Option<&Demand> {
        self.challenge.as_ref()?.demand.as_ref()
    }

    pub fn groups_unresolved() -> Self {
        Code::GroupsUnresolved.because("the decision depends on groups or other claims that the token leaves out, or that cannot be read")
    }

    /// Whether another credential, or logging in again, could help.
    pub fn blames_credential(&self) -> bool {
        self.code.status() == StatusCode::UNAUTHORIZED
    }

    /// Whether the same token may be taken later: its key is not fetched yet, or a clock is ahead.
    pub fn may_become_valid(&self) -> bool {
        matches!(self.code, Code::KeyUnknown | Code::TokenNotYetValid)
    }

    /// Whether waiting, or asking another replica, could not make the credential good.
    pub fn is_final(&self) -> bool {
        self.blames_credential() && !self.may_become_valid()
    }

    /// Whether it is a failure of the gateway, a backend or a provider.
    pub fn is_server_error(&self) -> bool {
        self.code.status().is_server_error()
    }
}

impl Code {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal {
            code: self,
            detail: detail.into(),
            challenge: None,
            retry_headers: None,
            notes: None,
        }
    }

    pub fn name(self) -> &'static str {
        self.contract().1
    }

    pub fn status(self) -> StatusCode {
        self.contract().0
    }

    fn contract(self) -> (StatusCode, &'static str) {
        use StatusCode as Status;
        match self {
            Self::RequestInvalid => (Status::BAD_REQUEST, "request_invalid"),
            Self::PathAmbiguous => (Status::BAD_REQUEST, "path_ambiguous"),
            Self::RouteUnknown => (Status::NOT_FOUND, "route_unknown"),
            Self::MethodNotAllowed => (Status::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::BodyTooLarge => (Status::PAYLOAD_TOO_LARGE, "body_too_large"),
            Self::TokenMissing => (Status::UNAUTHORIZED, "token_missing"),
            Self::TokenMalformed => (Status::UNAUTHORIZED, "token_malformed"),
            Self::TokenExpired => (Status::UNAUTHORIZED, "token_expired"),
            Self::TokenNotYetValid => (Status::UNAUTHORIZED, "token_not_yet_valid"),
            Self::TokenRevoked => (Status::UNAUTHORIZED, "token_revoked"),
            Self::IssuerUnknown => (Status::UNAUTHORIZED, "issuer_unknown"),
            Self::AudienceMismatch => (Status::UNAUTHORIZED, "audience_mismatch"),
            Self::KeyUnknown => (Status::UNAUTHORIZED, "key_unknown"),
            Self::SignatureInvalid => (Status::UNAUTHORIZED, "signature_invalid"),
            Self::ClaimInvalid => (Status::UNAUTHORIZED, "claim_invalid"),
            Self::ProofInvalid => (Status::UNAUTHORIZED, "proof_invalid"),
            Self::AuthenticationInsufficient => {
                (Status::UNAUTHORIZED, "authentication_insufficient")
            }
            Self::Forbidden => (Status::FORBIDDEN, "forbidden"),
            Self::GroupsUnresolved => (Status::FORBIDDEN, "groups_unresolved"),
            Self::CrossSiteRequest => (Status::FORBIDDEN, "cross_site_request"),
            Self::RateLimited => (Status::TOO_MANY_REQUESTS, "rate_limited"),
            Self::UpstreamUnreachable => (Status::BAD_GATEWAY, "upstream_unreachable"),
            Self::UpstreamTimeout => (Status::GATEWAY_TIMEOUT, "upstream_timeout"),
            Self::KeysUnavailable => (Status::SERVICE_UNAVAILABLE, "keys_unavailable"),
            Self::StoreUnavailable => (Status::SERVICE_UNAVAILABLE, "store_unavailable"),
            Self::ProviderUnavailable => (Status::SERVICE_UNAVAILABLE, "provider_unavailable"),
            Self::Overloaded => (Status::SERVICE_UNAVAILABLE, "overloaded"),
        }
    }
}

fn note(text: &str) -> String {
    text.chars().take(NOTE_CHARACTERS).collect()
}
