//! The usual cast: a provider, a backend, and a gateway between them.

use super::{
    CLIENT_SECRET, Gateway, Mock, Provider, RedisServer, Reply, STORE_SECRET, Site, Value, json,
    merged,
};

/// `$issuer` and `$backend` stand for the servers' URLs.
pub const TENANT: &str = "[tenants.acme]\nissuer = \"$issuer\"\naudience = \"api\"\n";
pub const UPSTREAM: &str = "[upstreams.orders]\nurl = \"$backend\"\n";
pub const ROUTE: &str =
    "[routes.all]\npath = \"/{*rest}\"\nupstream = \"orders\"\nallow = \"authenticated\"\n";

pub const PUBLIC: &str =
    "[routes.public]\npath = \"/{*rest}\"\nupstream = \"orders\"\nallow = \"anyone\"\n";
pub const BY_POLICY: &str = "[routes.all]\npath = \"/{*rest}\"\nupstream = \"orders\"\n";
pub const CLIENT: &str =
    "[clients.billing]\nsecret = \"$client_secret\"\naudiences = [\"orders\"]\n";

/// The start of the settings of replicas; more of `[store]` may follow.
pub fn shared_store(redis: &RedisServer) -> String {
    format!(
        "public_url = \"http://gateway.test\"\n[store]\nurl = \"{}\"\nsecret = \"{STORE_SECRET}\"\n",
        redis.url()
    )
}

/// A world before its gateway starts.
pub struct Stage {
    pub provider: Provider,
    pub backend: Mock,
    pub site: Site,
}

pub struct World {
    pub provider: Provider,
    pub backend: Mock,
    pub site: Site,
    pub gateway: Gateway,
}

impl Stage {
    pub async fn new() -> Self {
        let backend = Mock::start().await;
        backend.on("*", |_| "from the backend");
        Self { provider: Provider::start().await, backend, site: Site::empty() }
    }

    /// Adds the usual tenant, upstream and route where `settings` has none.
    pub fn configure(&self, settings: &str) {
        self.site.configure(&complete(settings, &self.provider, &self.backend));
    }

    pub async fn start(self, settings: &str) -> World {
        self.configure(settings);
        let Self { provider, backend, site } = self;
        World { gateway: site.serve().await, provider, backend, site }
    }
}

fn complete(settings: &str, provider: &Provider, backend: &Mock) -> String {
    let usual = [("[tenants.", TENANT), ("[upstreams.", UPSTREAM), ("[routes.", ROUTE)];
    let missing: String = usual
        .iter()
        .filter(|(table, _)| !settings.contains(table))
        .map(|(_, text)| *text)
        .collect();
    format!("{settings}\n{missing}")
        .replace("$issuer", &provider.url)
        .replace("$backend", &backend.url)
        .replace("$client_secret", CLIENT_SECRET)
}

impl World {
    pub async fn start(settings: &str) -> Self {
        Stage::new().await.start(settings).await
    }

    pub fn configure(&self, settings: &str) {
        self.site.configure(&complete(settings, &self.provider, &self.backend));
    }

    /// Changes the settings, and waits until they are in force.
    pub async fn reconfigure(&self, settings: &str) {
        self.configure(settings);
        self.gateway.reload().await;
    }

    /// What `claimgate explain` prints for a GET.
    pub async fn explain(&self, path: &str, token: &str) -> String {
        self.site.run(&["explain", "--path", path, "--token", token]).await.out
    }

    pub fn logout_token(&self, changes: Value) -> String {
        let event = json!({ "http://schemas.openid.net/event/backchannel-logout": {} });
        self.token(merged(json!({ "events": event }), changes))
    }

    pub fn token(&self, changes: Value) -> String {
        self.provider.token(changes)
    }

    pub async fn restart(&mut self) {
        self.gateway.kill().await;
        self.gateway = self.site.serve().await;
    }

    /// The claims of the internal token that the backend got.
    #[track_caller]
    pub fn allows(&self, token: &str) -> impl Future<Output = Value> {
        self.allows_at("/orders/7", token)
    }

    #[track_caller]
    pub fn allows_at(&self, path: &str, token: &str) -> impl Future<Output = Value> {
        let asked_at = std::panic::Location::caller();
        async move {
            let reply = self.gateway.get(path, token).await;
            assert_eq!(reply.text, "from the backend", "{asked_at}");
            self.backend.last().claims()
        }
    }

    #[track_caller]
    pub fn refuses(&self, token: &str, code: &str) -> impl Future<Output = Reply> {
        self.refuses_at("/orders/7", token, code)
    }

    #[track_caller]
    pub fn refuses_at(&self, path: &str, token: &str, code: &str) -> impl Future<Output = Reply> {
        self.stops(self.gateway.get(path, token), code)
    }

    /// Checks that the request is refused with this code, and that the backend saw nothing of it.
    #[track_caller]
    pub fn stops(
        &self,
        request: impl Future<Output = Reply>,
        code: &str,
    ) -> impl Future<Output = Reply> {
        let asked_at = std::panic::Location::caller();
        async move {
            let before = self.backend.seen().len();
            let reply = request.await;
            assert_eq!(reply.code(), code, "{asked_at}: {}", reply.text);
            assert_eq!(
                self.backend.seen().len(),
                before,
                "{asked_at}: the backend saw a refused request"
            );
            reply.refused(code)
        }
    }

    /// Waits until the token gets this code; empty for none.
    #[track_caller]
    pub fn comes_to(&self, token: &str, code: &str) -> impl Future<Output = ()> {
        self.gateway.comes_to(token, code)
    }
}
