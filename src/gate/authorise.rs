//! The decision on a request whose caller is known: on each reading of its path, on both its methods,
//! and on the path that it moves or copies to.

use std::net::IpAddr;

use http::Method;

use super::token_place::TokenPlace;
use super::{Gate, Request, webdav};
use crate::policy::{NoRoute, Permit, Requester, Route, Routed, split_after};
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

    /// A COPY or MOVE must be allowed at its `Destination` too.
    pub(super) fn authorise_destination(
        &self,
        sent: &Routed<'_, '_>,
        request: Request<'_>,
        presented: Option<Presented<'_>>,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let Some(destination) = webdav::destination(request.method, request.headers)? else {
            return Ok(());
        };
        // The header is forwarded as it is, so it names a path from which the prefix is already gone.
        let (prefix, _) =
            split_after(&sent.path, self.config.forwarding(sent.route).stripped_segments);
        let path = format!("{prefix}{destination}");
        let mut decide_there = || {
            let routed = self
                .config
                .route_table
                .route(request.method, request.host, &path)
                .map_err(|none| none.refusal)?;
            if let Some(presented) = presented {
                self.check_route_takes(routed.route, presented)?;
            }
            decide(&routed, request.ip, presented, trace).map(drop)
        };
        decide_there().map_err(|mut refusal| {
            refusal.detail = format!("at its `Destination`: {}", refusal.detail).into();
            refusal
        })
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
        let (asked, used) =
            (self.config.forwarding(routed.route), self.config.forwarding(sent.route));
        let takes_less = asked.max_body.unwrap_or(u64::MAX) < used.max_body.unwrap_or(u64::MAX);
        if takes_less || (asked.end_streams_at_expiry && !used.end_streams_at_expiry) {
            return Err(Code::RequestInvalid
                .because("its route has a stricter `max_body` or `end_streams_at_expiry`"));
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
