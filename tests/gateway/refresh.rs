//! Keeping a browser login's tokens fresh.

use futures_util::future::join_all;
use http::StatusCode;

use crate::support::*;

/// The life of a refreshed token that must still be good once it is stored, on a slow disk too.
const BRIEF: i64 = 6;

/// A login whose first token lives this long, and whose next ones live ten minutes.
async fn short_lived(settings: &str, seconds: i64) -> (World, LoginProvider, Browser) {
    let (world, provider) = login_world(settings).await;
    provider.script().expires_in = seconds;
    let browser = world.logged_in().await;
    provider.script().expires_in = 600;
    (world, provider, browser)
}

async fn wait(seconds: i64) {
    let end = now() + seconds;
    eventually("the time to pass", async || now() >= end).await;
}

#[tokio::test]
async fn from_half_its_life_a_token_is_refreshed_without_a_wait_and_roles_follow() {
    let (world, provider, browser) = short_lived("", 12).await;
    let (cookies, logged_in_at, page) = (browser.cookie_header(), now(), world.url("/"));
    provider.script().id_claims = json!({ "roles": ["promoted"] });

    let held = provider.gate.write().await;
    eventually("the refresh", async || {
        browser.step(&page).await.ok().status == 200 && provider.counts().0 == 1
    })
    .await;
    assert!(now() >= logged_in_at + 5);
    browser.step(&page).await.ok();
    assert_eq!(world.backend.last().claims()["roles"], json!([]));
    drop(held);
    eventually("the new role", async || {
        browser.step(&page).await.ok().status == 200
            && world.backend.last().claims()["roles"] == json!(["promoted"])
    })
    .await;
    assert_eq!((provider.counts(), browser.cookie_header()), ((1, 0), cookies));
    assert_eq!(world.gateway.metric("claimgate_login_refreshes_total{result=\"ok\"}").await, 1.0);
}

#[tokio::test]
async fn a_slow_provider_and_a_client_that_hangs_up_cause_one_refresh_between_processes() {
    let (world, provider, browser) = short_lived("", 2).await;
    let other = world.site.serve().await;
    wait(2).await;
    let held = provider.gate.write().await;
    tokio::select! {
        reply = browser.request("GET", &world.url("/")).reply() => panic!("{reply:?}"),
        () = eventually("the refresh", async || provider.counts().0 == 1) => {}
    }
    let urls = [world.url("/"), format!("{}/", other.url)];
    let slow = async {
        // Longer than the gateway waits for a provider's other answers.
        wait(7).await;
        drop(held);
    };
    let (replies, ()) = tokio::join!(join_all((0..20).map(|n| browser.fetch(&urls[n % 2]))), slow);
    assert!(replies.iter().all(|reply| reply.status == 200), "{replies:?}");
    assert_eq!(provider.counts(), (1, 0));
}

#[tokio::test]
async fn a_refresh_does_not_bring_back_a_revoked_login() {
    let (mut world, provider, browser) = short_lived("", 2).await;
    wait(2).await;
    let held = provider.gate.write().await;
    let revoke = async {
        eventually("the refresh", async || provider.counts().0 == 1).await;
        world.gateway.revoke_user("acme", "alice").await.ok();
        drop(held);
    };
    let page = world.url("/");
    tokio::join!(world.stops(browser.fetch(&page), "token_revoked"), revoke);
    assert_eq!(
        (
            world.site.count_rows("records WHERE kind = 'grant'"),
            world.provider.server.calls("/revocation").len()
        ),
        (0, 1)
    );
    world.restart().await;
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
}

#[tokio::test]
async fn old_tokens_are_kept_when_no_new_ones_come() {
    let (world, provider) = login_world("").await;
    provider.script().expires_in = 2;
    provider.script().id_claims = json!({ "roles": ["reader"] });
    let browser = world.logged_in().await;
    provider.script().answer = json!({ "refresh_token": null, "id_token": null, "expires_in": BRIEF.to_string(), "token_type": "" });
    eventually("three refreshes", async || {
        browser.fetch(&world.url("/")).await.ok().status == 200 && provider.counts().0 >= 3
    })
    .await;
    assert_eq!(
        (provider.counts().1, &world.backend.last().claims()["roles"]),
        (0, &json!(["reader"]))
    );
}

#[tokio::test]
async fn a_failing_provider_keeps_the_login_and_invalid_grant_ends_it() {
    for refusal_status in [400, 200] {
        let (world, provider, browser) = short_lived("", 2).await;
        let page = world.url("/");
        provider.script().refresh_failure = Some((503, json!({ "error": "invalid_grant" })));
        wait(2).await;
        assert_page(&browser.step(&page).await, 503, &["provider_unavailable"]);
        provider.script().refresh_failure = Some((401, json!({ "error": "invalid_client" })));
        eventually("a second try", async || {
            world.stops(browser.fetch(&page), "provider_unavailable").await.status == 503
                && provider.counts().0 == 2
        })
        .await;

        provider.script().expires_in = BRIEF;
        provider.script().refresh_failure = None;
        eventually("recovery", async || browser.fetch(&page).await.status == 200).await;
        provider.script().refresh_failure =
            Some((refusal_status, json!({ "error": "invalid_grant" })));
        wait(BRIEF).await;
        world.stops(browser.fetch(&page), "token_revoked").await;
        world.gateway.logged(&["audit", "refused the refresh token"]).await;
        assert_eq!(provider.counts().1, 0);
    }
}

#[tokio::test]
async fn the_new_refresh_token_is_kept_even_if_the_rest_of_the_refresh_fails() {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    stage.provider.server.json("/userinfo", json!({ "sub": "alice" }));
    let world =
        stage.start(&format!("{TENANT}{}", LOGIN.replace(" }", ", userinfo = true }"))).await;
    provider.script().expires_in = 2;
    let (browser, page) = (world.logged_in().await, world.url("/"));
    world.provider.server.status("/userinfo", 500);
    wait(2).await;
    world.stops(browser.fetch(&page), "provider_unavailable").await;
    world.provider.server.json("/userinfo", json!({ "sub": "alice" }));
    eventually("recovery", async || browser.fetch(&page).await.status == 200).await;
    assert_eq!(provider.counts().1, 0);
}

#[tokio::test]
async fn a_refresh_for_another_user_ends_the_login() {
    let (world, provider, browser) = short_lived("", 2).await;
    provider.script().id_claims = json!({ "sub": "mallory" });
    wait(2).await;
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
}

#[tokio::test]
async fn a_shutdown_waits_for_a_refresh() {
    let (mut world, provider, browser) = short_lived("", 8).await;
    let held = provider.gate.write().await;
    eventually("the refresh", async || {
        browser.fetch(&world.url("/")).await.ok().status == 200 && provider.counts().0 == 1
    })
    .await;
    world.gateway.signal("TERM");
    wait(2).await;
    drop(held);
    assert!(world.gateway.process.wait().await.unwrap().success());
    world.gateway = world.site.serve().await;
    assert!(
        browser.fetch(&world.url("/_auth/me")).await.ok().json()["expires_at"].as_i64().unwrap()
            > now() + 500
    );
}

#[tokio::test]
async fn a_backends_401_causes_one_refresh_and_one_retry() {
    let (world, provider, browser) =
        short_lived(&format!("{UPSTREAM}credential = \"original\""), 600).await;
    let post = async |body: String| {
        browser
            .request("POST", &world.url("/"))
            .header("sec-fetch-site", "same-origin")
            .body(body)
            .reply()
            .await
    };
    post(String::new()).await.ok();
    let first = world.backend.last().token();
    world.backend.on("*", move |seen| {
        if seen.token() == first { Err(StatusCode::UNAUTHORIZED) } else { Ok(seen.body) }
    });
    assert_eq!(post("an order".into()).await.ok().text, "an order");
    assert_eq!((provider.counts(), world.backend.seen().len()), ((1, 0), 3));

    world.backend.status("*", 401);
    for _ in 0..5 {
        assert_eq!(post(String::new()).await.status, 401);
    }
    assert_eq!((provider.counts(), world.backend.seen().len()), ((1, 0), 8));

    // A body that is too large to hold is not sent again, but the next request has the new token.
    let second = world.logged_in().await;
    let large = second
        .request("POST", &world.url("/"))
        .header("sec-fetch-site", "same-origin")
        .body(vec![0; 100_000]);
    assert_eq!(
        (large.reply().await.status, provider.counts(), world.backend.seen().len()),
        (401, (2, 0), 9)
    );
}

#[tokio::test]
async fn an_open_websocket_keeps_its_login_refreshed_and_closes_when_it_ends() {
    let settings = format!(
        "{}{}",
        UPSTREAM.replace("$backend", &echo_server().await),
        ROUTE.replace("\"authenticated\"", "{ roles = \"reader\" }")
    );
    for end in ["logout", "invalid_grant", "role removed", "route changed"] {
        let (world, provider) = login_world(&settings).await;
        provider.script().expires_in = BRIEF;
        provider.script().id_claims = json!({ "roles": ["reader"] });
        let browser = world.logged_in().await;
        let mut socket = Socket::open(
            &world.gateway,
            "/",
            &[("cookie", &browser.cookie_header()), ("origin", &world.gateway.url)],
        )
        .await
        .unwrap();
        for count in 1..=if end == "logout" { 5 } else { 1 } {
            eventually("a refresh", async || provider.counts().0 >= count).await;
        }
        assert!(socket.echoes().await);
        match end {
            "logout" => drop(browser.send("POST", &world.url("/_auth/logout")).await.ok()),
            "invalid_grant" => {
                provider.script().refresh_failure = Some((400, json!({ "error": "invalid_grant" })))
            }
            "role removed" => provider.script().id_claims = json!({}),
            _ => {
                world.configure(&format!("{}{TENANT}{LOGIN}", settings.replace("reader", "admin")))
            }
        }
        assert!(socket.is_closed_by_the_gateway().await, "{end}");
    }
}

#[tokio::test]
async fn a_role_that_the_new_access_token_lacks_is_gone_though_the_old_id_token_has_it() {
    let (world, provider) = login_world("").await;
    provider.script().id_claims = json!({ "roles": ["admin"] });
    provider.script().answer =
        json!({ "expires_in": 2, "access_token": world.token(json!({ "roles": ["admin"] })) });
    let browser = world.logged_in().await;
    provider.script().answer = json!({ "id_token": null, "access_token": world.token(json!({})) });
    wait(2).await;
    assert_eq!(browser.fetch(&world.url("/_auth/me")).await.ok().json()["roles"], json!([]));
}

#[tokio::test]
async fn an_id_token_under_a_key_that_is_not_known_yet_does_not_end_the_login() {
    let (world, provider, browser) = short_lived("", 2).await;
    let (next_key, page) = (Signer::new("ES256", "next"), world.url("/"));
    provider.script().answer =
        json!({ "id_token": next_key.sign(&world.provider.claims(json!({ "aud": "web" }))) });
    wait(2).await;
    world.stops(browser.fetch(&page), "provider_unavailable").await;
    world.provider.publish(&[next_key.jwk()]);
    eventually("recovery", async || browser.fetch(&page).await.status == 200).await;
    assert_eq!(provider.counts().1, 0);
}
