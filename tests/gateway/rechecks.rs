//! Open streams and stored logins follow keys, tenants, issuers, introspection and policies.

use tokio::io::AsyncWriteExt;

use crate::support::*;

const QUICK_KEYS: &str = "key_refresh_max = 1\n";

async fn echoing() -> String {
    UPSTREAM.replace("$backend", &echo_server().await)
}

/// Long enough for the gateway to have looked at every open stream more than once.
async fn a_while() {
    next_second().await;
    next_second().await;
}

#[tokio::test]
async fn a_stream_ends_when_a_change_of_the_settings_would_refuse_it() {
    let upstream = echoing().await;
    let usual = format!("{TENANT}token_header = \"X-Token\"\n{upstream}{BY_POLICY}");
    let stage = Stage::new().await;
    stage.site.write("policies/a.cedar", "permit (principal, action, resource);");
    let world = stage.start(&usual).await;
    for changed in [
        usual.replace("acme", "renamed"),
        usual.replace("\"$issuer\"", "\"https://other.example\""),
        usual.replace("\"api\"", "\"other\""),
        usual.replace("X-Token", "X-Other"),
        usual.replace("token_header", "require = { hd = \"a\" }\ntoken_header"),
        usual.replace("token_header", "jwks_url = \"$issuer/gone\"\ntoken_header"),
        usual.replace("/{*rest}", "/other"),
        format!("{usual}allow = {{ roles = \"admin\" }}"),
    ] {
        world.reconfigure(&usual).await;
        let mut socket = Socket::open(&world.gateway, "/", &[("x-token", &world.token(json!({})))])
            .await
            .unwrap();
        world.reconfigure(&changed).await;
        assert!(socket.is_closed_by_the_gateway().await, "{changed}");
    }
    world.gateway.logged(&["cut an open request", "alice", "audience_mismatch"]).await;
}

#[tokio::test]
async fn a_tighter_policy_ends_only_the_streams_that_it_refuses() {
    let stage = Stage::new().await;
    stage.site.write("policies/a.cedar", "permit (principal, action, resource);");
    let open = PUBLIC.replace("/{*rest}", "/open");
    let settings = format!("{}{BY_POLICY}{open}", echoing().await);
    let world = stage.start(&settings).await;
    let mut alices = Socket::with_token(&world.gateway, "/", &world.token(json!({}))).await;
    let mut bobs =
        Socket::with_token(&world.gateway, "/", &world.token(json!({ "sub": "bob" }))).await;
    let mut nobodys = Socket::open(&world.gateway, "/open", &[]).await.unwrap();
    world
        .site
        .write("policies/b.cedar", "forbid (principal == User::\"acme:alice\", action, resource);");
    assert!(alices.is_closed_by_the_gateway().await);
    a_while().await;
    assert!(bobs.echoes().await && nobodys.echoes().await);
    world.reconfigure(&settings.replace("anyone", "authenticated")).await;
    assert!(nobodys.is_closed_by_the_gateway().await && bobs.echoes().await);
}

#[tokio::test]
async fn a_withdrawn_key_ends_its_streams_also_those_that_outlast_their_token() {
    let settings = format!(
        "{TENANT}{QUICK_KEYS}clock_skew = 0\n{}{ROUTE}end_streams_at_expiry = false\n",
        echoing().await
    );
    let (stage, kept) = (Stage::new().await, Signer::new("ES256", "kept"));
    stage.provider.publish(&[stage.provider.signer.jwk(), kept.jwk()]);
    let world = stage.start(&settings).await;
    let claims = world.provider.claims(json!({ "exp": now() + 4 }));
    let (token, kept_token) = (world.provider.signer.sign(&claims), kept.sign(&claims));
    let mut withdrawn = Socket::with_token(&world.gateway, "/", &token).await;
    let mut other = Socket::with_token(&world.gateway, "/", &kept_token).await;
    world.comes_to(&token, "token_expired").await;
    world.reconfigure(&format!("{CLIENT}{settings}")).await;
    a_while().await;
    assert!(withdrawn.echoes().await);
    world.provider.publish(&[kept.jwk()]);
    assert!(withdrawn.is_closed_by_the_gateway().await && other.echoes().await);
    world.gateway.revoke_token(&kept_token).await.ok();
    assert!(other.is_closed_by_the_gateway().await);
}

#[tokio::test]
async fn a_stream_follows_introspection() {
    let introspection =
        "introspection = { client_id = \"gate\", client_secret = \"hush\", cache = 1 }";
    let world = World::start(&format!("{TENANT}{introspection}\n{}", echoing().await)).await;
    let server = &world.provider.server;
    for provider_fails in [false, true] {
        server.json("/introspect", json!({ "active": true, "sub": "alice", "aud": "api" }));
        let mut socket =
            Socket::with_token(&world.gateway, "/", &format!("opaque-{provider_fails}")).await;
        let asked = server.calls("/introspect").len();
        eventually("further questions", async || server.calls("/introspect").len() > asked + 1)
            .await;
        assert!(socket.echoes().await);
        if provider_fails {
            server.status("/introspect", 500);
        } else {
            server.json("/introspect", json!({ "active": false }));
        }
        assert!(socket.is_closed_by_the_gateway().await);
    }
}

#[tokio::test]
async fn a_download_ends_with_its_tenant() {
    let (world, listener) = with_socket_backend(UPSTREAM).await;
    let mut client = connect(&world.gateway.url).await;
    let request = format!(
        "GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\r\n",
        world.token(json!({}))
    );
    client.write_all(request.as_bytes()).await.unwrap();
    let mut backend = next_request(&listener).await;
    backend
        .write_all(b"HTTP/1.1 200 OK\r\nContent-Type: application/x-ndjson\r\n\r\n")
        .await
        .unwrap();
    read_until(&mut client, "\r\n\r\n").await;
    world.reconfigure(&TENANT.replace("acme", "renamed")).await;
    assert_eq!(read_to_close(&mut client).await, "");
}

#[tokio::test]
async fn a_stored_login_holds_only_under_the_issuer_and_client_that_made_it() {
    let (mut world, provider) = login_world("").await;
    let elsewhere = Provider::start().await;
    LoginProvider::add_to(&elsewhere);
    let usual = format!("{TENANT}{LOGIN}");
    for changed in [usual.replace("$issuer", &elsewhere.url), usual.replace("web", "other")] {
        world.reconfigure(&usual).await;
        let browser = world.logged_in().await;
        world.reconfigure(&changed).await;
        world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
        world.restart().await;
        world.stops(browser.fetch(&world.url("/")), "token_revoked").await;

        // A logout meanwhile must hold if the settings go back.
        let cookie = format!("Cookie: {}", browser.cookie_header());
        browser.send("POST", &world.url("/_auth/logout")).await.ok();
        world.reconfigure(&usual).await;
        world.stops(world.gateway.raw("GET /", &[&cookie]), "token_revoked").await;
    }
    assert_eq!(
        (
            elsewhere.server.calls("/token").len(),
            elsewhere.server.calls("/revocation").len(),
            provider.counts().0
        ),
        (0, 0, 0)
    );
}

#[tokio::test]
async fn a_login_whose_key_is_withdrawn_goes_on_only_if_the_provider_vouches_for_it_again() {
    let next = Signer::new("ES256", "next");
    for (case, code) in [
        ("new token", ""),
        ("no new token", ""),
        ("refused", "token_revoked"),
        ("no refresh token", "key_unknown"),
    ] {
        let (world, provider) =
            login_world(&format!("{TENANT}{QUICK_KEYS}{LOGIN}{}", echoing().await)).await;
        if case == "no refresh token" {
            provider.script().answer = json!({ "refresh_token": null });
        }
        let browser = world.logged_in().await;
        let mut socket = Socket::with_login(&world.gateway, "/", &browser).await;
        let id_token = (case == "new token")
            .then(|| next.sign(&world.provider.claims(json!({ "aud": "web" }))));
        provider.script().answer = json!({ "id_token": id_token });
        provider.script().refresh_failure =
            (case == "refused").then(|| (400, json!({ "error": "invalid_grant" })));
        world.provider.publish(&[next.jwk()]);
        if code.is_empty() {
            eventually("the refresh", async || provider.counts().0 > 0).await;
            a_while().await;
            assert_eq!((socket.echoes().await, provider.counts()), (true, (1, 0)), "{case}");
        } else {
            assert!(socket.is_closed_by_the_gateway().await, "{case}");
        }
        assert_eq!(browser.fetch(&world.url("/_auth/me")).await.code(), code, "{case}");
    }
}

#[tokio::test]
async fn a_login_loses_the_roles_that_it_had_for_another_audience() {
    let (world, provider) = login_world("").await;
    provider.script().answer = json!({ "access_token": world.token(json!({ "roles": "admin" })) });
    let browser = world.logged_in().await;
    let roles = async || browser.fetch(&world.url("/_auth/me")).await.ok().json()["roles"].clone();
    assert_eq!(roles().await, json!(["admin"]));
    world.reconfigure(&format!("{}{LOGIN}", TENANT.replace("api", "other"))).await;
    assert_eq!(roles().await, json!([]));
}

#[tokio::test]
async fn a_stream_ends_when_the_proxy_that_vouched_for_its_address_is_no_longer_trusted() {
    let (stage, settings) = (Stage::new().await, echoing().await + BY_POLICY);
    stage.site.write(
        "policies/a.cedar",
        r#"permit (principal, action, resource) when { context.ip.isInRange(ip("10.0.0.0/8")) };"#,
    );
    let world = stage.start(&format!("trusted_proxies = \"127.0.0.1\"\n{settings}")).await;
    let headers = [
        ("authorization", &*format!("Bearer {}", world.token(json!({})))),
        ("x-forwarded-for", "10.1.1.1"),
    ];
    let mut socket = Socket::open(&world.gateway, "/", &headers).await.unwrap();
    world.reconfigure(&settings).await;
    assert!(socket.is_closed_by_the_gateway().await);
}

#[tokio::test]
async fn an_upload_that_outlives_its_opaque_token_cannot_go_on_as_a_stream() {
    let introspection = "introspection = { url = '$issuer/introspect', client_id = 'a', client_secret = 'b', cache = '1s' }";
    let world = World::start(&format!("{TENANT}clock_skew = 0\n{introspection}")).await;
    let expires_at = now() + 4;
    let claims = world.provider.claims(json!({ "exp": expires_at }));
    world.provider.server.on("/introspect", move |_| {
        axum::Json(merged(claims.clone(), json!({ "active": now() < expires_at })))
    });
    world.backend.on("*", |_| {
        let events = futures_util::stream::pending::<Result<String, String>>();
        ([("content-type", "text/event-stream")], axum::body::Body::from_stream(events))
    });
    let mut client = connect(&world.gateway.url).await;
    let start =
        b"POST / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer opaque\r\nContent-Length: 2\r\n\r\na";
    tokio::io::AsyncWriteExt::write_all(&mut client, start).await.unwrap();
    eventually("the expiry", async || now() > expires_at + 2).await;
    tokio::io::AsyncWriteExt::write_all(&mut client, b"b").await.unwrap();
    read_to_close(&mut client).await;
    assert_eq!(world.backend.last().body, "ab");
}
