//! From the path that was sent to its route, the path that is forwarded, and those that are decided on.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::Method;

use super::decision::AccessRequest;
use super::path::{ambiguous, normalise};
use super::readings;
use super::routes::{NoRoute, Route, RouteTable};
use crate::refusal::{Code, Refusal};

/// A request with its route.
pub struct Routed<'t, 'a> {
    pub route: &'t Arc<Route>,
    pub method: &'a Method,
    pub host: &'a str,
    /// As the backend gets it: normalised, or as it was sent if the route has `verbatim_path`.
    pub path: Cow<'a, str>,
    /// What a backend may make of a verbatim path.
    readings: Vec<String>,
}

impl<'t> Routed<'t, '_> {
    /// Puts each reading of the path to `decide`, which must allow them all.
    pub fn decide_each_reading<T>(
        &self,
        ip: IpAddr,
        mut decide: impl FnMut(AccessRequest<'t, '_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let request = |path| AccessRequest {
            route: self.route,
            method: self.method,
            host: self.host,
            path,
            ip,
        };
        for reading in self.readings.iter().filter(|reading| **reading != self.path) {
            decide(request(reading))?;
        }
        decide(request(&self.path))
    }
}

impl RouteTable {
    /// `host` must be in lower case without a port.
    pub fn route<'a>(
        &self,
        method: &'a Method,
        host: &'a str,
        sent: &'a str,
    ) -> Result<Routed<'_, 'a>, NoRoute> {
        let route = match normalise(sent) {
            Ok(path) => {
                let route = self.find(method, host, &path)?;
                if route.verbatim_path.is_none() || matches!(path, Cow::Borrowed(_)) {
                    return Ok(Routed { route, method, host, path, readings: Vec::new() });
                }
                route
            }
            Err(refusal) if refusal.code == Code::PathAmbiguous => {
                match self.find(method, host, &readings::plainest(sent)) {
                    Ok(route) if route.verbatim_path.is_some() => route,
                    Ok(route) if self.readings_on(route, method, host, sent).is_ok() => {
                        return Err(naming_the_setting(&refusal).into());
                    }
                    _ => return Err(refusal.into()),
                }
            }
            Err(refusal) => return Err(refusal.into()),
        };
        let readings = self.readings_on(route, method, host, sent)?;
        Ok(Routed { route, method, host, path: sent.into(), readings })
    }

    /// The path that a backend would get. A request that has no route gets its normal form.
    pub fn path_to_forward<'a>(
        &self,
        method: &'a Method,
        host: &'a str,
        sent: &'a str,
    ) -> Result<Cow<'a, str>, Refusal> {
        let normal = normalise(sent);
        if matches!(normal, Ok(Cow::Borrowed(_))) {
            return normal;
        }
        match self.route(method, host, sent) {
            Ok(routed) => Ok(routed.path),
            Err(NoRoute { refusal, .. }) if refusal.code == Code::PathAmbiguous => Err(refusal),
            Err(_) => normal,
        }
    }

    /// The readings of a path, if all of them are on this route.
    fn readings_on(
        &self,
        route: &Arc<Route>,
        method: &Method,
        host: &str,
        sent: &str,
    ) -> Result<Vec<String>, Refusal> {
        let stripped = route.verbatim_path.map_or(0, |verbatim| verbatim.stripped_segments);
        let readings = readings::all(sent, stripped)?;
        for reading in &readings {
            // Here `;` is part of a name, and one that no route can spell.
            match self.find(method, host, &reading.replace(';', "%00")) {
                Ok(found) if Arc::ptr_eq(found, route) => {}
                Err(none) if none.refusal.code == Code::RouteUnknown && reading.contains(';') => {}
                Err(none) if none.refusal.code != Code::PathAmbiguous => {
                    return Err(ambiguous(
                        "a backend could read the path as one outside its route; a route that ends in `{*name}` takes more",
                    ));
                }
                _ => return Err(ambiguous("a backend could read the path as another route's")),
            }
        }
        Ok(readings)
    }
}

fn naming_the_setting(refusal: &Refusal) -> Refusal {
    let detail = &refusal.detail;
    refusal.code.because(format!("{detail}; `verbatim_path` on the route lets it through"))
}
