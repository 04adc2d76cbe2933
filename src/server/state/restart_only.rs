//! The settings that a reload cannot change.

use std::net::SocketAddr;

use url::Url;

use crate::config::{Config, ForwardAuthSettings, TraceSettings};
use crate::grant::StoreSettings;
use crate::mint::MintSettings;

/// The values of the settings that only a restart changes, kept to tell when a reload differs in one.
pub struct RestartOnlySettings {
    listen: SocketAddr,
    public_url: Option<Url>,
    pub has_tls: bool,
    workers: usize,
    admin_listen: Option<SocketAddr>,
    forward_auth: Option<ForwardAuthSettings>,
    pub store: StoreSettings,
    mint: MintSettings,
    tracing: Option<TraceSettings>,
}

impl RestartOnlySettings {
    pub fn of(config: &Config) -> Self {
        let server = &config.server;
        Self {
            listen: server.listen,
            public_url: server.configured_url.clone(),
            has_tls: server.tls.is_some(),
            workers: server.workers,
            admin_listen: server.admin_listen,
            forward_auth: server.forward_auth,
            store: config.store.clone(),
            mint: config.mint.clone(),
            tracing: config.tracing.clone(),
        }
    }

    pub fn differences(&self, new: &Self) -> Vec<&'static str> {
        let settings = [
            ("listen", self.listen != new.listen),
            ("public_url", self.public_url != new.public_url),
            ("tls", self.has_tls != new.has_tls),
            ("workers", self.workers != new.workers),
            ("admin.listen", self.admin_listen != new.admin_listen),
            ("forward_auth", self.forward_auth != new.forward_auth),
            ("store", self.store != new.store),
            ("mint", self.mint != new.mint),
            ("tracing", self.tracing != new.tracing),
        ];
        settings.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name).collect()
    }
}
