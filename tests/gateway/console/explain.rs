//! The console's Explain.

use super::{POLICY, ROUTES, with_routes};
use crate::support::*;

#[tokio::test]
async fn explain_leaves_no_introspection_behind_and_failing_keys_beside_it_are_shown() {
    let stage = Stage::new().await;
    stage.backend.status("/keys", 500);
    stage.backend.json("/introspect", json!({ "active": false }));
    let introspection = "introspection = { url = '$backend/introspect', client_id = 'gateway', client_secret = '$client_secret' }";
    let world =
        stage.start(&format!("{TENANT}jwks_url = '$backend/keys'\n{introspection}\n")).await;
    let explained =
        world.gateway.post_to_console("/explain", &[("path", "/"), ("token", "opaque")]).await;
    assert_contains(&text_of(&explained.text), &["Verification refused", "not active"]);
    world.backend.json("/introspect", json!({ "active": true, "sub": "alice", "aud": "api" }));
    world.allows("opaque").await;
    eventually("the failed fetch", async || {
        world.gateway.console("/tenants").await.contains("Failed")
    })
    .await;
    assert_contains(&world.gateway.console("").await, &["In trouble 1"]);
}

#[tokio::test]
async fn explain_draws_the_stage_that_refuses() {
    let world = with_routes().await;
    let token = |changes| world.token(merged(json!({ "roles": ["reader"] }), changes));
    let forged = Signer::new("ES256", "other").sign(&claims_of(&token(json!({}))));
    world.gateway.revoke_user("acme", "gone").await.ok();
    for (method, path, token, stage, mend) in [
        ("GET", "/a%2Fb", String::new(), "Route", "verbatim_path"),
        ("GET", "/_auth/nothing", String::new(), "Route", "What to do"),
        ("GET", "/orders/7", String::new(), "Token and tenant", "token_from"),
        (
            "GET",
            "/orders/7",
            token(json!({ "iss": format!("{}x", world.provider.url) })),
            "Token and tenant",
            "nearly matches",
        ),
        ("GET", "/orders/7", forged, "Verification", "kid"),
        ("GET", "/orders/7", token(json!({ "aud": "other" })), "Claims", "aud fails"),
        (
            "GET",
            "/orders/7",
            token(json!({ "sub": "gone", "iat": now() - 9 })),
            "Revocation",
            "log in again",
        ),
        (
            "GET",
            "/orders/7",
            Holder::new("ES256").token(&world, json!({})),
            "Proof of possession",
            "--assume-proof",
        ),
        ("delete", "/orders/7", token(json!({})), "Policy", "auth_time fails"),
        ("GET", "/orders/7", token(json!({ "roles": [] })), "Policy", "orders.cedar:1"),
    ] {
        let form = [("method", method), ("path", path), ("token", &format!(" Bearer {token}\r\n"))];
        let page = text_of(&world.gateway.post_to_console("/explain", &form).await.ok().text);
        assert_in_order(&page, &[&format!("{stage} refused"), mend, "Backend not reached"]);
        assert_eq!(page.matches("✕").count(), 1, "{page}");
    }
    let form = [("path", "/open"), ("token", &token(json!({ "aud": "other" })))];
    let page = text_of(&world.gateway.post_to_console("/explain", &form).await.ok().text);
    assert_in_order(&page, &["Allowed", "Claims ignored", "anonymous", "Policy passed"]);
    assert_eq!(world.gateway.post_to_console("/explain", &[("path", "/a b")]).await.status, 400);
}

#[tokio::test]
async fn explain_neither_keeps_nor_logs_the_token_and_uses_nothing_up() {
    let stage = Stage::new().await;
    stage.site.write("policies/orders.cedar", POLICY);
    stage.site.set_variable("CLAIMGATE_LOG", "trace");
    let (world, holder) = (stage.start(ROUTES).await, Holder::new("ES256"));
    let (token, url) = (
        holder.token(&world, json!({ "roles": ["reader"] })),
        format!("{}/orders/7", world.gateway.url),
    );
    let proof = holder.proof("GET", &url, &token, json!({}));
    let path = format!("/orders/7?access_token={token}");
    for (proof, expected) in [
        (&*proof, "sub: \"acme:alice\""),
        (&proof, "Backend not called"),
        (&proof, "Rate limits passed"),
        ("", "proof_invalid"),
    ] {
        let reply = world
            .gateway
            .post_to_console("/explain", &[("path", &path), ("token", &token), ("dpop", proof)])
            .await
            .ok();
        assert_contains(&text_of(&reply.text), &[expected]);
        assert!(!reply.text.contains(&token[token.len() - 20..]));
    }
    assert_eq!(world.gateway.metric("claimgate_cached_tokens").await, 0.0);
    assert_contains(&world.gateway.console("").await, &["Nothing has been refused"]);

    let real = with_proof("GET", &url, &token, &proof).reply().await.ok();
    assert_contains(real.header("ratelimit"), &["r=1"]);
    let form = [("path", "/orders/7"), ("token", &token), ("assume_proof", "on")];
    let cached = text_of(&world.gateway.post_to_console("/explain", &form).await.text);
    assert_contains(&cached, &["Verification passed", "permitted by"]);
    holder.request("GET", &url, &token).reply().await.ok();
    let used_up = text_of(&world.gateway.post_to_console("/explain", &form).await.text);
    assert_contains(&used_up, &["429 rate_limited", "Rate limits refused"]);
    assert_eq!(world.gateway.metric("claimgate_rate_limited_total").await, 0.0);
    world.gateway.revoke_user("acme", "last").await.ok();
    world.gateway.logged(&["audit", "last"]).await;
    let log = world.gateway.log();
    assert!(!log.contains(&token[token.len() - 20..]) && !log.contains("without a valid proof"));
}
