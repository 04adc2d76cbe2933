//! The decision on one request.

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;

use super::allow::Allow;
use super::cedar::{PolicyInput, PolicyMemo};
use super::routes::Route;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Identity, Profile};

/// Proof that a request was allowed. Nothing is minted or forwarded without one.
pub struct Permit<'a> {
    route: &'a Route,
    identity: Option<Arc<Identity>>,
}

/// All that a decision may depend on, beside the caller.
#[derive(Clone, Copy)]
pub struct AccessRequest<'r, 'a> {
    pub route: &'r Route,
    pub method: &'a Method,
    pub host: &'a str,
    pub path: &'a str,
    pub ip: IpAddr,
}

/// A verified caller, with the decisions that were already made for them.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub identity: &'a Arc<Identity>,
    pub memo: &'a PolicyMemo,
}

impl<'a> Permit<'a> {
    pub fn decide(
        request: AccessRequest<'a, '_>,
        requester: Option<Requester<'_>>,
        trace: &mut Trace,
    ) -> Result<Self, Refusal> {
        let route = request.route;
        let Some(Requester { identity, memo }) = requester else {
            request.decide_for_anonymous(trace)?;
            return Ok(Self { route, identity: None });
        };
        request.decide_for(identity.profile(), memo, trace)?;
        // On a route that allows anyone, a caller of another tenant goes on without a name.
        let is_named = route.tenants.admits(&identity.profile().tenant);
        Ok(Self { route, identity: is_named.then(|| identity.clone()) })
    }

    pub fn route(&self) -> &'a Route {
        self.route
    }

    /// `None` for an anonymous caller on a public route.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_deref()
    }
}

/// The decision without the proof, which `claimgate policy test` takes on made-up callers.
impl AccessRequest<'_, '_> {
    pub fn decide_for_anonymous(self, trace: &mut Trace) -> Result<(), Refusal> {
        if !matches!(self.route.allow, Allow::Anyone) {
            return Err(Code::TokenMissing.because("the request has no bearer token"));
        }
        trace.note("policy", || "the route allows anyone".into());
        Ok(())
    }

    pub fn decide_for(
        self,
        profile: &Profile,
        memo: &PolicyMemo,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let Self { route, method, host, path, ip } = self;
        match &route.allow {
            Allow::Anyone => self.decide_for_anonymous(trace),
            _ if !route.tenants.admits(&profile.tenant) => {
                trace.note("policy", || {
                    format!("the route's `tenants` does not list {}", profile.tenant.name)
                });
                Err(Code::Forbidden.because("the route is not open to the caller's tenant"))
            }
            Allow::Authenticated => {
                trace.note("policy", || "the route allows every authenticated caller".into());
                Ok(())
            }
            Allow::Rule(rule) => rule.decide(profile, trace),
            Allow::Policy(slice) => {
                let input = PolicyInput {
                    route_name: &route.name,
                    route_index: route.index,
                    pattern: &route.pattern,
                    method,
                    host,
                    path,
                    ip,
                };
                slice.decide(input, profile, memo, trace)
            }
        }
    }
}
