//! `revoke_by = "auth_time"`: a revocation that a refresh does not undo.

use crate::support::*;

const BY_LOGIN: &str = "revoke_by = \"auth_time\"\nmax_token_lifetime = \"1h\"\n";

#[tokio::test]
async fn later_tokens_from_an_earlier_login_are_refused_until_the_user_logs_in_again() {
    let world = World::start(&format!("{TENANT}{BY_LOGIN}{CLIENT}")).await;
    let logged_in_at = now() - 1000;
    let refreshed = || world.token(json!({ "auth_time": logged_in_at }));
    world.gateway.call("DELETE", "/_auth/grants", &refreshed()).await.ok();
    let revoked_by = now();
    assert_eq!(
        world.site.count_rows(&format!("revocations WHERE keep_until > {}", now() + 365 * 86_400)),
        1
    );
    next_second().await;

    let challenge = world.refuses(&refreshed(), "token_revoked").await.challenges();
    assert_contains(&challenge, &["insufficient_user_authentication"]);
    let max_age: i64 =
        challenge.split("max_age=\"").nth(1).unwrap().split('"').next().unwrap().parse().unwrap();
    assert!(max_age <= now() - revoked_by);
    assert_eq!(world.gateway.exchange("billing", &refreshed(), &[]).await.code(), "token_revoked");
    world.refuses(&world.token(json!({ "auth_time": "unreadable" })), "token_revoked").await;
    world.refuses(&world.token(json!({ "auth_time": now() + 7200 })), "token_revoked").await;
    world.allows(&world.token(json!({ "auth_time": now() }))).await;
    world.allows(&world.token(json!({ "sub": "bob", "auth_time": logged_in_at }))).await;

    let without = world.token(json!({}));
    world.allows(&without).await;
    assert_contains(
        &world.explain("/", &without).await,
        &["no `auth_time`, so it is judged by its `iat`"],
    );
    world.reconfigure("").await;
    world.allows(&refreshed()).await;
}

#[tokio::test]
async fn single_sign_on_neither_undoes_it_nor_causes_a_loop() {
    let (world, provider) = login_world(&format!("{TENANT}{BY_LOGIN}{LOGIN}")).await;
    let (url, trips) = (world.url("/a"), || world.provider.server.calls("/authorization").len());
    provider.script().id_claims = json!({ "auth_time": now() - 1000 });
    let browser = world.logged_in().await;
    world.gateway.revoke_user("acme", "alice").await.ok();

    let (at, page) = browser.visit(&url).await;
    assert_page(&page, 400, &["did not ask you to log in anew"]);
    let asked = world.provider.last_asked();
    assert_eq!((trips(), &*asked["max_age"], &*asked["prompt"]), (3, "0", "login"));

    provider.script().id_claims = json!({ "auth_time": now() });
    assert_eq!(browser.visit(&link_on(&page, &at, "Try again")).await.0, url);

    // A provider that does not say when the user logged in is asked to.
    provider.script().id_claims = json!({});
    world.gateway.revoke_user("acme", "alice").await.ok();
    let before = trips();
    browser.visit(&url).await.1.ok();
    assert!(trips() == before + 2 && world.provider.last_asked().contains_key("max_age"));
}

#[tokio::test]
async fn taking_max_age_out_of_the_url_does_not_undo_it() {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    let url = format!("{}{DISCOVERY}", stage.provider.url);
    let document = Browser::new().fetch(&url).await.json();
    stage
        .provider
        .server
        .json(DISCOVERY, merged(document, json!({ "claims_supported": ["auth_time"] })));
    let world = stage.start(&format!("{TENANT}{BY_LOGIN}{LOGIN}")).await;
    let browser = world.logged_in().await;
    world.gateway.revoke_user("acme", "alice").await.ok();

    // This provider answers as one that never got `max_age`.
    let (at, page) = browser.visit(&world.url("/a")).await;
    assert_page(&page, 400, &["did not ask you to log in anew"]);
    provider.script().id_claims = json!({ "auth_time": now() });
    browser.visit(&link_on(&page, &at, "Try again")).await.1.ok();
}
