//! Routes that demand a stronger or more recent login (RFC 9470).

use tokio::io::AsyncWriteExt;

use crate::support::*;

fn guarded(step_up: &str) -> String {
    let route = ROUTE.replace("routes.all", "routes.pay").replace("/{*rest}", "/pay");
    format!("{ROUTE}{route}step_up = {step_up}\n")
}

#[tokio::test]
async fn each_key_must_hold_by_any_one_value() {
    let world = World::start(&guarded(
        "{ acr = [\"gold\", \"silver\"], amr = [\"hwk\", \"otp\"], max_age = \"5m\" }",
    ))
    .await;
    let good = json!({ "acr": "silver", "amr": ["pwd", "otp"], "auth_time": now() - 60 });
    for changes in [
        json!({}),
        json!({ "acr": null, "acrs": ["c1", "gold"] }),
        json!({ "amr": [{ "method": "otp" }] }),
        json!({ "auth_time": now().to_string() }),
        json!({ "auth_time": now(), "iat": now() - 400 }),
    ] {
        world.allows_at("/pay", &world.token(merged(good.clone(), changes))).await;
    }
    for changes in [
        json!({ "acr": "bronze" }),
        json!({ "acr": null }),
        json!({ "amr": "pwd" }),
        json!({ "auth_time": now() - 400 }),
        json!({ "auth_time": null }),
        json!({ "auth_time": "yesterday" }),
        json!({ "auth_time": now() + 7200 }),
    ] {
        let token = world.token(merged(good.clone(), changes));
        world.allows(&token).await;
        let refused = world.refuses_at("/pay", &token, "authentication_insufficient").await;
        assert_contains(
            refused.header("www-authenticate"),
            &[
                "error=\"insufficient_user_authentication\"",
                "acr_values=\"gold silver\"",
                "max_age=\"300\"",
            ],
        );
        assert_contains(
            &world.explain("/pay", &token).await,
            &["FAIL", "authentication_insufficient"],
        );
    }
}

#[tokio::test]
async fn the_age_is_never_remembered_and_ends_a_stream() {
    let (world, backend) =
        with_socket_backend(&format!("{UPSTREAM}{ROUTE}step_up.max_age = 5")).await;
    let token = world.token(json!({ "auth_time": now() }));
    let mut client = connect(&world.gateway.url).await;
    client
        .write_all(
            format!("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n")
                .as_bytes(),
        )
        .await
        .unwrap();
    let mut events = next_request(&backend).await;
    events
        .write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: a\n\n")
        .await
        .unwrap();
    assert_contains(&read_to_close(&mut client).await, &["data: a"]);
    world.gateway.logged(&["cut an open request", "authentication_insufficient"]).await;
    world.gateway.get("/", &token).await.refused("authentication_insufficient");
}

#[tokio::test]
async fn a_browser_is_sent_to_log_in_again_once_and_then_gets_a_page() {
    let login = with_login("client_auth = \"none\"\npass_params = [\"acr_values\", \"max_age\"]");
    let (world, provider) =
        login_world(&format!("{login}{}", guarded("{ acr = \"mfa\", max_age = \"5m\" }"))).await;
    let (browser, url) = (world.logged_in().await, world.url("/pay?sum=7"));
    world.stops(browser.fetch(&url), "authentication_insufficient").await;

    let (at, page) = browser.visit(&url).await;
    assert_eq!((page.status, world.provider.server.calls("/authorization").len()), (401, 2));
    assert_contains(&page.text, &["needs a stronger login", "<b>alice</b>", "Log out"]);
    assert!(!page.text.contains("mfa"));
    let asked = world.provider.last_asked();
    assert_eq!((&*asked["acr_values"], &*asked["max_age"]), ("mfa", "300"));
    browser.fetch(&world.url("/")).await.ok();

    let form = browser
        .request("POST", &url)
        .header("sec-fetch-mode", "navigate")
        .header("sec-fetch-site", "same-origin")
        .reply()
        .await;
    assert_contains(&link_on(&form, &url, "Log in again"), &["step_up=pay"]);

    provider.script().id_claims = json!({ "acr": "mfa", "auth_time": now() });
    let weakened = link_on(&page, &at, "Log in again") + "&acr_values=weak&max_age=9999";
    let (arrived, reply) = browser.visit(&weakened).await;
    assert_eq!(
        (arrived, reply.status, world.provider.last_asked()["acr_values"].as_str()),
        (url, 200, "mfa")
    );
    assert_eq!(world.provider.last_asked()["max_age"], "300");
    world.gateway.logged(&["audit", "stepped up", "acme:alice"]).await;
}

#[tokio::test]
async fn no_other_way_in_escapes_it() {
    let guard = ROUTE.replace("routes.all", "routes.remove")
        + "methods = \"DELETE\"\nstep_up.amr = \"hwk\"\n";
    let world = World::start(&format!("{ROUTE}{guard}")).await;
    let overridden = world
        .gateway
        .request("POST", "/a")
        .bearer_auth(world.token(json!({})))
        .header("x-http-method-override", "DELETE");
    assert_contains(
        &world.stops(overridden.reply(), "authentication_insufficient").await.challenges(),
        &["max_age=\"0\""],
    );

    let cases = "[[case]]\nname = \"weak\"\ntenant = \"acme\"\nclaims = { sub = \"a\" }\nrequest = { method = \"GET\", path = \"/pay\" }\nexpect = \"authentication_insufficient\"\n";
    let fresh = cases
        .replace("\"a\" }", "\"a\", auth_time = \"now\" }")
        .replace("authentication_insufficient", "allow");
    world.site.write("policies/tests/a.toml", cases.to_owned() + &fresh);
    world.configure(&guarded("{ max_age = 60 }"));
    world.site.run(&["policy", "test"]).await.exited(0);

    for demand in ["step_up.acr = \"mfa\"", "bound_tokens = true"] {
        world.configure(&format!(
            "{ROUTE}{}host = \"pay.example\"\n{demand}",
            ROUTE.replace("routes.all", "routes.pay")
        ));
        assert_contains(&world.site.run(&["check", "--strict"]).await.exited(1).out, &["`all`"]);
    }
}

#[tokio::test]
async fn a_refresh_that_does_not_repeat_the_step_up_keeps_it() {
    let step_up = guarded("{ acr = \"gold\", max_age = \"5m\" }");
    let (world, provider) = login_world(&format!("{TENANT}{LOGIN}{step_up}")).await;
    provider.script().id_claims = json!({ "acr": "gold", "auth_time": now() });
    provider.script().expires_in = 4;
    let browser = world.logged_in().await;
    provider.script().id_claims = json!({ "email": "refreshed@example.com" });
    eventually("the refresh", async || {
        browser.fetch(&world.url("/_auth/me")).await.text.contains("refreshed@example.com")
    })
    .await;
    browser.fetch(&world.url("/pay")).await.ok();
}
