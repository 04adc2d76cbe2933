//! Browser login against npm's oidc-provider, and in a real browser.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

/// `client` is the rest of the login's settings.
async fn with_real_provider(mut options: Value, client: &str, store: &str) -> (World, NodeServer) {
    let (stage, key) = (Stage::new().await, Signer::new("ES256", "client-key"));
    let address = format!("127.0.0.1:{}", free_port());
    (options["site"], options["clientKey"]) = (json!(format!("http://{address}")), key.jwk());
    let provider = NodeServer::start("provider.mjs", options).await;
    stage.site.write("client.pem", pem("PRIVATE KEY", key.pkcs8()));
    let login = format!(
        "[tenants.acme.login]\nclient_id = \"web\"\nparams = {{ prompt = \"consent\" }}\nuserinfo = true\nafter_logout = \"/bye\"\n{client}"
    );
    let bye = "[routes.bye]\npath = \"/bye\"\nupstream = \"orders\"\nallow = \"anyone\"\n";
    let settings = format!(
        "listen = \"{address}\"\npublic_url = \"http://{address}\"\n{store}\n{}{login}\n{ROUTE}{bye}",
        TENANT.replace("$issuer", &provider.url)
    );
    (stage.start(&settings).await, provider)
}

async fn counts(provider: &NodeServer) -> Value {
    Browser::new().fetch(&format!("{}/counts", provider.url)).await.json()
}

#[tokio::test]
#[ignore = "needs npm's oidc-provider and redis-server, which tests/run installs"]
async fn a_hundred_requests_over_two_replicas_at_expiry_cause_one_refresh() {
    let redis = RedisServer::start("").await;
    let store = shared_store(&redis).replace("public_url", "#");
    let (world, provider) =
        with_real_provider(json!({ "firstTokenSeconds": 3 }), "client_secret = \"hush\"", &store)
            .await;
    let second = Site::new(
        world
            .site
            .read("claimgate.toml")
            .split_once("\npublic_url")
            .map(|(_, rest)| format!("public_url{rest}"))
            .unwrap()
            .as_str(),
    );
    let (other, browser) = (second.serve().await, Browser::new());
    browser.visit(&world.url("/_auth/login?return_to=/bye")).await.1.ok();
    let expired_at = now() + 4;
    eventually("the expiry", async || now() >= expired_at).await;
    let before = counts(&provider).await["refreshes"].as_i64().unwrap();

    let urls = [world.url("/"), format!("{}/", other.url)];
    let replies =
        futures_util::future::join_all((0..100).map(|n| browser.fetch(&urls[n % 2]))).await;
    assert!(
        replies.iter().all(|reply| reply.status == 200),
        "{:?}",
        replies.iter().find(|reply| reply.status != 200)
    );
    assert_eq!(
        (before, counts(&provider).await),
        (0, json!({ "logins": 1, "refreshes": 1, "failures": 0, "revoked": 0, "backChannel": 0 }))
    );
}

#[tokio::test]
#[ignore = "needs npm's oidc-provider, which tests/run installs"]
async fn each_client_authentication_logs_in_and_revokes_at_logout() {
    for (method, client) in [
        ("client_secret_post", "client_secret = \"hush\"\nclient_auth = \"body\""),
        ("private_key_jwt", "private_key_file = \"client.pem\"\nkey_id = \"client-key\""),
        ("none", "client_auth = \"none\""),
    ] {
        let (world, provider) = with_real_provider(json!({ "method": method }), client, "").await;
        let browser = Browser::new();
        let me = browser.visit(&world.url("/_auth/login?return_to=/_auth/me")).await.1.ok().json();
        assert_eq!((&me["subject"], &me["email"]), (&json!("alice"), &json!("alice@example.com")));
        browser.send("POST", &world.url("/_auth/logout")).await.ok();
        assert_eq!(counts(&provider).await["revoked"], 1, "{method}");
    }
}

#[tokio::test]
#[ignore = "needs Chromium and npm's oidc-provider, which tests/run installs"]
async fn chromium_logs_in_with_two_tabs_reloads_after_expiry_and_logs_out() {
    let (world, provider) = with_real_provider(
        json!({ "firstTokenSeconds": 3, "askForName": true }),
        "client_secret = \"hush\"",
        "",
    )
    .await;
    world.backend.on("*", |seen| {
        let caller = seen.header("authorization").map_or("nobody".into(), |_| seen.claims()["sub"].as_str().unwrap().to_owned());
        axum::response::Html(format!("<link rel=icon href=data:,><p>{} for {caller}</p><form method=post action=/_auth/logout><button>Log out</button></form>", seen.path()))
    });
    let seen =
        node("browser.mjs", json!({ "site": world.gateway.url, "provider": provider.url })).await;
    let expected = json!({
        "tabs": ["/one for acme:alice", "/two for acme:alice"],
        "afterExpiry": ["/one for acme:alice", "/two for acme:alice"],
        "visitsToProviderAfterExpiry": 0,
        "cookieIsUnchanged": true,
        "scriptsSeeCookies": "",
        "crossSitePost": 403,
        "afterLogout": "/bye for nobody",
        "otherTab": 401,
        "afterProvidersOwnLogout": 401,
    });
    assert_eq!(seen, expected);
    let counts = counts(&provider).await;
    assert!(
        counts["refreshes"] != 0 && counts["failures"] == 0 && counts["backChannel"] != 0,
        "{counts}"
    );
}

#[tokio::test]
#[ignore = "needs Chromium and npm's oidc-provider, which tests/run installs"]
async fn in_chromium_every_page_leads_to_a_login_or_a_logout() {
    let staff = json!({ "hd": "acme.example" });
    let claims =
        json!({ "alice": staff, "admin": merged(staff.clone(), json!({ "roles": ["admin"] })) });
    let (world, _provider) = with_real_provider(
        json!({ "askForName": true, "claims": claims }),
        "client_secret = \"hush\"",
        "",
    )
    .await;
    let more = "[upstreams.gone]\nurl = \"http://127.0.0.1:1\"\n[routes.gone]\npath = \"/gone\"\nupstream = \"gone\"\nallow = \"authenticated\"\n[routes.admin]\npath = \"/admin\"\nupstream = \"orders\"\nallow = { roles = \"admin\" }\n";
    let settings = world
        .site
        .read("claimgate.toml")
        .replace("[tenants.acme]", "[tenants.acme]\nrequire.hd = \"acme.example\"");
    world.site.write("claimgate.toml", settings + more);
    world.gateway.reload().await;
    world.backend.on("*", |seen| {
        let caller = seen
            .header("authorization")
            .map_or("nobody".into(), |_| seen.claims()["sub"].to_string());
        axum::response::Html(format!(
            "<link rel=icon href=data:,><h1>{} for {caller}</h1>",
            seen.path()
        ))
    });
    let options = json!({ "site": world.gateway.url, "screenshots": std::env::var("CLAIMGATE_SCREENSHOTS").ok() });
    let expected = json!([
        "400 This account cannot be used here",
        "200 /bye for nobody",
        "400 This account cannot be used here",
        "403 You do not have access to this page",
        "200 /admin for \"acme:admin\"",
        "404 There is no such page",
        "502 The site is not answering",
        "502 The site is not answering",
        "200 Do you want to log out?",
        "200 /bye for nobody",
        "200 You are logged out",
        "401 You are not logged in",
        "403 You are not logged in",
        "400 The login did not work",
        "200 / for \"acme:alice\"",
    ]);
    assert_eq!(node("pages.mjs", options).await, expected);
}

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn the_demos_page_works_in_chromium() {
    let site = Site::empty();
    site.set_variable("TMPDIR", site.path("").to_str().unwrap());
    let mut demo = site.command(&["demo"]).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let url = loop {
        if let Some(rest) = lines.next_line().await.unwrap().unwrap().strip_prefix("Open ") {
            break rest.split(' ').next().unwrap().to_owned();
        }
    };
    let seen = node(
        "demo-page.mjs",
        json!({ "url": url, "screenshots": std::env::var("CLAIMGATE_SCREENSHOTS").ok() }),
    )
    .await
    .to_string();
    assert_contains(
        &seen,
        &[
            "You are alice of acme",
            "(this browser)",
            "acme:alice",
            "a policy forbids",
            "was cancelled",
            "You are not logged in",
        ],
    );
}
