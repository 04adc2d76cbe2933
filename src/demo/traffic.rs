//! A few requests a second through the demo's gateway, so that the console has something to show.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use serde_json::json;
use url::Url;

use super::issuer::Issuer;
use crate::base::encoding::public_random;
use crate::base::provider_client::ProviderClient;

/// Never returns. Each token is new, so a user who is revoked comes back as after a login.
pub async fn send(gateway: &Url, acme: &Arc<Issuer>, globex: &Arc<Issuer>) {
    let client = ProviderClient::default();
    loop {
        let [kind, pause, ..] = public_random();
        let (token, path) = match kind % 32 {
            0 | 1 => (acme.token("bob"), "/orgs/acme/reports/q3"),
            2 => (globex.token("carol"), "/orgs/acme/reports/q3"),
            3 => (acme.sign("bob", json!({ "aud": "https://api.example.com" }), -600), "/orders/7"),
            4 => (globex.sign("carol", json!({ "aud": "account" }), 600), "/orders/12"),
            5 => (None, "/admin.php"),
            6..10 => (None, "/status"),
            10..16 => (globex.token("carol"), "/orgs/globex/reports/q3"),
            16..22 => (acme.token("alice"), "/orgs/acme/reports/q3"),
            _ => (acme.token("bob"), "/orders/7"),
        };
        let authorise = |request: reqwest::RequestBuilder| match token {
            Some(token) => request.bearer_auth(token),
            None => request,
        };
        if let Ok(url) = gateway.join(path) {
            // A failure shows in the console, which is what this is for.
            let _ = client.call(Method::GET, &url, authorise).await;
        }
        tokio::time::sleep(Duration::from_millis(2 * u64::from(pause))).await;
    }
}
