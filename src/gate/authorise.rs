//! The decision on a request whose caller is known: on each reading of its path, and on both its methods.

use std::net::IpAddr;

use http::Method;

use super::Gate;
use super::credential::TokenPlace;
use crate::policy::{NoRoute, Permit, Requester, Route, Routed};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};

/// A caller, and how they made themselves known.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub requester: Requester<'a>,
    /// `None` for a browser login.
    pub place: Option<&'a TokenPlace>,
}

impl Gate {
    /// For a path that is already as the backend gets it.
    pub(super) fn route<'a>(
        &self,
        method: &'a Method,
        host: &'a str,
        path: &'a str,
    ) -> Result<Routed<'_, 'a>, NoRoute> {
        let routed = self.config.route_table.route(method, host, path)?;
        if routed.path != path {
            return Err(Code::PathAmbiguous.because("the path is not in its normal form").into());
        }
        Ok(routed)
    }

    /// Whether the route takes a token from that place, and with that audience. A login is the
    /// gateway's own credential, and is for no audience.
    pub(super) fn check_route_takes(
        &self,
        route: &Route,
        presented: Presented<'_>,
    ) -> Result<(), Refusal> {
        let Some(place) = presented.place else { return Ok(()) };
        let tokens = &self.config.forwarding(route).tokens;
        if !place.is_among(tokens.from) {
            return Err(Code::TokenMissing.because(format!("the route takes no token in {place}")));
        }
        presented.requester.identity.profile().check_audience(&tokens.audiences)
    }

    /// Nobody knows which of two methods the backend will act on, so both must be allowed.
    pub(super) fn authorise<'g>(
        &'g self,
        routed: &Routed<'g, '_>,
        method_override: Option<&Method>,
        ip: IpAddr,
        presented: Option<Presented<'_>>,
        trace: &mut Trace,
    ) -> Result<Permit<'g>, Refusal> {
        let permit = decide(routed, ip, presented, trace)?;
        if let Some(method) = method_override {
            self.authorise_as(method, routed, ip, presented, trace).map_err(|mut refusal| {
                let detail =
                    format!("as {method}, which its method override asks for: {}", refusal.detail);
                refusal.detail = detail.into();
                refusal
            })?;
        }
        Ok(permit)
    }

    fn authorise_as(
        &self,
        method: &Method,
        sent: &Routed<'_, '_>,
        ip: IpAddr,
        presented: Option<Presented<'_>>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let routed = self.route(method, sent.host, &sent.path).map_err(|none| none.refusal)?;
        if let Some(presented) = presented {
            self.check_route_takes(routed.route, presented)?;
        }
        decide(&routed, ip, presented, trace)?;
        if self.destination(routed.route) != self.destination(sent.route) {
            return Err(Code::RequestInvalid.because("its route goes to another backend or path"));
        }
        Ok(())
    }

    /// `None` if only the front proxy knows.
    fn destination(&self, route: &Route) -> Option<(usize, usize)> {
        let forwarding = self.config.forwarding(route);
        let is_known = self.config.upstream_of(route).is_declared;
        is_known.then_some((forwarding.upstream, forwarding.stripped_segments))
    }
}

fn decide<'g>(
    routed: &Routed<'g, '_>,
    ip: IpAddr,
    presented: Option<Presented<'_>>,
    trace: &mut Trace,
) -> Result<Permit<'g>, Refusal> {
    let requester = presented.map(|presented| presented.requester);
    routed.decide_each_reading(ip, |request| Permit::decide(request, requester, trace))
}
