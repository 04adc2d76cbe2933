//! This build beside the last release, as during an upgrade. tests/upgrade builds that and runs these.

use crate::support::*;

async fn release(site: &Site) -> Gateway {
    let program = std::env::var("CLAIMGATE_RELEASE").unwrap();
    Gateway::start(site.command_of(&program, &["serve"])).await
}

/// Each revokes, logs in, refreshes and exchanges, and the other honours it.
async fn work_side_by_side(store: &str) {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    stage.configure(&format!("{store}{TENANT}{LOGIN}{CLIENT}"));
    let Stage { provider: issuer, backend, site } = stage;
    let mut world = World { gateway: release(&site).await, provider: issuer, backend, site };
    let mut other = world.site.serve().await;
    for round in ["old", "new"] {
        let user =
            |way: &str| json!({ "sub": format!("{round}-{way}"), "sid": format!("{round}-{way}") });
        let tokens =
            ["logout", "endpoint", "admin", "sub", "sid"].map(|way| world.token(user(way)));
        let exchanged = world.gateway.exchanged("billing", &tokens[2]).await;
        assert!(other.is_active(&exchanged).await);
        world.gateway.call("POST", "/_auth/logout", &tokens[0]).await.ok();
        world.gateway.revoke_token(&tokens[1]).await.ok();
        world.gateway.revoke_user("acme", &format!("{round}-admin")).await.ok();
        back_channel(&world, &world.logout_token(merged(user("sub"), json!({ "sid": null }))))
            .await
            .ok();
        back_channel(&world, &world.logout_token(user("sid"))).await.ok();
        for token in &tokens {
            other.comes_to(token, "token_revoked").await;
        }
        assert!(!other.is_active(&exchanged).await);

        provider.script().expires_in = 2;
        let (browser, refreshes) = (world.logged_in().await, provider.counts().0);
        for (number, gateway) in [&other, &world.gateway, &other].into_iter().enumerate() {
            eventually("a refresh", async || {
                browser.fetch(&format!("{}/", gateway.url)).await.ok();
                provider.counts().0 > refreshes + number
            })
            .await;
        }
        let cookie = format!("Cookie: {}", browser.cookie_header());
        browser.send("POST", &format!("{}/_auth/logout", other.url)).await.ok();
        eventually("the end", async || {
            world.gateway.raw("GET /", &[&cookie]).await.code() == "token_revoked"
        })
        .await;
        std::mem::swap(&mut world.gateway, &mut other);
    }
    assert_eq!(provider.counts().1, 0);

    // What the release leaves at a kill opens whole, also under another `claims.token_id`.
    provider.script().expires_in = 600;
    other.kill().await;
    let (browser, token) = (world.logged_in().await, world.token(json!({ "uti": "1" })));
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
    world.configure(&format!("{store}{TENANT}claims.token_id = \"uti\"\n{LOGIN}"));
    world.restart().await;
    world.refuses(&token, "token_revoked").await;
    browser.fetch(&world.url("/")).await.ok();
}

#[tokio::test]
#[ignore = "needs the last release, which tests/upgrade builds"]
async fn old_and_new_replicas_work_side_by_side_on_redis() {
    let redis = RedisServer::start("").await;
    work_side_by_side(&shared_store(&redis)).await;
}

#[tokio::test]
#[ignore = "needs the last release, which tests/upgrade builds"]
async fn old_and_new_processes_work_side_by_side_on_sqlite() {
    work_side_by_side("public_url = \"http://gateway.test\"\n").await;
}

#[tokio::test]
#[ignore = "needs the last release, which tests/upgrade builds"]
async fn a_token_stays_revoked_whose_id_the_release_could_not_read() {
    let stage = Stage::new().await;
    stage.configure(&format!("{TENANT}claims.token_id = \"ext.id\""));
    let token = stage.provider.token(json!({ "ext": { "id": "7" }, "sid": null }));
    let mut old = release(&stage.site).await;
    old.call("POST", "/_auth/logout", &token).await.ok();
    old.kill().await;
    stage.site.serve().await.get("/", &token).await.refused("token_revoked");
}
