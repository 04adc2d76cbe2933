//! Puts a request to the rate limits.

use http::Method;
use smallvec::{SmallVec, smallvec};

use super::{Admission, Denial, Gate, Request};
use crate::policy::Route;
use crate::rate::Allowance;
use crate::refusal::trace::Trace;

type Counted<'g> = Result<Option<Allowance<'g>>, Denial<'g>>;

impl Gate {
    pub(super) fn count_address<'g>(
        &'g self,
        route: &'g Route,
        request: Request<'_>,
        method_override: Option<&Method>,
        trace: &mut Trace,
    ) -> Counted<'g> {
        let Some(routes) = self.routes_to_count_on(route, request, method_override) else {
            return Ok(None);
        };
        self.rate_limits
            .count_address(&routes, request.ip, trace)
            .map_err(|refusal| Denial::on(route, refusal, None))
    }

    /// It comes last, so that a caller who may not pass uses up nobody's quota.
    pub(super) fn count_caller<'g>(
        &'g self,
        admission: &Admission<'g>,
        request: Request<'_>,
        method_override: Option<&Method>,
        trace: &mut Trace,
    ) -> Counted<'g> {
        let route = admission.permit.route();
        let (Some(caller), Some(routes)) =
            (&admission.caller, self.routes_to_count_on(route, request, method_override))
        else {
            return Ok(None);
        };
        self.rate_limits
            .count_caller(&routes, caller.identity.profile(), trace)
            .map_err(|refusal| Denial::on(route, refusal, Some(caller.clone())))
    }

    /// The backend may act on either method. `None` if there is nothing to count.
    fn routes_to_count_on<'g>(
        &'g self,
        route: &'g Route,
        request: Request<'_>,
        method_override: Option<&Method>,
    ) -> Option<SmallVec<[&'g Route; 2]>> {
        if request.is_resent || self.config.rate_limits.is_empty() {
            return None;
        }
        let mut routes = smallvec![route];
        if let Some(method) = method_override
            && let Ok(other) = self.config.route_table.route(method, request.host, request.path)
        {
            routes.push(&**other.route);
        }
        Some(routes)
    }
}
