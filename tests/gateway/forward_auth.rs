//! Behind another proxy. The recipes in deploy/ run with only their ports changed.

use std::process::Stdio;

use crate::support::*;

const ROUTES: &str = r#"
[upstreams.orders]
headers = { X-User = "sub" }
[routes.public]
path = "/public/{*rest}"
upstream = "orders"
allow = "anyone"
[routes.orders]
path = "/orders/{*rest}"
methods = ["GET", "POST"]
upstream = "orders"
allow = { scopes = "orders" }
[upstreams.app]
own_authorization = true
[routes.app]
path = "/app/{*rest}"
upstream = "app"
allow = "authenticated"
[routes.registry]
path = "/registry/{*rest}"
allow = "authenticated"
verbatim_path = true
token_from = "basic"
[routes.limited]
path = "/limited"
allow = "anyone"
[rate_limits.door]
per = "ip"
requests = 1
every = "100h"
routes = "limited"
[routes.bare]
path = "/bare"
allow = "authenticated"
"#;

fn settings(proxy: &str, more: &str) -> String {
    format!("{more}\n[forward_auth]\nlisten = \"127.0.0.1:0\"\nproxy = \"{proxy}\"\n{ROUTES}")
}

struct Front(tokio::process::Child);

/// nginx's workers outlive a master that is killed.
impl Drop for Front {
    fn drop(&mut self) {
        self.0.id().inspect(|id| signal(*id, "TERM"));
    }
}

async fn behind(proxy: &str, recipe: &str, arguments: &[&str]) {
    let program = proxy;
    let proxy = proxy.trim_start_matches("debian-");
    let front_url = format!("http://127.0.0.1:{}", free_port());
    let (mut world, provider) = login_world(&settings(
        proxy,
        &format!("public_url = \"{front_url}\"\n{TENANT}{LOGIN}dpop_nonce = true"),
    ))
    .await;
    let mut text = std::fs::read_to_string(repository("deploy").join(recipe)).unwrap();
    let ports = [
        ("8000", &front_url),
        ("8080", &world.gateway.url),
        ("8081", &world.gateway.forward_auth_url),
        ("3000", &world.backend.url),
    ];
    for (usual, _) in ports {
        text = text.replace(usual, &format!("<{usual}>"));
    }
    for (usual, url) in ports {
        text = text.replace(&format!("<{usual}>"), url.rsplit(':').next().unwrap());
    }
    let folder = Site::empty();
    folder.write(recipe, text);
    let mut command = tokio::process::Command::new(program);
    command
        .args(arguments)
        .current_dir(folder.path(""))
        .env("HOME", folder.path(""))
        .env("no_proxy", "*");
    let _front = Front(
        command
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(folder.path("log")).unwrap())
            .spawn()
            .unwrap(),
    );

    let client = client_builder().build().unwrap();
    let ask = |method: &str, path: &str| {
        client.request(method.parse().unwrap(), format!("{front_url}{path}"))
    };
    eventually("the front proxy", async || {
        ask("GET", "/public").send().await.is_ok_and(|reply| reply.status() == 200)
    })
    .await;

    let groups: Vec<_> = (0..200).map(|n| format!("00000000-0000-0000-0000-{n:012}")).collect();
    let token = world.token(json!({ "scope": "orders", "groups": groups }));
    ask("POST", "/orders/a%20b?x=1")
        .bearer_auth(&token)
        .header("x-user", "root")
        .body("an order")
        .reply()
        .await
        .ok();
    let seen = world.backend.last();
    assert_eq!(
        (&*seen.target, &seen.body[..], seen.header("x-user")),
        ("/orders/a%20b?x=1", &b"an order"[..], Some("acme:alice"))
    );
    assert_eq!(
        (&seen.claims()["sub"], &seen.claims()["aud"]),
        (&json!("acme:alice"), &json!("orders"))
    );

    ask("GET", "/public").bearer_auth("forged").header("x-user", "root").reply().await.ok();
    assert_eq!(
        ["authorization", "x-user"].map(|name| world
            .backend
            .last()
            .header(name)
            .unwrap_or_default()
            .to_owned()),
        ["", ""]
    );

    let lies = [
        ("x-original-uri", "/public"),
        ("x-forwarded-uri", "/public"),
        ("x-original-method", "GET"),
        ("x-forwarded-method", "GET"),
    ];
    let lying = |request| {
        lies.iter().fold(request, |request: reqwest::RequestBuilder, (name, value)| {
            request.header(*name, *value)
        })
    };
    let missing = world.stops(lying(ask("GET", "/orders/7")).reply(), "token_missing").await;
    assert_contains(missing.header("www-authenticate"), &["resource_metadata"]);
    world
        .stops(lying(ask("DELETE", "/orders/7")).bearer_auth(&token).reply(), "method_not_allowed")
        .await;
    let unscoped = world
        .stops(ask("GET", "/orders/7").bearer_auth(world.token(json!({}))).reply(), "forbidden")
        .await;
    assert_contains(unscoped.header("www-authenticate"), &["insufficient_scope"]);
    world.stops(ask("GET", "/elsewhere").reply(), "route_unknown").await;
    world
        .stops(
            ask("POST", "/orders/7")
                .bearer_auth(&token)
                .header("x-http-method-override", "DELETE")
                .reply(),
            "method_not_allowed",
        )
        .await;
    ask("GET", "/public").header("x-http-method-override", "DELETE").reply().await.ok();
    world
        .stops(
            ask("GET", "/public").header("x-claimgate-token", "forged").reply(),
            "request_invalid",
        )
        .await;

    let (holder, url) = (Holder::new("ES256"), format!("{front_url}/orders/7"));
    let bound = holder.token(&world, json!({ "scope": "orders" }));
    let wants_nonce =
        world.stops(holder.request("POST", &url, &bound).reply(), "proof_invalid").await;
    assert_contains(&wants_nonce.challenges(), &["DPoP algs=", "use_dpop_nonce"]);
    assert_contains(&missing.challenges(), &["Bearer realm=", "DPoP algs="]);
    let proof =
        holder.proof("POST", &url, &bound, json!({ "nonce": wants_nonce.header("dpop-nonce") }));
    with_proof("POST", &url, &bound, &proof).reply().await.ok();
    assert_eq!(world.backend.last().claims()["sub"], "acme:alice");
    world.stops(with_proof("POST", &url, &bound, &proof).reply(), "proof_invalid").await;

    ask("GET", "/limited").reply().await.ok();
    let limited = world.stops(ask("GET", "/limited").reply(), "rate_limited").await;
    assert_eq!(
        limited.header("ratelimit"),
        format!("\"door\";r=0;t={}", limited.header("retry-after"))
    );

    let unasked = world.backend.seen().len();
    let challenge = ask("GET", "/registry/a").reply().await;
    assert_contains(challenge.header("www-authenticate"), &["Basic"]);
    assert_eq!(world.backend.seen().len(), unasked);
    ask("GET", "/registry/@acme%2Fui").basic_auth("me", Some(&token)).reply().await.ok();
    let seen = world.backend.last();
    assert_eq!(
        (&*seen.target, &seen.claims()["aud"]),
        ("/registry/@acme%2Fui", &json!("registry"))
    );

    let before = world.backend.seen().len();
    for path in [
        "/public/../orders/7",
        "/public/%2e%2e/orders/7",
        "/orders/7/../../public",
        "/public/..%2forders/7",
        "/public/..;/orders/7",
    ] {
        let request =
            format!("GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n");
        Reply::parse(&raw_exchange(&front_url, request.as_bytes()).await);
    }
    // A front proxy may tidy a path itself, and then asks about and forwards the tidy one.
    assert!(world.backend.seen()[before..].iter().all(|seen| seen.target == "/public"));

    provider.script().answer = json!({ "scope": "orders" });
    let (browser, page) = (Browser::new(), format!("{front_url}/orders/7?a=b&c=d"));
    browser.cookies.lock().unwrap().insert("theme".into(), "dark".into());
    assert_eq!(browser.visit(&page).await.0, page);
    assert_eq!(
        (world.backend.last().header("cookie"), &world.backend.last().claims()["sub"]),
        (Some("theme=dark"), &json!("acme:alice"))
    );
    browser.cookies.lock().unwrap().remove("theme");
    browser.request("GET", &format!("{front_url}/app")).bearer_auth("own").reply().await.ok();
    let seen = world.backend.last();
    assert_eq!(seen.header("authorization"), Some("Bearer own"));
    assert_eq!(claims_of(seen.header("x-claimgate-token").unwrap())["aud"], "app");
    browser.send("POST", &page).await.ok();
    assert_eq!(world.backend.last().header("cookie").unwrap_or_default(), "");
    world
        .stops(
            browser.request("POST", &page).header("origin", "https://evil.example").reply(),
            "cross_site_request",
        )
        .await;
    let handshake = browser
        .request("GET", &page)
        .header("origin", "https://evil.example")
        .header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==");
    world.stops(handshake.reply(), "cross_site_request").await;
    let nowhere = browser.step(&format!("{front_url}/nowhere")).await;
    assert_page(&nowhere, 404, &["<b>alice</b>", "Log out", nowhere.header("x-request-id")]);
    assert_contains(nowhere.header("content-security-policy"), &["default-src 'none'"]);
    provider.script().answer = json!({});
    provider.script().id_claims = json!({ "sub": "zoë$uri" });
    let other = Browser::new();
    let (url, denied) = other.visit(&page).await;
    assert_page(&denied, 403, &["<b>zo&#235;$uri</b>", denied.header("x-request-id")]);
    assert_page(&other.step(&link_on(&denied, &url, "Log out")).await, 200, &["<form"]);
    provider.script().answer = json!({ "scope": "orders" });
    other.visit(&link_on(&denied, &url, "Use another account")).await.1.ok();

    browser.send("DELETE", &format!("{front_url}/_auth/grants")).await.ok();
    world.stops(browser.fetch(&page), "token_revoked").await;

    let before = world.backend.seen().len();
    world.gateway.kill().await;
    assert!(
        ask("GET", "/public").reply().await.status >= 500 && world.backend.seen().len() == before
    );
}

#[tokio::test]
#[ignore = "needs nginx, which tests/run installs"]
async fn behind_nginx() {
    behind("nginx", "nginx.conf", &["-e", "stderr", "-p", ".", "-c", "nginx.conf"]).await;
}

#[tokio::test]
#[ignore = "needs Traefik, which tests/run installs"]
async fn behind_traefik() {
    behind("traefik", "traefik.yaml", &["--configFile", "traefik.yaml"]).await;
}

#[tokio::test]
#[ignore = "needs Caddy, which tests/run installs"]
async fn behind_caddy() {
    behind("caddy", "Caddyfile", &["run", "--config", "Caddyfile"]).await;
}

#[tokio::test]
#[ignore = "needs Debian's Caddy, which tests/run installs"]
async fn behind_debians_older_caddy() {
    behind("debian-caddy", "Caddyfile", &["run", "--config", "Caddyfile"]).await;
}

#[tokio::test]
#[ignore = "needs Envoy, which tests/run installs"]
async fn behind_envoy() {
    behind(
        "envoy",
        "envoy.yaml",
        &["-c", "envoy.yaml", "--concurrency", "1", "--disable-hot-restart"],
    )
    .await;
}

async fn question(world: &World, headers: &[(&str, &str)]) -> Reply {
    let request = client_builder().build().unwrap().get(&world.gateway.forward_auth_url);
    headers
        .iter()
        .fold(request, |request, (name, value)| request.header(*name, *value))
        .reply()
        .await
}

#[tokio::test]
async fn only_the_configured_proxys_headers_count() {
    let world = World::start(&settings("traefik", "")).await;
    let own =
        [("x-forwarded-method", "GET"), ("x-forwarded-host", "a"), ("x-forwarded-uri", "/public")];
    let anonymous = question(&world, &own).await.ok();
    assert!(
        ["authorization", "cookie", "x-user"]
            .iter()
            .all(|name| anonymous.headers[*name].is_empty())
    );
    for headers in [
        &[][..],
        &own[..2],
        &own[1..],
        &[("x-original-method", "GET"), ("x-original-uri", "/public")],
        &[&own[..], &own[2..]].concat(),
    ] {
        question(&world, headers).await.refused("request_invalid");
    }
    question(&world, &[&own[..], &[("x_user", "root")]].concat()).await.refused("request_invalid");
    for path in ["//public", "/public/./a", "/%70ublic", "/orders/../public"] {
        question(&world, &[own[0], own[1], ("x-forwarded-uri", path)])
            .await
            .refused("path_ambiguous");
    }

    let authorization = format!("Bearer {}", world.token(json!({})));
    let allowed = question(
        &world,
        &[own[0], own[1], ("x-forwarded-uri", "/bare"), ("authorization", &authorization)],
    )
    .await
    .ok();
    assert_eq!(claims_of(allowed.header("authorization"))["aud"], "bare");
    world.refuses_at("/bare", &authorization[7..], "route_unknown").await;
}

#[tokio::test]
async fn nginx_is_told_only_what_it_understands() {
    let world = World::start(&settings("nginx", "")).await;
    for (path, status, real_status) in
        [("/orders", 401, "401"), ("/elsewhere", 403, "404"), ("//orders", 403, "400")]
    {
        let reply =
            question(&world, &[("x-original-method", "GET"), ("x-original-uri", path)]).await;
        assert_eq!((reply.status, reply.header("x-claimgate-status")), (status, real_status));
    }
    assert_eq!(question(&world, &[]).await.status, 403);
}

#[tokio::test]
async fn a_grpc_refusal_is_never_a_200_to_the_front_proxy() {
    let world = World::start(&settings("envoy", "")).await;
    let client = client_builder().http2_prior_knowledge().build().unwrap();
    let request = client
        .post(format!("{}/orders/7", world.gateway.forward_auth_url))
        .header("content-type", "application/grpc");
    request.reply().await.refused("token_missing");
}

#[tokio::test]
async fn a_revocation_while_the_backends_credential_is_made_refuses_the_request() {
    let (stage, (release, released)) = (Stage::new().await, tokio::sync::watch::channel(false));
    stage.provider.server.on_async("/token", move |_| {
        let mut released = released.clone();
        async move {
            released.wait_for(|released| *released).await.unwrap();
            axum::Json(json!({ "access_token": "own", "expires_in": 60 }))
        }
    });
    let own = r#"{ token_url = "$issuer/token", client_id = "gate", client_secret = "hush" }"#;
    let world = stage
        .start(&format!(
            "{UPSTREAM}credential = \"client_credentials\"\nclient_credentials = {own}\n[forward_auth]\nlisten = \"127.0.0.1:0\"\nproxy = \"nginx\""
        ))
        .await;
    let token = world.token(json!({}));
    let authorization = format!("Bearer {token}");
    let asked =
        [("x-original-method", "GET"), ("x-original-uri", "/"), ("authorization", &authorization)];
    let proxied = async {
        world.refuses(&token, "token_revoked").await;
        release.send_replace(true);
    };
    let revoke = async {
        let admitted = async |result| {
            world
                .gateway
                .metric(&format!("claimgate_token_cache_total{{result=\"{result}\"}}"))
                .await
        };
        eventually("both wait", async || {
            admitted("hit").await + admitted("miss").await == 2.0
                && !world.provider.server.calls("/token").is_empty()
        })
        .await;
        world.gateway.revoke_user("acme", "alice").await.ok();
    };
    let (answer, ..) = tokio::join!(question(&world, &asked), proxied, revoke);
    assert_eq!(answer.status, 401);
    assert_contains(answer.header("x-claimgate-problem"), &["token_revoked"]);
}

#[tokio::test]
async fn a_routes_audience_resource_and_wildcard_host_count_behind_a_proxy() {
    let tenant = TENANT.replace("\"api\"", "[\"api\", \"tools\"]");
    let route = "[routes.mcp]\npath = '/mcp'\nhost = '*.example.com'\naudience = 'tools'\nresource = 'https://a.example.com/tools'\nallow = { scopes = 'tools' }\n";
    let world = World::start(&format!("{}{tenant}{route}", settings("traefik", ""))).await;
    let ask = async |host, audience| {
        let bearer =
            format!("Bearer {}", world.token(json!({ "aud": audience, "scope": "tools" })));
        let headers = [
            ("x-forwarded-method", "POST"),
            ("x-forwarded-host", host),
            ("x-forwarded-uri", "/mcp"),
            ("authorization", &bearer),
        ];
        question(&world, &headers).await
    };
    ask("a.example.com", "tools").await.ok();
    ask("example.com", "tools").await.refused("route_unknown");
    let refused = ask("a.example.com", "api").await.refused("audience_mismatch");
    let metadata = "https://a.example.com/.well-known/oauth-protected-resource/tools";
    assert_contains(refused.header("www-authenticate"), &["scope=\"tools\"", metadata]);
}
