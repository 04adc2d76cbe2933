//! Which rate limits a request meets, and what its caller is told of them.

use std::collections::HashSet;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::counters::{self, Counters, Key, Nanos, NoRoom, Quota, whole_seconds};
use crate::policy::Route;
use crate::refusal::problem::{RATE_LIMIT, RATE_LIMIT_POLICY};
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::{Profile, TenantFilter};

/// One of `[rate_limits]`.
#[derive(Clone)]
pub struct RateLimit {
    pub name: String,
    pub per: Per,
    pub quota: Quota,
    /// By each route's `index`. `None` is all.
    pub routes: Option<HashSet<usize>>,
    pub tenants: TenantFilter,
    pub except_roles: Vec<String>,
}

/// Whose requests are counted together, from the narrowest group to the widest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Per {
    Ip,
    User,
    Client,
    Tenant,
}

/// The rate limits of one version of the settings, with their counts.
pub struct RateLimits(pub(super) Vec<Limiter>);

/// One rate limit, with its counts.
#[derive(Clone)]
pub(super) struct Limiter {
    pub limit: RateLimit,
    pub counters: Arc<Counters>,
    refused: Arc<AtomicU64>,
    /// Its `RateLimit-Policy`.
    policy: Option<HeaderValue>,
    is_dry_run: bool,
}

/// What is left of one limit after a request was counted.
#[derive(Clone, Copy)]
pub struct Allowance<'l> {
    limiter: &'l Limiter,
    requests: u64,
    seconds: u64,
}

impl RateLimits {
    /// A limit that `previous` has under the same name keeps its counts.
    pub fn new(limits: &[RateLimit], is_shared: bool, previous: Option<&Self>) -> Self {
        let limiter = |limit: &RateLimit| {
            let mut earlier = previous.iter().flat_map(|previous| &previous.0);
            let earlier = earlier
                .find(|earlier| earlier.limit.name == limit.name && earlier.limit.per == limit.per);
            let counters = match earlier {
                Some(earlier) if earlier.limit.quota == limit.quota => earlier.counters.clone(),
                Some(earlier) => {
                    Arc::new(earlier.counters.with_quota(limit.quota, counters::now()))
                }
                None => Arc::new(Counters::new(limit.quota, is_shared)),
            };
            let Quota { requests, every } = limit.quota;
            Limiter {
                counters,
                refused: earlier.map(|earlier| earlier.refused.clone()).unwrap_or_default(),
                policy: format!("\"{}\";q={requests};w={}", limit.name, every.as_secs())
                    .try_into()
                    .ok(),
                limit: limit.clone(),
                is_dry_run: false,
            }
        };
        let mut limiters: Vec<_> = limits.iter().map(limiter).collect();
        // One user who is over their own limit then never touches the tenant's.
        limiters.sort_by_key(|limiter| limiter.limit.per);
        Self(limiters)
    }

    /// They refuse as these would, and count nothing.
    pub fn for_dry_run(&self) -> Self {
        let copy = |limiter: &Limiter| Limiter {
            is_dry_run: true,
            refused: Arc::default(),
            ..limiter.clone()
        };
        Self(self.0.iter().map(copy).collect())
    }

    /// `routes` are those that the request could mean, and none for an endpoint of the gateway.
    pub fn count_address(
        &self,
        routes: &[&Route],
        address: IpAddr,
        trace: &mut Trace,
    ) -> Result<Option<Allowance<'_>>, Refusal> {
        self.count(routes, trace, |limit| {
            (limit.per == Per::Ip).then(|| Key::of_address(address, ""))
        })
    }

    pub fn count_caller(
        &self,
        routes: &[&Route],
        caller: &Profile,
        trace: &mut Trace,
    ) -> Result<Option<Allowance<'_>>, Refusal> {
        self.count(routes, trace, |limit| limit.key_of(caller))
    }

    /// Each limit's name, and how many requests it has refused.
    pub fn refusals(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|limiter| (&*limiter.limit.name, limiter.refused.load(Ordering::Relaxed)))
    }

    pub fn key_count(&self) -> usize {
        self.0.iter().map(|limiter| limiter.counters.key_count()).sum()
    }

    /// The request is counted by all that apply to it, or by none. Gives the tightest.
    fn count(
        &self,
        routes: &[&Route],
        trace: &mut Trace,
        key_for: impl Fn(&RateLimit) -> Option<Key>,
    ) -> Result<Option<Allowance<'_>>, Refusal> {
        let mut counted = SmallVec::<[(&Counters, Key); 4]>::new();
        let mut tightest = None;
        for limiter in self.0.iter().filter(|limiter| limiter.limit.covers(routes)) {
            let Some(key) = key_for(&limiter.limit) else { continue };
            trace.note("rate limit", || limiter.limit.to_string());
            if limiter.is_dry_run {
                limiter
                    .counters
                    .check(key, counters::now())
                    .map_err(|NoRoom { wait }| limiter.refuse(wait))?;
                continue;
            }
            match limiter.counters.take(key, counters::now()) {
                Ok(owed) => tightest = Allowance::tighter(tightest, Some(limiter.allowance(owed))),
                Err(NoRoom { wait }) => {
                    counted.iter().for_each(|(counters, key)| counters.give_back(*key));
                    return Err(limiter.refuse(wait));
                }
            }
            counted.push((&limiter.counters, key));
        }
        Ok(tightest)
    }
}

impl RateLimit {
    pub fn covers(&self, routes: &[&Route]) -> bool {
        self.routes.as_ref().is_none_or(|own| routes.iter().any(|route| own.contains(&route.index)))
    }

    /// A tenant's tokens that name no client count as one client's.
    fn key_of(&self, caller: &Profile) -> Option<Key> {
        let is_excepted = caller
            .roles
            .iter()
            .any(|role| self.except_roles.iter().any(|excepted| excepted == role));
        if is_excepted || !self.tenants.admits(&caller.tenant) {
            return None;
        }
        let name = match self.per {
            Per::Ip => return None,
            Per::User => &caller.subject,
            Per::Client => caller.client.as_deref().unwrap_or_default(),
            Per::Tenant => "",
        };
        Some(Key::of(&[caller.tenant.name.as_bytes(), name.as_bytes()]))
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Quota { requests, every } = self.quota;
        let per = match self.per {
            Per::Ip => "address",
            Per::User => "user",
            Per::Client => "client",
            Per::Tenant => "tenant",
        };
        write!(
            out,
            "{} allows {requests} every {} for each {per}",
            self.name,
            humantime::format_duration(every)
        )?;
        if let Some(tenants) = self.tenants.names() {
            write!(out, ", in the tenants {tenants:?}")?;
        }
        if !self.except_roles.is_empty() {
            write!(out, ", except with the roles {:?}", self.except_roles)?;
        }
        Ok(())
    }
}

impl Limiter {
    fn allowance(&self, owed: Nanos) -> Allowance<'_> {
        let quota = self.limit.quota;
        Allowance {
            limiter: self,
            requests: (quota.window() - owed) / quota.interval(),
            seconds: whole_seconds(owed),
        }
    }

    fn refuse(&self, wait: Nanos) -> Refusal {
        self.refused.fetch_add(1, Ordering::Relaxed);
        let (name, seconds, mut headers) =
            (&self.limit.name, whole_seconds(wait), HeaderMap::new());
        Allowance { limiter: self, requests: 0, seconds }.add_to(&mut headers);
        Code::RateLimited
            .because(format!("the rate limit `{name}` is used up; try again in {seconds} s"))
            .with_retry_after(seconds, headers)
    }
}

impl Allowance<'_> {
    pub fn tighter(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).min_by_key(|allowance| allowance.requests)
    }

    /// Both fields are lists, so a backend's own stay beside them.
    pub fn add_to(self, headers: &mut HeaderMap) {
        let Self { limiter, requests, seconds } = self;
        let left =
            HeaderValue::try_from(format!("\"{}\";r={requests};t={seconds}", limiter.limit.name));
        if let (Some(policy), Ok(left)) = (&limiter.policy, left) {
            headers.append(RATE_LIMIT_POLICY, policy.clone());
            headers.append(RATE_LIMIT, left);
        }
    }
}
