//! `token_from`, `own_authorization`, and a route's `audience` and `resource`.

use axum::extract::FromRequestParts;
use claimgate::backend::{Identity, Verifier};

use crate::support::*;

fn taking(places: &str) -> String {
    format!("log.decisions = \"all\"\n{ROUTE}token_from = [{places}]\n")
}

#[tokio::test]
async fn a_token_in_another_place_needs_token_from_and_reaches_no_backend_or_log() {
    let (world, _provider) = login_world("").await;
    let token = world.token(json!({}));
    let requests = || {
        let get = |target: &str| world.gateway.request("GET", target);
        [
            ("basic", get("/?a=1&b=%2f").basic_auth("git", Some(&token))),
            ("query", get(&format!("/?a=1&access%5Ftoken={token}&b=%2f"))),
            (
                "subprotocol",
                get("/?a=1&b=%2f")
                    .header("sec-websocket-protocol", format!("chat, bearer, {token}")),
            ),
        ]
    };
    for (place, request) in requests() {
        assert_contains(
            &world.stops(request.reply(), "token_missing").await.text,
            &[place, "token_from"],
        );
    }

    world
        .reconfigure(&format!("{}{TENANT}{LOGIN}", taking("'basic', 'query', 'subprotocol'")))
        .await;
    for (place, request) in requests() {
        request
            .header("referer", world.url(&format!("/page?access_token={token}&c")))
            .reply()
            .await
            .ok();
        let seen = world.backend.last();
        assert_eq!((&*seen.target, &seen.claims()["sub"]), ("/?a=1&b=%2f", &json!("acme:alice")));
        assert_eq!(
            seen.header("sec-websocket-protocol"),
            (place == "subprotocol").then_some("chat")
        );
        assert_eq!(seen.header("referer"), Some(&*world.url("/page?c")));
        assert!(!format!("{seen:?}").contains(&token));
    }
    world.allows_at(&format!("/?access_token={token}"), &token).await;
    assert_eq!(world.backend.last().target, "/");
    let twice = world.gateway.request("GET", &format!("/?access_token={token}&access_token=a"));
    world.stops(twice.reply(), "request_invalid").await;

    world.gateway.revoke_user("acme", "alice").await.ok();
    for (_, request) in requests() {
        let refused = world.stops(request.reply(), "token_revoked").await;
        assert_eq!(refused.header("www-authenticate"), "Basic realm=\"claimgate\"");
        assert_contains(&refused.text, &["judged: "]);
    }
    let page = Browser::new().step(&world.url(&format!("/a?b&access_token={token}"))).await;
    assert_eq!(query_of(page.header("location"))["return_to"], "/a?b");
    assert!(!world.gateway.log().contains(token.rsplit('.').next().unwrap()));
}

#[tokio::test]
async fn a_password_that_a_browser_remembers_gets_the_cross_site_checks() {
    let world = World::start(&taking("'basic'")).await;
    let token = world.token(json!({}));
    let ask = |method| world.gateway.request(method, "/").basic_auth("", Some(&token));
    ask("POST").reply().await.ok();
    ask("POST").header("origin", &world.gateway.url).reply().await.ok();
    let evil = "https://evil.example";
    for forged in [
        ask("POST").header("origin", evil),
        ask("POST").header("origin", "null"),
        ask("POST").header("referer", evil),
        ask("POST").header("sec-fetch-site", "cross-site"),
        ask("GET").header("origin", evil).header("sec-websocket-key", "a"),
        ask("GET").header("origin", evil).header("x-http-method", "DELETE"),
    ] {
        world.stops(forged.reply(), "cross_site_request").await;
    }
}

#[tokio::test]
async fn a_socket_closes_when_its_route_no_longer_takes_its_tokens_place() {
    let upstream = UPSTREAM.replace("$backend", &echo_server().await);
    let world = World::start(&(taking("'query'") + &upstream)).await;
    let target = format!("/?access_token={}", world.token(json!({})));
    let mut socket = Socket::open(&world.gateway, &target, &[]).await.unwrap();
    world.reconfigure(&(taking("'query', 'basic'") + &upstream)).await;
    assert!(socket.echoes().await);
    world.reconfigure(&(taking("'basic'") + &upstream)).await;
    assert!(socket.is_closed_by_the_gateway().await);
}

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn chromium_opens_a_websocket_with_its_token_as_a_subprotocol() {
    let upstream = format!("[upstreams.echo]\nurl = \"{}\"\n", echo_server().await);
    let route = "[routes.socket]\npath = '/socket'\nupstream = 'echo'\nallow = 'authenticated'\ntoken_from = 'subprotocol'\n";
    let world = World::start(&format!("{UPSTREAM}{upstream}{route}{PUBLIC}")).await;
    let seen = node(
        "socket.mjs",
        json!({ "gateway": world.gateway.url, "token": world.token(json!({})) }),
    )
    .await;
    assert_eq!(seen, json!({ "withToken": ["bearer", "hello"], "withBadToken": "refused" }));
}

#[tokio::test]
async fn an_applications_own_authorization_passes_beside_the_gateways_token() {
    let tenant = format!("{TENANT}token_header = \"X-Token\"\n{LOGIN}");
    let (world, _provider) = login_world(&tenant).await;
    let (browser, token) = (world.logged_in().await, world.token(json!({})));
    let with_own = |value| browser.request("GET", &world.url("/")).header("authorization", value);
    let refused = world.stops(with_own("Bearer own").reply(), "token_malformed").await;
    assert_contains(&refused.text, &["`Authorization` header", "own_authorization"]);
    with_own("token own").header("x-claimgate-token", "forged").reply().await.ok();
    assert_eq!(world.backend.last().header("x-claimgate-token"), None);
    world.gateway.logged(&["was dropped", "own_authorization"]).await;

    let public = "[routes.open]\npath = '/open'\nupstream = 'orders'\nallow = 'anyone'\n";
    world
        .reconfigure(&format!("{tenant}{UPSTREAM}own_authorization = true\n{ROUTE}{public}"))
        .await;
    let verifier = Verifier::new(&world.gateway.url, "orders").unwrap();
    let extracted = async |verifier: &Verifier| {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.headers = world.backend.last().headers;
        Option::<Identity>::from_request_parts(&mut head, verifier)
            .await
            .unwrap()
            .map(|caller| caller.subject)
    };
    let by_header = world.gateway.request("GET", "/").header("x-token", &token).bearer_auth("own");
    for (request, own) in [(with_own("token own"), "token own"), (by_header, "Bearer own")] {
        request
            .header("x-claimgate-token", "forged")
            .header("x_claimgate_token", "forged")
            .reply()
            .await
            .ok();
        let seen = world.backend.last();
        assert_eq!(
            (seen.header("authorization"), seen.header("x_claimgate_token")),
            (Some(own), None)
        );
        assert_eq!(extracted(&verifier).await.as_deref(), Some("acme:alice"));
    }
    world.refuses(&token, "token_missing").await;
    assert_contains(&world.explain("/", &token).await, &["Allowed"]);
    let bad = world.gateway.request("GET", "/").header("x-token", "bad");
    assert_contains(
        &world.stops(bad.reply(), "token_malformed").await.text,
        &["the `x-token` header"],
    );

    world
        .gateway
        .request("GET", "/open")
        .bearer_auth("own")
        .header("x-claimgate-token", "forged")
        .reply()
        .await
        .ok();
    assert_eq!(extracted(&verifier.with_own_authorization()).await, None);
}

const RESOURCES: &str = r#"
[tenants.acme]
issuer = "$issuer"
audience = ["api", "http://gateway.test/sse"]
[routes.api]
path = "/{*rest}"
upstream = "orders"
audience = "api"
allow = { scopes = "api" }
[routes.sse]
path = "/sse"
upstream = "orders"
audience = "http://gateway.test/sse"
resource = "http://gateway.test/sse"
allow = { scopes = "read" }
[routes.messages]
path = "/messages"
upstream = "orders"
audience = "http://gateway.test/sse"
resource = "http://gateway.test/sse"
allow = { scopes = "write" }
"#;

#[tokio::test]
async fn a_token_for_one_resource_does_not_open_another_even_once_it_is_cached() {
    let world = World::start(RESOURCES).await;
    let token = |audience| world.token(json!({ "aud": audience, "scope": "api read write" }));
    let (for_api, for_sse) = (token("api"), token("http://gateway.test/sse"));
    for _ in 0..2 {
        world.allows_at("/a", &for_api).await;
        world.allows_at("/messages", &for_sse).await;
        world.refuses_at("/messages", &for_api, "audience_mismatch").await;
        world.refuses_at("/a", &for_sse, "audience_mismatch").await;
    }
    assert_contains(&world.explain("/a", &for_sse).await, &["audience_mismatch"]);
    world.site.write("case.toml", "[[case]]\nname = 'a'\ntenant = 'acme'\nclaims = { sub = 'a', aud = 'api', scope = 'read' }\nrequest = { method = 'GET', path = '/sse' }\nexpect = 'audience_mismatch'");
    world.site.run(&["policy", "test", "case.toml"]).await.exited(0);
}

#[tokio::test]
async fn challenges_and_metadata_name_the_resource_and_its_scopes() {
    let world = World::start(&format!("public_url = \"http://gateway.test\"{RESOURCES}")).await;
    for (path, own_path, scopes) in
        [("/", "", &["api"][..]), ("/messages?id=1", "/sse", &["read", "write"])]
    {
        let metadata = format!("/.well-known/oauth-protected-resource{own_path}");
        let refused =
            world.gateway.raw(&format!("POST {path}"), &[]).await.refused("token_missing");
        let expected = format!(
            "scope=\"{}\", resource_metadata=\"http://gateway.test{metadata}\"",
            scopes.join(" ")
        );
        assert_contains(refused.header("www-authenticate"), &[&expected]);
        let document = world.gateway.raw(&format!("GET {metadata}"), &[]).await.json();
        assert_eq!(
            (&document["resource"], &document["scopes_supported"]),
            (&json!(format!("http://gateway.test{own_path}")), &json!(scopes))
        );
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_with_the_reason() {
    let stage = Stage::new().await;
    let forward_auth = "[forward_auth]\nlisten = '127.0.0.1:0'\nproxy = 'nginx'";
    for (more, reason) in [
        (format!("token_from = 'query'\n{forward_auth}"), "cannot take that token out"),
        (format!("token_from = 'subprotocol'\n{forward_auth}"), "cannot take that token out"),
        (
            format!("token_from = 'basic'\n{UPSTREAM}own_authorization = true"),
            "keeps `Authorization`",
        ),
        ("token_from = 'querry'".into(), "did you mean `query`"),
        ("audience = 'other'".into(), "a route only narrows"),
        ("resource = '/mcp'".into(), "is not a resource's URL"),
    ] {
        stage.configure(&format!("{ROUTE}{more}"));
        assert_contains(&stage.site.run(&["check", "--offline"]).await.exited(2).err, &[reason]);
    }
}

#[tokio::test]
async fn a_preflight_does_not_carry_a_query_token_to_another_routes_backend() {
    let events = "[routes.events]\npath = '/events'\nmethods = 'GET'\nupstream = 'orders'\nallow = 'authenticated'\ntoken_from = 'query'\n";
    let world = World::start(&format!("{events}{PUBLIC}")).await;
    for (sent, forwarded) in [
        ("/events?access_token=a&b", "/events?b"),
        ("/app?access_token=own", "/app?access_token=own"),
    ] {
        world.gateway.request("OPTIONS", sent).reply().await.ok();
        assert_eq!(world.backend.last().target, forwarded);
    }
}

#[tokio::test]
async fn a_password_that_a_browser_could_resend_to_an_application_gets_a_warning() {
    let stage = Stage::new().await;
    for (host, status) in [("a.example", 1), ("b.example", 0)] {
        let app = format!(
            "[upstreams.app]\nurl = 'http://127.0.0.1:1'\nown_authorization = true\n[routes.app]\npath = '/app'\nhost = '{host}'\nupstream = 'app'\nallow = 'authenticated'\n"
        );
        stage.configure(&format!(
            "{ROUTE}host = 'a.example'\ntoken_from = 'basic'\n{UPSTREAM}{app}"
        ));
        let report = stage.site.run(&["check", "--offline", "--strict"]).await.exited(status).out;
        assert_eq!(report.contains("a browser may resend it to `app`"), status == 1);
    }
}
