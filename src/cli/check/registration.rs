//! The gateway's URIs that a provider must be told.

use std::collections::BTreeSet;

use serde::Serialize;
use url::Url;

use crate::cli::report;
use crate::config::Config;
use crate::login::{RelyingParty, callback_path};

/// What to register for one tenant's client.
#[derive(Serialize)]
pub struct Registration {
    pub tenant: String,
    /// That of `public_url` comes first.
    pub redirect_uris: Vec<String>,
    post_logout_redirect_uris: BTreeSet<String>,
    backchannel_logout_uri: String,
}

impl Registration {
    pub async fn of(party: &RelyingParty, config: &Config) -> Self {
        let at = |site: &Url, path: &str| site.origin().ascii_serialization() + path;
        let callback = callback_path(party.name(), party.needs_own_callback().await);
        let sites = sites(party, config);
        Self {
            tenant: party.name().to_owned(),
            redirect_uris: sites.iter().map(|site| at(site, &callback)).collect(),
            post_logout_redirect_uris: sites
                .iter()
                .filter_map(|site| party.after_logout(site))
                .map(String::from)
                .collect(),
            backchannel_logout_uri: at(&config.public_url(), "/_auth/backchannel-logout"),
        }
    }

    pub fn print(&self) {
        report("");
        let line = |kind: &str, uri: &str| {
            let each =
                if uri.contains("//*.") { ", for each host that the star stands for" } else { "" };
            report(format!("{}: register the {kind} {uri}{each}", self.tenant));
        };
        self.redirect_uris.iter().for_each(|uri| line("redirect URI", uri));
        self.post_logout_redirect_uris.iter().for_each(|uri| line("post-logout URI", uri));
        line("back-channel logout URI", &self.backchannel_logout_uri);
    }
}

/// A login comes back to the host that it started on.
fn sites(party: &RelyingParty, config: &Config) -> Vec<Url> {
    let public = config.public_url();
    let open = config.routes.iter().filter(|(route, _)| route.tenants.admits(&party.named.tenant));
    let hosts: BTreeSet<_> = open.filter_map(|(route, _)| route.host.as_deref()).collect();
    let mut sites = vec![public.clone()];
    for host in hosts.into_iter().filter(|host| Some(*host) != public.host_str()) {
        let mut site = public.clone();
        if site.set_host(Some(host)).is_ok() {
            sites.push(site);
        }
    }
    sites
}
