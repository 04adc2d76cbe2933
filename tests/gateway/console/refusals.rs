//! The refusals that the console keeps.

use super::with_routes;
use crate::support::*;

#[tokio::test]
async fn a_request_id_leads_to_the_cause_and_a_refusal_is_found_by_its_tenant() {
    let world = with_routes().await;
    let bob = world.token(json!({ "sub": "bob", "roles": ["guest"] }));
    let forbidden = world.refuses_at("/orders/7?secret=hidden", &bob, "forbidden").await;
    let expired = world.token(json!({ "exp": now() - 600, "iat": now() - 900 }));
    for _ in 0..2 {
        world.refuses(&expired, "token_expired").await;
    }
    world.refuses("a.b.c", "token_malformed").await;
    world.gateway.revoke_user("acme", "bob").await.ok();
    world.refuses(&bob, "token_revoked").await;

    let id = forbidden.header("x-request-id");
    let one = world.gateway.console(&format!("/refusals?id=+{id}+(forbidden)")).await;
    assert_contains(
        &one,
        &[
            "403 forbidden No policy permits",
            "What to do",
            "GET 127.0.0.1/orders/7 from",
            "acme:bob",
            "[\"guest\"]",
        ],
    );
    assert!(!one.contains("hidden") && !one.contains(&bob));
    let of_acme = world.gateway.console("/refusals?tenant=acme").await;
    assert_in_order(
        &of_acme,
        &[
            "401 token_revoked acme:bob",
            "401 token_expired acme:alice",
            "401 token_expired acme:alice",
            "403 forbidden acme:bob",
        ],
    );
    assert!(!of_acme.contains("401 token_malformed"));
    let by_code = world.gateway.console("/refusals?code=token_malformed").await;
    assert!(by_code.contains("401 token_malformed not known") && !by_code.contains("403"));
    assert_contains(
        &world.gateway.console("/refusals?id=unknown").await,
        &["keeps no refusal with the id unknown"],
    );
}

#[tokio::test]
async fn a_refusal_shows_what_the_token_or_the_backend_said() {
    let stage = Stage::new().await;
    let closed = format!("[upstreams.orders]\nurl = 'http://127.0.0.1:{}'\n", free_port());
    let world = stage.start(&closed).await;
    let entry = async |reply: Reply| {
        world.gateway.console(&format!("/refusals?id={}", reply.header("x-request-id"))).await
    };
    let forged = Signer::new("ES256", "other").sign(&claims_of(&world.token(json!({}))));
    for (token, expected) in [
        (world.token(json!({ "aud": "other" })), ["aud \"other\"", "acme:alice"]),
        (
            world.token(json!({ "iss": "https://new.example" })),
            ["iss \"https://new.example\"", "Who not known"],
        ),
        (forged, ["kid \"other\"", "acme user not known"]),
        (world.token(json!({})), ["502 upstream_unreachable", "Connection refused"]),
    ] {
        let reply = world.gateway.get("/", &token).await;
        assert!(!reply.text.contains(expected[0]) && !reply.text.contains(expected[1]));
        assert_contains(&entry(reply).await, &expected);
    }

    let long_name = world.gateway.get("/", &world.token(json!({ "sub": "s".repeat(450) }))).await;
    let page = world
        .gateway
        .admin("GET", &format!("/console/refusals?id={}", long_name.header("x-request-id")));
    assert!(!page.bearer_auth(ADMIN_TOKEN).reply().await.text.contains("user=sss"));
}

#[tokio::test]
async fn a_flood_of_refusals_is_bounded_and_pushes_out_nobody_elses() {
    let world = World::start("trusted_proxies = ['127.0.0.1']").await;
    let from = |address: String, path: String| {
        world.gateway.request("GET", &path).header("x-forwarded-for", address).reply()
    };
    let other = from("192.0.2.1".into(), "/mine".into()).await.refused("token_missing");
    for number in 0..600 {
        from(format!("2001:db8::{number}"), format!("/{}", "x".repeat(4000)))
            .await
            .refused("token_missing");
    }
    let last_page = world.gateway.console("/refusals?page=6").await;
    assert!(last_page.contains("251–256 of 256") && last_page.len() < 5000);
    let one =
        world.gateway.console(&format!("/refusals?id={}", other.header("x-request-id"))).await;
    assert_contains(&one, &["/mine from 192.0.2.1"]);
}
