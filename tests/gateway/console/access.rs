//! Who gets into the console, and what a stranger's page or text can do there.

use crate::support::*;

const PAGES: [&str; 6] =
    ["", "/tenants", "/routes", "/refusals", "/explain", "/users?tenant=acme&user=alice"];
const REVOKE_ALICE: [(&str, &str); 4] =
    [("tenant", "acme"), ("user", "alice"), ("reason", "left"), ("confirmed", "yes")];

async fn sign_in(gateway: &Gateway, token: &str, next: &str) -> Reply {
    gateway
        .admin("POST", "/console/sign-in")
        .form(&[("token", token), ("next", next)])
        .reply()
        .await
}

async fn cookie(gateway: &Gateway) -> String {
    sign_in(gateway, ADMIN_TOKEN, "")
        .await
        .header("set-cookie")
        .split(';')
        .next()
        .unwrap()
        .to_owned()
}

async fn status_with(gateway: &Gateway, cookie: &str) -> u16 {
    gateway.admin("GET", "/console").header("cookie", cookie).reply().await.status
}

#[tokio::test]
async fn the_console_does_not_exist_without_an_admin_token_and_shows_nothing_without_it() {
    let world = World::start("").await;
    for page in PAGES.into_iter().chain(["/nowhere", "?invitation=", "?invitation=x"]) {
        let request = || world.gateway.admin("GET", &format!("/console{page}"));
        let as_cookie = format!(
            "claimgate_.console_{}={ADMIN_TOKEN}",
            world.gateway.admin_url.rsplit(':').next().unwrap()
        );
        for request in [request(), request().header("cookie", as_cookie)] {
            let reply = request.reply().await;
            assert_eq!(reply.status, 401, "{page}");
            assert_eq!(
                text_of(&reply.text),
                "Sign in · Claimgate Claimgate Admin token Sign in It is admin.token in the settings."
            );
        }
    }
    let as_user = world.gateway.admin("GET", "/console").bearer_auth(world.token(json!({})));
    assert_eq!(as_user.reply().await.status, 401);
    world
        .gateway
        .request("GET", "/console")
        .bearer_auth(ADMIN_TOKEN)
        .reply()
        .await
        .refused("token_malformed");

    world.reconfigure("[admin]\nlisten = '127.0.0.1:0'\n").await;
    for (method, page) in [("GET", ""), ("GET", "/style.css"), ("POST", "/sign-in"), ("PUT", "")] {
        let request = world.gateway.admin(method, &format!("/console{page}"));
        request.bearer_auth(ADMIN_TOKEN).reply().await.refused("route_unknown");
    }
}

#[tokio::test]
async fn the_consoles_cookie_is_not_the_token_reaches_no_backend_and_ends() {
    let settings = format!(
        "workers = 3\nforward_auth = {{ listen = '127.0.0.1:0', proxy = 'nginx' }}\n{PUBLIC}"
    );
    let world = World::start(&settings).await;
    let signed_in = sign_in(&world.gateway, ADMIN_TOKEN, "/console/refusals?id=x").await;
    assert_eq!((signed_in.status, signed_in.header("location")), (303, "/console/refusals?id=x"));
    assert_contains(
        signed_in.header("set-cookie"),
        &["HttpOnly", "SameSite=Strict", "Path=/console"],
    );
    assert!(!signed_in.header("set-cookie").contains(ADMIN_TOKEN));
    world.gateway.logged(&["audit", "console (127.0.0.1)", "signed in"]).await;
    for elsewhere in
        ["//evil.example/console", "https://evil.example", "/console/../x", "/console?\r\nx: y"]
    {
        assert_eq!(
            sign_in(&world.gateway, ADMIN_TOKEN, elsewhere).await.header("location"),
            "/console"
        );
    }

    let (first, second) = (cookie(&world.gateway).await, cookie(&world.gateway).await);
    let sent = format!("{first}; theme=dark");
    world.gateway.request("GET", "/console").header("cookie", &sent).reply().await.ok();
    assert_eq!(world.backend.last().header("cookie"), Some("theme=dark"));
    let asked = client_builder().build().unwrap().get(&world.gateway.forward_auth_url);
    let asked = asked.header("x-original-method", "GET").header("x-original-uri", "/console");
    assert_eq!(asked.header("cookie", &sent).reply().await.ok().header("cookie"), "theme=dark");
    let api = world.gateway.admin("DELETE", "/tenants/acme/users/alice/grants");
    api.header("cookie", &first).reply().await.refused("token_missing");

    let sign_out = world.gateway.admin("POST", "/console/sign-out").header("cookie", &first);
    assert_eq!(sign_out.header("origin", &world.gateway.admin_url).reply().await.status, 303);
    world.gateway.reload().await;
    assert_eq!(
        (status_with(&world.gateway, &first).await, status_with(&world.gateway, &second).await),
        (401, 200)
    );
    world
        .reconfigure(&format!(
            "{settings}[admin]\nlisten = '127.0.0.1:0'\ntoken = 'another-token-made-for-tests'\n"
        ))
        .await;
    assert_eq!(status_with(&world.gateway, &second).await, 401);
}

#[tokio::test]
async fn wrong_guesses_at_the_sign_in_form_are_paced() {
    let world = World::start("").await;
    let mut statuses = Vec::new();
    for _ in 0..20 {
        let reply = sign_in(&world.gateway, "a-wrong-guess", "").await;
        assert!(reply.header("set-cookie").is_empty() && !reply.text.contains("a-wrong-guess"));
        statuses.push(reply.status);
    }
    assert!(statuses[0] == 401 && statuses.contains(&429), "{statuses:?}");
    assert_eq!(sign_in(&world.gateway, ADMIN_TOKEN, "").await.status, 303);
}

#[tokio::test]
async fn only_the_consoles_own_pages_can_post_with_its_cookie() {
    let world = World::start("").await;
    let (token, cookie) = (world.token(json!({})), cookie(&world.gateway).await);
    let revoke = || {
        world
            .gateway
            .admin("POST", "/console/users/revoke")
            .header("cookie", &cookie)
            .form(&REVOKE_ALICE)
    };
    for foreign in [
        revoke(),
        revoke().header("origin", "null"),
        revoke().header("origin", "https://evil.example"),
        revoke().header("origin", &world.gateway.url),
        revoke().header("origin", &world.gateway.admin_url).header("sec-fetch-site", "same-site"),
        revoke().bearer_auth(ADMIN_TOKEN).header("origin", "https://evil.example"),
        world
            .gateway
            .admin("POST", "/console/sign-in")
            .header("origin", "https://evil.example")
            .form(&[("token", ADMIN_TOKEN)]),
    ] {
        assert_eq!(foreign.reply().await.status, 403);
    }
    let as_link = world.gateway.admin("GET", "/console/users/revoke").query(&REVOKE_ALICE);
    as_link.header("cookie", &cookie).reply().await.ok();
    world.allows(&token).await;
    revoke().header("origin", &world.gateway.admin_url).reply().await.ok();
    world.refuses(&token, "token_revoked").await;
}

#[tokio::test]
async fn callers_text_stays_text_in_the_console() {
    const MARKUP: &str = "\"'><img/src=x>`<b>`\u{202e}";
    let world = World::start(&ROUTE.replace("\"authenticated\"", "{ roles = 'admin' }")).await;
    let token = world.token(json!({ "sub": MARKUP, "roles": [MARKUP] }));
    let refused = world.refuses(&token, "forbidden").await;
    let one = format!("/refusals?id={}", refused.header("x-request-id"));
    let mut replies = Vec::new();
    for page in PAGES.into_iter().chain([&*one]) {
        replies.push(
            world
                .gateway
                .admin("GET", &format!("/console{page}"))
                .bearer_auth(ADMIN_TOKEN)
                .reply()
                .await,
        );
    }
    let names = ["q", "id", "tenant", "code", "user", "method", "path", "host", "ip"];
    for page in ["tenants", "routes", "refusals", "explain", "users"] {
        let request =
            world.gateway.admin("GET", &format!("/console/{page}")).bearer_auth(ADMIN_TOKEN);
        replies.push(request.query(&names.map(|name| (name, MARKUP))).reply().await);
    }
    replies
        .push(world.gateway.post_to_console("/explain", &[("path", "/"), ("token", &token)]).await);
    replies.push(
        world
            .gateway
            .post_to_console(
                "/users/revoke",
                &[("tenant", "acme"), ("user", MARKUP), ("reason", MARKUP)],
            )
            .await,
    );
    assert!(replies.iter().filter(|reply| reply.text.contains("&lt;img/src=x&gt;")).count() >= 10);
    for reply in replies {
        assert!(!reply.text.contains("<img/"), "{}", reply.text);
        assert!(reply.header("content-security-policy").starts_with("default-src 'none'"));
        assert!(!reply.header("content-security-policy").contains("unsafe"));
        assert_eq!(reply.header("cache-control"), "no-store");
    }
    assert_contains(&world.gateway.console(&one).await, &["\\u{202e}"]);
}
