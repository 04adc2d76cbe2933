//! The overview and the list of tenants.

use super::{POLICY, ROUTES};
use crate::support::*;

#[tokio::test]
async fn the_overview_counts_requests_and_tells_of_the_store_and_the_last_reload() {
    let world = World::start("workers = 2").await;
    world.allows(&world.token(json!({}))).await;
    for _ in 0..3 {
        world.refuses("a.b.c", "token_malformed").await;
    }
    let shows = async |parts: &[&str]| {
        let page = world.gateway.console("").await;
        parts.iter().all(|part| page.contains(part))
    };
    eventually("the counts", async || {
        shows(&["Allowed 1 401 no valid credential 3 403 forbidden 0"]).await
    })
    .await;
    assert!(
        shows(&["This replica only", "Store Current", "claimgate.db", "none since the start"])
            .await
    );

    world.configure("workerz = 2");
    eventually("the fault", async || shows(&["Reload failed", "did you mean workers?"]).await)
        .await;
    world.site.write("policies/orders.cedar", POLICY);
    world.configure(&format!("workers = 3\n{ROUTES}"));
    eventually("the warnings", async || {
        shows(&["Restart needed", "need a restart: workers", "gets round it"]).await
    })
    .await;
    assert!(!shows(&["Reload failed"]).await);
}

#[tokio::test]
#[ignore = "needs Redis, which tests/run installs"]
async fn the_console_says_when_the_store_is_away_and_reports_no_revocation() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&format!("{}max_staleness = '2s'", shared_store(&redis))).await;
    redis.kill();
    eventually("the overview", async || world.gateway.console("").await.contains("Out of reach"))
        .await;
    let user = world.gateway.console("/users?tenant=acme&user=alice").await;
    assert_contains(&user, &["The grants are not known", "later revocations are not known"]);
    let form = [("tenant", "acme"), ("user", "alice"), ("reason", "left"), ("confirmed", "yes")];
    let reply = world.gateway.post_to_console("/users/revoke", &form).await;
    assert_eq!((reply.status, reply.text.contains("Revoked")), (503, false));
}

#[tokio::test]
async fn ten_thousand_tenants_come_a_page_at_a_time_with_failing_keys_first() {
    let stage = Stage::new().await;
    stage.site.write("jwks.json", json!({ "keys": [stage.provider.signer.jwk()] }).to_string());
    stage.backend.status("/keys", 500);
    let values: Vec<_> = (0..10_000).map(|number| format!("c{number}")).collect();
    let settings = format!(
        "{TENANT}[tenants.many]\nissuer = 'https://sso.example/{{tenant}}'\naudience = 'api'\njwks_file = 'jwks.json'\nallowed = {values:?}\n\
         [tenants.zeta]\nissuer = 'https://zeta.example'\naudience = 'api'\njwks_url = '$backend/keys?key=hidden'\n"
    );
    let world = stage.start(&settings).await;
    eventually("the fetches", async || {
        !world.gateway.console("/tenants").await.contains("Not fetched")
    })
    .await;
    let first = world.gateway.console("/tenants").await;
    let kid = &world.provider.signer.kid;
    assert_in_order(
        &first,
        &[
            "zeta",
            "No usable key",
            "Failed",
            "500",
            "acme",
            &world.provider.url,
            "Loaded",
            kid,
            "ago",
            "many.c0",
            "1–50 of 10,002",
        ],
    );
    assert!(!first.contains("hidden"));
    assert_contains(
        &world.gateway.console("/tenants?page=999").await,
        &["many.c9999", "10,001–10,002"],
    );
    let found = world.gateway.console("/tenants?q=SSO.example/c4711/").await;
    assert!(found.contains("many.c4711") && !found.contains("acme"));
    assert_contains(&world.gateway.console("").await, &["Need a look", "In trouble 1"]);
}
