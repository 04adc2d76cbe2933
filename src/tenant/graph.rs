//! Fetches from Microsoft Graph the groups that did not fit into an Entra token.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use http::{Method, StatusCode, header};
use moka::future::Cache;
use url::Url;

use super::issuer::{for_directory, is_template_value};
use super::keys::{Endpoint, KeySet};
use super::provider::{ClientCredentials, ServiceToken};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::base::provider_client::{Answer, ProviderError};
use crate::token::Claims;

const GROUP_TYPE: &str = "#microsoft.graph.group";
/// How long a failed look-up stands before the next try.
const FAILURE_SECONDS: i64 = 5;
/// A request waits out a `Retry-After` up to this long. With a longer one the groups stay unknown.
const LONGEST_WAIT_SECONDS: i64 = 3;
const LONGEST_RETRY_AFTER_SECONDS: i64 = 3600;

/// How a tenant asks Microsoft Graph for the groups that did not fit in a token.
pub struct GraphSettings {
    pub url: Url,
    /// Default: the one that discovery names.
    pub token_url: Option<Url>,
    pub credentials: ClientCredentials,
    pub cache: Duration,
}

/// Looks up users' groups in Microsoft Graph, and caches the answers.
pub struct Graph {
    pub settings: GraphSettings,
    /// By tenant and object id.
    lookups: Cache<(String, String), Arc<Lookup>>,
    /// By tenant: each directory has its own token and its own throttle.
    connections: Cache<String, Arc<Connection>>,
}

/// One user's groups from Graph, or why they are not known.
pub struct Lookup {
    pub groups: Result<Arc<[String]>, ProviderError>,
    pub stale_at: UnixTime,
}

struct Connection {
    token: Arc<ServiceToken>,
    throttled_until: AtomicI64,
}

struct UntilStale;

impl Graph {
    pub fn new(settings: GraphSettings) -> Self {
        let weight = |_: &_, lookup: &Arc<Lookup>| {
            let groups = lookup.groups.iter().flat_map(|groups| groups.iter());
            u32::try_from(512 + groups.map(|id| 32 + id.len()).sum::<usize>()).unwrap_or(u32::MAX)
        };
        let lookups = Cache::builder().max_capacity(limits::PROVIDER_CACHE_BYTES).weigher(weight);
        let lookups = lookups.expire_after(UntilStale).build();
        Self { settings, lookups, connections: Cache::new(limits::PROVEN_TENANTS) }
    }

    /// The URL in the token's `_claim_sources` is never used.
    pub(super) async fn groups_of(
        &self,
        tenant: &str,
        claims: &Claims,
        keys: &Arc<KeySet>,
    ) -> Arc<Lookup> {
        let object = claims.string("oid").unwrap_or_default();
        let look_up = async {
            let groups = tokio::time::timeout(
                limits::GRAPH_LOOKUP_TIME,
                self.fetch(tenant, claims, object, keys),
            )
            .await
            .unwrap_or_else(|_| Err(ProviderError::new("Graph took too long")));
            if let Err(error) = &groups {
                tracing::warn!(tenant, error = error.to_string(), "cannot resolve groups");
            }
            let life =
                if groups.is_ok() { clock::seconds(self.settings.cache) } else { FAILURE_SECONDS };
            Arc::new(Lookup { groups, stale_at: clock::now() + life })
        };
        self.lookups.get_with((tenant.to_owned(), object.to_owned()), look_up).await
    }

    async fn fetch(
        &self,
        tenant: &str,
        claims: &Claims,
        object: &str,
        keys: &Arc<KeySet>,
    ) -> Result<Arc<[String]>, ProviderError> {
        if !is_template_value(object) {
            return Err(ProviderError::new("the token has no usable `oid`"));
        }
        let connect = self.connect(claims.string("tid").unwrap_or_default(), keys);
        let connection = self.connections.try_get_with_by_ref(tenant, connect).await;
        let connection = connection.map_err(|error| ProviderError::clone(&error))?;

        let kinds: &[&str] = match claims.string("idtyp") {
            Some("app") => &["servicePrincipals"],
            Some(_) => &["users"],
            // `idtyp` is optional. An app's token has no scopes, and its `sub` is its object id.
            None if claims.get("scp").is_none() && claims.string("sub") == Some(object) => {
                &["servicePrincipals", "users"]
            }
            None => &["users", "servicePrincipals"],
        };
        let mut outcome = Ok(Arc::default());
        for kind in kinds {
            outcome = self.member_of(kind, object, &connection, keys).await;
            if !outcome.as_ref().is_err_and(|error| error.status == Some(StatusCode::NOT_FOUND)) {
                break;
            }
        }
        outcome
    }

    async fn member_of(
        &self,
        kind: &str,
        object: &str,
        connection: &Connection,
        keys: &KeySet,
    ) -> Result<Arc<[String]>, ProviderError> {
        let base = self.settings.url.as_str().trim_end_matches('/');
        let mut next =
            format!("{base}/v1.0/{kind}/{object}/transitiveMemberOf?$select=id&$top=999");
        let mut groups = Vec::new();
        for _ in 0..limits::GRAPH_PAGES {
            let url =
                Url::parse(&next).ok().filter(|url| url.origin() == self.settings.url.origin());
            let url =
                url.ok_or_else(|| ProviderError::new("Graph's next page is on another origin"))?;
            let answer = connection.get(&url, keys).await?;
            let page = answer.json().map(Claims::new)?;
            let entries = page.get("value").and_then(|list| list.as_array());
            for entry in entries.ok_or_else(|| answer.fault("the answer has no `value` list"))? {
                match (entry["@odata.type"].as_str(), entry["id"].as_str()) {
                    (Some(GROUP_TYPE), Some(id)) => groups.push(id.to_owned()),
                    // The list also holds directory roles and administrative units.
                    (Some(other), _) if other != GROUP_TYPE => {}
                    _ => return Err(answer.fault("an entry lacks its `@odata.type` or its `id`")),
                }
            }
            match page.get("@odata.nextLink") {
                Some(connection) => next = connection.as_str().unwrap_or_default().to_owned(),
                None => return Ok(groups.into()),
            }
        }
        Err(ProviderError::new(format!("the groups fill more than {} pages", limits::GRAPH_PAGES)))
    }

    async fn connect(
        &self,
        directory: &str,
        keys: &Arc<KeySet>,
    ) -> Result<Arc<Connection>, ProviderError> {
        let published = match &self.settings.token_url {
            Some(url) => Some(url.clone()),
            None => keys.metadata().await.and_then(|found| found.url_of(Endpoint::Token).cloned()),
        };
        let mut url = published.ok_or_else(|| {
            ProviderError::new("discovery gave no `token_endpoint`; set `graph.token_url`")
        })?;
        // Client credentials need the directory's own endpoint, and `scope` needs its second version.
        url.set_path(&url.path().replace("/oauth2/token", "/oauth2/v2.0/token"));
        if is_template_value(directory) {
            url = for_directory(url, directory);
        }
        let scope = format!("{}/.default", self.settings.url.origin().ascii_serialization());
        let (client, credentials) = (keys.source.client.clone(), self.settings.credentials.clone());
        let token = ServiceToken::new(client, credentials, url, vec![("scope".into(), scope)]);
        Ok(Arc::new(Connection { token, throttled_until: AtomicI64::new(0) }))
    }
}

impl Connection {
    async fn get(&self, url: &Url, keys: &KeySet) -> Result<Answer, ProviderError> {
        loop {
            match self.throttled_until.load(Ordering::Relaxed) - clock::now() {
                ..=0 => {}
                wait @ ..=LONGEST_WAIT_SECONDS => {
                    tokio::time::sleep(Duration::from_secs(wait.unsigned_abs())).await
                }
                wait => {
                    return Err(ProviderError::new(format!(
                        "Graph asked for a pause; {wait} s are left"
                    )));
                }
            }
            let authorization = self.token.authorization().await?;
            let authorize = |request: reqwest::RequestBuilder| {
                request.header(header::AUTHORIZATION, authorization)
            };
            let answer = keys.source.client.call(Method::GET, url, authorize).await?;
            match answer.status {
                StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                    let asked =
                        answer.header(header::RETRY_AFTER).and_then(|seconds| seconds.parse().ok());
                    let pause =
                        asked.unwrap_or(FAILURE_SECONDS).clamp(1, LONGEST_RETRY_AFTER_SECONDS);
                    // One more, since part of the current second is already over.
                    self.throttled_until.fetch_max(clock::now() + pause + 1, Ordering::Relaxed);
                }
                status => {
                    if status == StatusCode::UNAUTHORIZED {
                        self.token.forget();
                    }
                    return answer.successful();
                }
            }
        }
    }
}

impl<K> moka::Expiry<K, Arc<Lookup>> for UntilStale {
    fn expire_after_create(&self, _: &K, lookup: &Arc<Lookup>, _: Instant) -> Option<Duration> {
        Some(Duration::from_secs((lookup.stale_at - clock::now()).max(1).unsigned_abs()))
    }
}

impl fmt::Display for Lookup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.groups {
            Ok(groups) => write!(out, "{} from Graph", groups.len()),
            Err(error) => write!(out, "unknown: {error}"),
        }
    }
}
