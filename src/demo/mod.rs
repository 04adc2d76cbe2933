//! `claimgate demo`: two issuers, a sample API and the real gateway, all on loopback.

mod api;
mod codes;
mod holder;
mod issuer;
mod issuer_server;
mod login;
mod traffic;
mod walk;

use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::{Arc, OnceLock};

use axum::Router;
use tokio::net::TcpListener;

pub use walk::{print_suggestions, walk};

use self::issuer::Issuer;
use crate::backend::Verifier;
use crate::base::encoding::random_id;
use crate::config::Config;
use crate::server::Gateway;

const SETTINGS: &str = include_str!("../../claimgate.toml");
const POLICY: &str = include_str!("../../policies/reports.cedar");

/// Added to the sample settings, for the page and the console.
const BROWSER_SETTINGS: &str = r#"
[admin]
listen = "127.0.0.1:0"
token = "$admin_token"

[tenants.acme.login]
client_id = "demo"
client_auth = "none"
label = "Acme"
after_logout = "/"

[tenants.globex.login]
client_id = "demo"
client_auth = "none"
label = "Globex"
after_logout = "/"

[routes.page]
path = "/"
upstream = "orders"
allow = "anyone"
"#;

type Failure = Box<dyn Error>;

/// A running demo: two issuers, a gateway and an API. Dropping it stops them.
pub struct Demo {
    acme: Arc<Issuer>,
    globex: Arc<Issuer>,
    gateway_url: String,
    console_url: String,
    _gateway: Gateway,
    /// Holds the settings, keys and store, and is removed at the end.
    _folder: tempfile::TempDir,
}

impl Demo {
    /// With port 0, the gateway takes a free one.
    pub async fn start(port: u16) -> Result<Self, Failure> {
        let acme = issuer_server::start(issuer::acme_users()).await?;
        let globex = issuer_server::start(issuer::globex_users()).await?;
        let links = Arc::new(OnceLock::new());
        let (listener, api_url) = listen().await?;
        serve(listener, api::router(links.clone()));

        let settings = [SETTINGS, BROWSER_SETTINGS]
            .concat()
            .replace("$admin_token", &random_id())
            .replace("127.0.0.1:8080", &format!("127.0.0.1:{port}"))
            .replace("https://login.acme.example", &acme.url)
            .replace("https://sso.globex.example/realms/staff", &globex.url)
            .replace("http://127.0.0.1:3000", &api_url);
        let folder = tempfile::Builder::new().prefix("claimgate-demo").tempdir()?;
        std::fs::create_dir(folder.path().join("policies"))?;
        std::fs::write(folder.path().join("policies/reports.cedar"), POLICY)?;
        std::fs::write(folder.path().join("claimgate.toml"), settings)?;

        let gateway = Gateway::start(Config::load(folder.path().join("claimgate.toml"))?).await?;
        let gateway_url = format!("http://{}", gateway.address());
        let console_url =
            gateway.console_invitation().ok_or("the gateway has no admin listener")?;
        let verifier = Verifier::new(&gateway_url, "orders")?;
        let _ = links.set(api::Links { verifier, console_url: console_url.clone() });
        Ok(Self { acme, globex, gateway_url, console_url, _gateway: gateway, _folder: folder })
    }

    /// Returns only if it cannot start.
    pub async fn send_traffic(&self) -> Result<(), Failure> {
        traffic::send(&self.gateway_url.parse()?, &self.acme, &self.globex).await;
        Ok(())
    }
}

async fn listen() -> std::io::Result<(TcpListener, String)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    Ok((listener, url))
}

fn serve(listener: TcpListener, router: Router) {
    tokio::spawn(axum::serve(listener, router).into_future());
}
