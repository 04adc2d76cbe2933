//! A connection to the Redis master, made again after any failure.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisResult, TlsCertificates};
use url::Url;

use crate::base::limits;
use crate::grant::store::StoreError;

const SENTINEL_CALL_TIME: Duration = Duration::from_millis(700);

/// How Redis is reached. The URLs may hold passwords, so this has no `Debug`.
#[derive(Clone, PartialEq)]
pub struct RedisSettings {
    /// With `sentinels`, its host is the master's name.
    pub url: Url,
    pub sentinels: Vec<Url>,
    /// PEM, trusted instead of the system's authorities.
    pub authorities: Option<Vec<u8>>,
    pub prefix: String,
}

/// A connection to Redis that is opened again after a failure.
pub struct RedisConnection {
    settings: RedisSettings,
    open: ArcSwapOption<(Url, MultiplexedConnection)>,
}

impl RedisSettings {
    pub fn place(&self) -> String {
        format!("Redis at {}", &self.url[url::Position::BeforeHost..url::Position::AfterPort])
    }
}

impl RedisConnection {
    pub fn new(settings: &RedisSettings) -> Self {
        Self { settings: settings.clone(), open: ArcSwapOption::empty() }
    }

    pub async fn call<T, F>(
        &self,
        call: impl FnOnce(MultiplexedConnection) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let attempt = async {
            let open = match self.open.load_full() {
                Some(open) => open,
                None => self.connect().await?,
            };
            call(open.1.clone()).await.map_err(|error| self.fault(error))
        };
        let outcome = tokio::time::timeout(limits::STORE_CALL_TIME, attempt).await;
        outcome
            .unwrap_or_else(|_| Err(self.fault("it does not answer")))
            .inspect_err(|_| self.close())
    }

    pub fn close(&self) {
        self.open.store(None);
    }

    /// Whether the sentinels name another master than the one connected to, which may not know yet.
    pub async fn has_moved(&self) -> bool {
        let Some(open) = self.open.load_full() else { return false };
        self.master().await.is_ok_and(|master| master != open.0)
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::at(self.place(), cause)
    }

    pub fn place(&self) -> String {
        self.settings.place()
    }

    async fn connect(&self) -> Result<Arc<(Url, MultiplexedConnection)>, StoreError> {
        let url = self.master().await?;
        let connection = self.dial(&url).await.map_err(|error| self.fault(error))?;
        let open = Arc::new((url, connection));
        self.open.store(Some(open.clone()));
        Ok(open)
    }

    async fn master(&self) -> Result<Url, StoreError> {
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
            failure = Some(match tokio::time::timeout(SENTINEL_CALL_TIME, ask).await {
                Ok(Ok(Some((host, port)))) => {
                    let host = if host.contains(':') { format!("[{host}]") } else { host };
                    url.set_host(Some(&host)).map_err(|error| self.fault(error))?;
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
