//! The decision on a request whose caller is known: on each reading of its path, on both its methods,
//! and on the path that it moves or copies to.

use std::net::IpAddr;

use http::Method;

use super::token_place::TokenPlace;
use super::{Gate, Request, webdav};
use crate::base::clock::UnixTime;
use crate::config::UpstreamCredential;
use crate::policy::{NoRoute, Permit, Requester, Route, Routed, split_after};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};

/// A caller, and how they made themselves known.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub requester: Requester<'a>,
    /// `None` for a browser login.
    pub place: Option<&'a TokenPlace>,
    /// When the age of the login is judged.
    pub at: UnixTime,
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

    /// Whether the route takes this kind of credential, whoever it belongs to.
    pub(super) fn check_route_takes(
        &self,
        route: &Route,
        presented: Presented<'_>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let identity = presented.requester.identity;
        let is_bound = identity.binding().is_some();
        // A login is the gateway's own credential, and is for no audience.
        if let Some(place) = presented.place {
            let tokens = &self.config.forwarding(route).tokens;
            if !place.is_among(tokens.from) {
                return Err(
                    Code::TokenMissing.because(format!("the route takes no token in {place}"))
                );
            }
            identity.profile().check_audience(&tokens.audiences)?;
        }
        if is_bound
            && matches!(self.config.upstream_of(route).credential, UpstreamCredential::Original)
        {
            return Err(Code::ClaimInvalid.because("the token is bound to its holder, so it cannot be forwarded as the upstream's `credential` asks"));
        }
        route.assurance.check(is_bound, &identity.profile().authentication, presented.at, trace)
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
            self.authorise_as(method, routed, ip, presented, trace).map_err(|refusal| {
                prefixed(&format!("as {method}, which its method override asks for"), refusal)
            })?;
        }
        Ok(permit)
    }

    /// A COPY or MOVE, as the method or as its override, must be allowed at its `Destination` too.
    pub(super) fn authorise_destination(
        &self,
        sent: &Routed<'_, '_>,
        method_override: Option<&Method>,
        request: Request<'_>,
        presented: Option<Presented<'_>>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        for method in std::iter::once(request.method).chain(method_override) {
            let Some(destination) = webdav::destination(method, request.headers)? else { continue };
            // The header is forwarded as it is, so it names a path from which the prefix is already gone.
            let stripped = self.config.forwarding(sent.route).stripped_segments;
            let path = [split_after(&sent.path, stripped).0, &destination].concat();
            self.config
                .route_table
                .route(method, request.host, &path)
                .map_err(|none| none.refusal)
                .and_then(|routed| self.check_further_route(&routed, request.ip, presented, trace))
                .map_err(|refusal| prefixed("at its `Destination`", refusal))?;
        }
        Ok(())
    }

    /// For a route other than the one that the caller was authenticated on.
    fn check_further_route(
        &self,
        routed: &Routed<'_, '_>,
        ip: IpAddr,
        presented: Option<Presented<'_>>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        if let Some(presented) = presented {
            self.check_route_takes(routed.route, presented, trace)?;
        }
        decide(routed, ip, presented, trace).map(drop)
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
        self.check_further_route(&routed, ip, presented, trace)?;
        if self.backend_of(routed.route) != self.backend_of(sent.route) {
            return Err(Code::RequestInvalid.because("its route goes to another backend or path"));
        }
        let (asked, used) =
            (self.config.forwarding(routed.route), self.config.forwarding(sent.route));
        let takes_less = asked.max_body.unwrap_or(u64::MAX) < used.max_body.unwrap_or(u64::MAX);
        if takes_less || (asked.end_streams_at_expiry && !used.end_streams_at_expiry) {
            return Err(Code::RequestInvalid
                .because("its route has a stricter `max_body` or `end_streams_at_expiry`"));
        }
        Ok(())
    }

    /// The upstream and the segments that are stripped. `None` if only the front proxy knows.
    fn backend_of(&self, route: &Route) -> Option<(usize, usize)> {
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

fn prefixed(context: &str, mut refusal: Refusal) -> Refusal {
    refusal.detail = format!("{context}: {}", refusal.detail).into();
    refusal
}
