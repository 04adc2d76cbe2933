//! A connection to the Redis master, made again after any failure.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisError, RedisResult, TlsCertificates};
use url::Url;

use super::cluster::{self, ClusterView};
use crate::base::limits;
use crate::grant::store::StoreError;
use crate::sync::locks::lock;

/// For a sentinel, or a cluster's node, to name the master.
const LOOKUP_TIME: Duration = Duration::from_millis(700);
const REDIRECT_PAUSE: Duration = Duration::from_millis(50);

/// How Redis is reached. The URLs may hold passwords, so this has no `Debug`.
#[derive(Clone, PartialEq)]
pub struct RedisSettings {
    /// With `sentinels`, its host is the master's name.
    pub url: Url,
    pub sentinels: Vec<Url>,
    /// `url` is any node of a Redis Cluster.
    pub cluster: bool,
    /// PEM, trusted instead of the system's authorities.
    pub authorities: Option<Vec<u8>>,
    pub prefix: String,
}

/// A connection to Redis that is opened again after a failure.
pub struct RedisConnection {
    settings: RedisSettings,
    open: ArcSwapOption<(Url, MultiplexedConnection)>,
    /// A key of the store, whose slot it follows in a cluster.
    key: String,
    /// The cluster's nodes, in the order in which they are asked.
    nodes: Arc<Mutex<Vec<Url>>>,
    /// The master that a cluster or a sentinel named last, for errors.
    named_master: ArcSwapOption<Url>,
}

impl RedisSettings {
    /// What every key starts with.
    pub fn full_prefix(&self) -> String {
        if self.cluster { cluster::in_one_slot(&self.prefix) } else { self.prefix.clone() }
    }

    pub fn place(&self) -> String {
        format!("Redis at {}", host_and_port(&self.url))
    }
}

impl RedisConnection {
    pub fn new(settings: &RedisSettings, key: String) -> Self {
        let nodes = Arc::new(Mutex::new(vec![settings.url.clone()]));
        Self {
            settings: settings.clone(),
            open: ArcSwapOption::empty(),
            key,
            nodes,
            named_master: ArcSwapOption::empty(),
        }
    }

    /// A second connection to the same master.
    pub fn another(&self) -> Self {
        Self { nodes: self.nodes.clone(), ..Self::new(&self.settings, self.key.clone()) }
    }

    /// `call` is made again only if Redis says that it did nothing.
    pub async fn call<T, F>(
        &self,
        call: impl Fn(MultiplexedConnection) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut redirect = None;
        let attempts = async {
            loop {
                let open = match self.open.load_full() {
                    Some(open) => open,
                    None => self.connect().await?,
                };
                match call(open.1.clone()).await {
                    Err(error) if self.settings.cluster && cluster::is_redirect(&error) => {
                        if error.code() == Some("MOVED") || self.has_moved().await {
                            self.close();
                        }
                        redirect = Some(error);
                        tokio::time::sleep(REDIRECT_PAUSE).await;
                    }
                    outcome => return outcome.map_err(|error| self.explain(&error)),
                }
            }
        };
        let outcome = tokio::time::timeout(limits::STORE_CALL_TIME, attempts).await;
        let late =
            |_| match &redirect {
                Some(error) => Err(self
                    .fault(format!("the store's slot is being moved, or has no master: {error}"))),
                None => Err(self.fault("it does not answer")),
            };
        outcome.unwrap_or_else(late).inspect_err(|_| self.close())
    }

    pub fn close(&self) {
        self.open.store(None);
    }

    /// Whether the sentinels or the cluster name another master than the one connected to, which may not know yet.
    pub async fn has_moved(&self) -> bool {
        let Some(open) = self.open.load_full() else { return false };
        self.master().await.is_ok_and(|master| master != open.0)
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::at(self.place(), cause)
    }

    pub fn place(&self) -> String {
        match self.named_master.load_full().filter(|master| **master != self.settings.url) {
            Some(master) => {
                format!("{}, whose master is {}", self.settings.place(), host_and_port(&master))
            }
            None => self.settings.place(),
        }
    }

    fn explain(&self, error: &RedisError) -> StoreError {
        if !self.settings.cluster && matches!(error.code(), Some("MOVED" | "CROSSSLOT")) {
            return self.fault("it is a Redis Cluster; set `store.cluster = true`");
        }
        self.fault(error)
    }

    async fn connect(&self) -> Result<Arc<(Url, MultiplexedConnection)>, StoreError> {
        let url = self.master().await?;
        self.named_master.store(Some(url.clone().into()));
        let connection = self.dial(&url).await.map_err(|error| self.fault(error))?;
        let open = Arc::new((url, connection));
        self.open.store(Some(open.clone()));
        Ok(open)
    }

    async fn master(&self) -> Result<Url, StoreError> {
        if self.settings.cluster {
            self.master_in_cluster().await
        } else {
            self.master_by_sentinels().await
        }
    }

    async fn master_in_cluster(&self) -> Result<Url, StoreError> {
        let (nodes, mut failure) = (lock(&self.nodes).clone(), String::new());
        for node in nodes {
            // If this call is cut short, the next begins with another node.
            move_to_end(&mut lock(&self.nodes), &node);
            let ask = async { cluster::view(&mut self.dial(&node).await?, &node, &self.key).await };
            failure = match tokio::time::timeout(LOOKUP_TIME, ask).await {
                Ok(Ok(ClusterView { master: Some(master), mut nodes })) => {
                    if !nodes.contains(&self.settings.url) {
                        nodes.push(self.settings.url.clone());
                    }
                    // One that has just answered is the likeliest to answer again.
                    nodes.sort_by_key(|known| *known != node);
                    // A master that is cut off would go on naming itself for a while.
                    move_to_end(&mut nodes, &master);
                    *lock(&self.nodes) = nodes;
                    return Ok(master);
                }
                Ok(Ok(_)) => "the cluster is down, or no node serves the store's slot".to_owned(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it does not answer".to_owned(),
            };
        }
        Err(self.fault(format!("{failure}; no other node of the cluster names the master")))
    }

    /// Without sentinels, it is the URL itself.
    async fn master_by_sentinels(&self) -> Result<Url, StoreError> {
        let mut url = self.settings.url.clone();
        let mut failure = None;
        for sentinel in &self.settings.sentinels {
            let ask = async {
                let mut command = redis::cmd("SENTINEL");
                command.arg("get-master-addr-by-name").arg(url.host_str());
                let ask_at = async |url: &Url| {
                    command.query_async::<Option<(String, u16)>>(&mut self.dial(url).await?).await
                };
                match ask_at(sentinel).await {
                    // A sentinel without a password refuses one, so the store's is sent only when it is wanted.
                    Err(error)
                        if error.code() == Some("NOAUTH") && sentinel.password().is_none() =>
                    {
                        let mut with_password = sentinel.clone();
                        let _ = with_password.set_username(url.username());
                        let _ = with_password.set_password(url.password());
                        ask_at(&with_password).await
                    }
                    answer => answer,
                }
            };
            failure = Some(match tokio::time::timeout(LOOKUP_TIME, ask).await {
                Ok(Ok(Some((host, port)))) => {
                    cluster::set_host(&mut url, &host).map_err(|error| self.fault(error))?;
                    let _ = url.set_port(Some(port));
                    return Ok(url);
                }
                Ok(Ok(None)) => "it knows no master of that name".to_owned(),
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it does not answer".to_owned(),
            });
        }
        failure.map_or(Ok(url), |cause| {
            Err(self.fault(format!("no sentinel names the master; the last: {cause}")))
        })
    }

    async fn dial(&self, url: &Url) -> RedisResult<MultiplexedConnection> {
        let client = match self.settings.authorities.clone().filter(|_| url.scheme() == "rediss") {
            Some(pem) => Client::build_with_tls(
                url.as_str(),
                TlsCertificates { client_tls: None, root_cert: Some(pem) },
            ),
            None => Client::open(url.as_str()),
        }?;
        let unbounded =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        client.get_multiplexed_async_connection_with_config(&unbounded).await
    }
}

fn move_to_end(nodes: &mut [Url], node: &Url) {
    nodes.sort_by_key(|known| known == node);
}

fn host_and_port(url: &Url) -> &str {
    &url[url::Position::BeforeHost..url::Position::AfterPort]
}
