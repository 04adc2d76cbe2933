//! Token exchange, introspection, and the other ways to revoke.

use crate::support::*;

const CLIENTS: &str = r#"
[clients.billing]
secret = ["an-older-secret-made-for-tests", "$client_secret"]
audiences = ["orders"]
[clients.orders]
secret = "$client_secret"
audiences = ["billing", "orders", "stock"]
"#;
const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

#[track_caller]
fn assert_error(reply: &Reply, status: u16, error: &str) {
    assert_eq!(
        (reply.status, reply.json()["error"].as_str()),
        (status, Some(error)),
        "{}",
        reply.text
    );
}

#[tokio::test]
async fn an_exchange_narrows_records_the_actor_and_is_a_grant() {
    let world = World::start(&format!("{UPSTREAM}claims = \"email\"\n{CLIENTS}")).await;
    let expires_at = now() + 30;
    let token = world.token(json!({ "scope": "read write", "roles": "reader", "email": "a@example.com", "exp": expires_at }));
    let reply = world
        .gateway
        .exchange("billing", &token, &[("audience", "orders"), ("scope", "read")])
        .await
        .ok();
    let (answer, claims) =
        (reply.json(), claims_of(reply.json()["access_token"].as_str().unwrap()));

    assert_eq!(
        (&answer["token_type"], &answer["scope"], reply.header("cache-control")),
        (&json!("Bearer"), &json!("read"), "no-store")
    );
    let expected = json!({ "aud": "orders", "sub": "acme:alice", "scope": "read", "roles": ["reader"], "client_id": "billing", "act": { "sub": "billing" }, "exp": expires_at, "email": "a@example.com" });
    assert_eq!(merged(claims.clone(), expected), claims);
    let exchanged = answer["access_token"].as_str().unwrap();
    claimgate::backend::Verifier::new(&world.gateway.url, "orders")
        .unwrap()
        .verify(exchanged)
        .await
        .unwrap();
    world.refuses(exchanged, "issuer_unknown").await;

    let path = format!("/_auth/grants/{}", claims["jti"].as_str().unwrap());
    assert_eq!(
        world.gateway.get("/_auth/grants", &token).await.json()["grants"][0]["kind"],
        "exchanged_token"
    );
    world
        .gateway
        .call("DELETE", &path, &world.token(json!({ "sub": "bob" })))
        .await
        .refused("route_unknown");
    assert!(world.gateway.is_active(exchanged).await);
    assert_eq!(world.gateway.call("DELETE", &path, &token).await.ok().json()["deleted"], 1);
    assert!(!world.gateway.is_active(exchanged).await);
    assert_eq!(world.gateway.get("/_auth/grants", &token).await.ok().json()["grants"], json!([]));
}

#[tokio::test]
async fn a_chain_starts_from_an_internal_token_and_falls_with_its_source() {
    let world = World::start(CLIENTS).await;
    let token = world.token(json!({ "scope": "read write" }));
    let first = world.allows(&token).await;
    let internal = world.backend.last().token();
    assert_error(&world.gateway.exchange("billing", &internal, &[]).await, 400, "invalid_request");

    let access_token =
        |reply: Reply| reply.ok().json()["access_token"].as_str().unwrap().to_owned();
    let second = access_token(
        world
            .gateway
            .exchange("orders", &internal, &[("audience", "billing"), ("scope", "read")])
            .await,
    );
    assert_error(
        &world.gateway.exchange("billing", &second, &[("scope", "write")]).await,
        400,
        "invalid_scope",
    );
    let mut last = world.gateway.exchanged("billing", &second).await;
    let claims = claims_of(&last);
    assert_eq!(
        (&claims["act"], &claims["scope"], &claims["exp"]),
        (&json!({ "sub": "billing", "act": { "sub": "orders" } }), &json!("read"), &first["exp"])
    );

    for _ in 2..8 {
        last =
            access_token(world.gateway.exchange("orders", &last, &[("audience", "orders")]).await);
    }
    assert_error(
        &world.gateway.exchange("orders", &last, &[("audience", "orders")]).await,
        400,
        "invalid_request",
    );
    assert_eq!(world.gateway.call("POST", "/_auth/logout", &token).await.ok().json()["deleted"], 8);
    for token in [&token, &internal, &second, &last] {
        assert!(!world.gateway.is_active(token).await);
    }
    assert_error(&world.gateway.exchange("billing", &second, &[]).await, 400, "invalid_request");
}

#[tokio::test]
async fn an_id_token_is_exchanged_only_as_one() {
    let world = World::start(&format!(
        "{TENANT}provider = \"cognito\"\nrequire.type = \"staff\"\nid_token_audience = \"web\"\n{CLIENTS}"
    ))
    .await;
    let id_token =
        world.token(json!({ "aud": "web", "token_use": "id", "nonce": "n", "type": "staff" }));
    let as_id_token = [("subject_token_type", "urn:ietf:params:oauth:token-type:id_token")];
    world.gateway.exchange("billing", &id_token, &as_id_token).await.ok();
    world.refuses(&id_token, "audience_mismatch").await;
    assert_error(&world.gateway.exchange("billing", &id_token, &[]).await, 400, "invalid_request");
    for changes in [json!({ "aud": "other", "type": "staff" }), json!({ "type": "guest" })] {
        assert_error(
            &world.gateway.exchange("billing", &world.token(changes), &as_id_token).await,
            400,
            "invalid_request",
        );
    }
}

#[tokio::test]
async fn each_wrong_exchange_has_its_error() {
    let outsider = "[tenants.outsider]\nissuer = \"outsider\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n";
    let world = World::start(&format!("{TENANT}{outsider}{CLIENT}tenants = \"acme\"")).await;
    let token = world.token(json!({ "scope": "read" }));
    let (within_skew, outsiders, huge) = (
        world.token(json!({ "exp": now() - 1 })),
        world.token(json!({ "iss": "outsider" })),
        "x".repeat(70_000),
    );
    for (form, error) in [
        (&[("grant_type", "password")][..], "unsupported_grant_type"),
        (&[("audience", "stock")], "invalid_target"),
        (&[("audience", "orders"), ("audience", "stock")], "invalid_target"),
        (&[("scope", "read write")], "invalid_scope"),
        (&[("subject_token", "")], "invalid_request"),
        (&[("subject_token", "junk")], "invalid_request"),
        (&[("subject_token", &within_skew)], "invalid_request"),
        (&[("subject_token", &outsiders)], "invalid_request"),
        (&[("subject_token", &huge)], "invalid_request"),
        (
            &[("subject_token_type", "urn:ietf:params:oauth:token-type:refresh_token")],
            "invalid_request",
        ),
        (&[("actor_token", &token)], "invalid_request"),
        (&[("client_secret", CLIENT_SECRET)], "invalid_request"),
    ] {
        assert_error(&world.gateway.exchange("billing", &token, form).await, 400, error);
    }
    assert!(!world.gateway.is_active(&outsiders).await);
    for path in ["/_auth/token", "/_auth/introspect", "/_auth/revoke"] {
        let post = || world.gateway.request("POST", path).form(&[("token", &token)]);
        for request in [
            post(),
            post().basic_auth("billing", Some("wrong")),
            post().basic_auth("nobody", Some(CLIENT_SECRET)),
        ] {
            assert_error(&request.reply().await, 401, "invalid_client");
        }
    }
    assert_eq!(world.gateway.get("/_auth/grants", &token).await.ok().json()["grants"], json!([]));
    assert!(!world.gateway.log().contains("made for tests"));
}

#[tokio::test]
async fn introspection_tells_only_of_good_tokens_that_concern_the_client() {
    let world = World::start(CLIENTS).await;
    let token = world.token(json!({}));
    let claims = world.allows(&token).await;
    let internal = world.backend.last().token();
    let answer = world
        .gateway
        .as_client("billing", "/_auth/introspect", &[("token", &internal)])
        .await
        .ok()
        .json();
    assert_eq!(answer, merged(claims.clone(), json!({ "active": true, "token_type": "Bearer" })));

    let for_stock = world.gateway.exchange("orders", &token, &[("audience", "stock")]).await.json();
    let forged = world.provider.signer.sign_with(header_of(&internal), &claims);
    for token in [for_stock["access_token"].as_str().unwrap(), &forged, "junk"] {
        assert_eq!(
            world
                .gateway
                .as_client("billing", "/_auth/introspect", &[("token", token)])
                .await
                .ok()
                .json(),
            json!({ "active": false })
        );
    }
}

#[tokio::test]
async fn a_client_revokes_its_own_tokens_and_providers_tokens() {
    let world = World::start(CLIENTS).await;
    let token = world.token(json!({}));
    let exchanged = world.gateway.exchanged("billing", &token).await;
    let revoke = async |client, token: &str| {
        world.gateway.as_client(client, "/_auth/revoke", &[("token", token)]).await
    };
    assert_error(&revoke("orders", &exchanged).await, 400, "unauthorized_client");
    assert_error(
        &revoke("billing", &world.token(json!({ "nbf": now() + 300 }))).await,
        400,
        "invalid_request",
    );
    for token in [&exchanged, &exchanged, "junk"] {
        revoke("billing", token).await.ok();
    }
    assert!(!world.gateway.is_active(&exchanged).await);

    world.allows(&token).await;
    assert_error(
        &revoke("orders", &world.backend.last().token()).await,
        400,
        "unsupported_token_type",
    );
    revoke("billing", &token).await.ok();
    world.refuses(&token, "token_revoked").await;
    world.gateway.logged(&["audit", "client billing", "revoked by a client"]).await;
}

#[tokio::test]
#[ignore = "needs npm's openid-client, which tests/run installs"]
async fn a_real_client_exchanges_introspects_and_revokes() {
    let world = World::start(CLIENTS).await;
    let input = json!({ "issuer": world.url("/_auth"), "secret": CLIENT_SECRET, "token": world.token(json!({ "scope": "read write" })) });
    let expected = json!({ "scope": "read", "subject": "acme:alice", "activeBefore": true, "activeAfter": false, "wrongAudience": "invalid_target" });
    assert_eq!(node("oauth-client.mjs", input).await, json!([expected, expected]));
}

#[tokio::test]
async fn a_setting_can_demand_a_scope_for_deleting_all_grants() {
    let world = World::start("grants.delete_scope = \"account\"").await;
    let reply = world
        .gateway
        .call("DELETE", "/_auth/grants", &world.token(json!({})))
        .await
        .refused("forbidden");
    assert_contains(
        reply.header("www-authenticate"),
        &["error=\"insufficient_scope\", scope=\"account\""],
    );
    world
        .gateway
        .call("DELETE", "/_auth/grants", &world.token(json!({ "scope": "account" })))
        .await
        .ok();
}

#[tokio::test]
async fn the_command_line_revokes_beside_a_running_gateway() {
    let world = World::start(&format!("public_url = \"http://gateway.test\"\n{CLIENTS}")).await;
    let bystander = world.token(json!({ "sub": "bystander", "sid": "other", "azp": "other" }));
    let revoke = async |arguments: &[&str], input: &str| {
        world
            .site
            .run_with_input(&[&["revoke", "--reason", "a test"], arguments].concat(), input)
            .await
    };
    for (claims, arguments) in [
        (json!({}), &["--token", "-"][..]),
        (json!({ "sid": "s" }), &["--tenant", "acme", "--login", "s"]),
        (json!({ "sub": "bob" }), &["--tenant", "acme", "--user", "bob"]),
        (json!({ "sub": "erin" }), &["--tenant", "acme", "--user", "acme:erin"]),
        (json!({ "sub": "acme:fay" }), &["--tenant", "acme", "--user", "acme:fay"]),
        (json!({ "azp": "web" }), &["--tenant", "acme", "--client", "web"]),
    ] {
        let token = world.token(claims);
        world.gateway.exchanged("billing", &token).await;
        let done = revoke(arguments, &format!("Bearer {token}\n")).await.exited(0);
        assert_contains(
            &format!("{}{}", done.out, done.err),
            &["Grants ended: 1", "\"who\":\"command line", "\"why\":\"a test\""],
        );
        world.comes_to(&token, "token_revoked").await;
        world.allows(&bystander).await;
    }

    for way in ["--token", "--grant", "--client"] {
        let exchanged = world.gateway.exchanged("billing", &bystander).await;
        let listed = world
            .site
            .run(&["grants", "list", "--tenant", "acme", "--user", "bystander", "--json"])
            .await
            .exited(0)
            .json();
        let id = listed["grants"][0]["id"].as_str().unwrap();
        assert_contains(
            &world.site.run(&["grants", "list"]).await.exited(0).out,
            &[id, "Grants: 1."],
        );
        revoke(
            &[
                way,
                if way == "--token" {
                    &exchanged
                } else if way == "--grant" {
                    id
                } else {
                    "billing"
                },
            ],
            "",
        )
        .await
        .exited(0);
        eventually(way, async || !world.gateway.is_active(&exchanged).await).await;
    }
    for wrong in [
        &["--tenant", "acme"][..],
        &["--tenant", "acne", "--all"],
        &["--user", "bob"],
        &["--client", "web"],
    ] {
        revoke(wrong, "").await.exited(2);
    }
    revoke(&["--token", "junk"], "").await.exited(1);
    world.allows(&bystander).await;
    revoke(&["--tenant", "acme", "--all"], "").await.exited(0);
    world.comes_to(&bystander, "token_revoked").await;
}

fn logout_claims(world: &World, changes: Value) -> Value {
    merged(world.provider.claims(json!({ "aud": "web", "events": { LOGOUT_EVENT: {} } })), changes)
}

#[tokio::test]
async fn back_channel_logout_ends_a_login_or_a_user_once() {
    for (preset, claims) in [
        ("generic", json!({})),
        ("entra", json!({ "oid": "object" })),
        ("okta", json!({ "sub": "a@example.com", "uid": "alice" })),
    ] {
        let world =
            World::start(&format!("{TENANT}provider = \"{preset}\"\nid_token_audience = \"web\""))
                .await;
        let token = |sid| world.token(merged(claims.clone(), json!({ "sid": sid })));
        let logout_token = |changes| {
            world
                .provider
                .signer
                .sign_with(json!({ "typ": "logout+jwt" }), &logout_claims(&world, changes))
        };
        let (one, two, sessionless) = (token("one"), token("two"), world.token(claims.clone()));

        let reply = back_channel(&world, &logout_token(json!({ "sid": "one" }))).await.ok();
        assert_eq!(reply.header("cache-control"), "no-store");
        world.refuses(&one, "token_revoked").await;
        world.refuses(&sessionless, "token_revoked").await;
        world.allows(&two).await;

        let by_sub = logout_token(json!({}));
        back_channel(&world, &by_sub).await.ok();
        world.refuses(&two, "token_revoked").await;
        next_second().await;
        let later = token("three");
        assert_error(&back_channel(&world, &by_sub).await, 400, "invalid_request");
        world.allows(&later).await;
        world.gateway.logged(&["audit", "back-channel logout"]).await;
    }
}

#[tokio::test]
async fn a_logout_token_gets_all_of_the_specs_checks() {
    let world = World::start(&format!("{TENANT}id_token_audience = \"web\"")).await;
    let (signer, bearer) = (&world.provider.signer, world.token(json!({})));
    let changes = [
        json!({ "iss": "https://other.example" }),
        json!({ "aud": "other" }),
        json!({ "exp": 1 }),
        json!({ "exp": null, "iat": now() - 400 }),
        json!({ "iat": null }),
        json!({ "iat": now() + 600 }),
        json!({ "jti": null }),
        json!({ "sub": null }),
        json!({ "nonce": "n" }),
        json!({ "events": null }),
        json!({ "events": { "other": {} } }),
        json!({ "events": { LOGOUT_EVENT: true } }),
        json!({ "events": [LOGOUT_EVENT] }),
    ];
    let good = logout_claims(&world, json!({}));
    let unsigned = format!("{}.{}.", b64(r#"{"alg":"none"}"#), b64(good.to_string()));
    let others = [
        Signer::new("ES256", "first").sign(&good),
        signer.sign_with(json!({ "typ": "at+jwt" }), &good),
        unsigned,
        bearer.clone(),
        String::new(),
    ];
    for token in changes
        .into_iter()
        .map(|changes| signer.sign(&logout_claims(&world, changes)))
        .chain(others)
    {
        assert_error(&back_channel(&world, &token).await, 400, "invalid_request");
    }
    world.allows(&bearer).await;
}

#[tokio::test]
async fn an_upstream_can_get_the_gateways_own_token() {
    let stage = Stage::new().await;
    let serial = std::sync::atomic::AtomicUsize::new(0);
    stage.provider.server.on("/token", move |_| {
        axum::Json(json!({ "access_token": format!("own-{}", serial.fetch_add(1, std::sync::atomic::Ordering::Relaxed)), "expires_in": "8" }))
    });
    let own = "{ token_url = \"$issuer/token\", client_id = \"gate\", client_secret = \"hush\", scopes = [\"a\", \"b\"], params = { audience = \"erp\" } }";
    let world = stage
        .start(&format!(
            "{UPSTREAM}credential = \"client_credentials\"\nclient_credentials = {own}"
        ))
        .await;
    let (token, server) = (world.token(json!({})), &world.provider.server);
    world.refuses("junk", "token_malformed").await;
    futures_util::future::join_all((0..20).map(|_| world.gateway.get("/", &token))).await;
    assert!(world.backend.seen().iter().map(Seen::token).eq(["own-0"; 20]));
    assert_eq!(
        (&*server.last().form()["scope"], &*server.last().form()["audience"]),
        ("a b", "erp")
    );

    // The request that starts a renewal still goes out with the old token.
    eventually("a renewal", async || {
        world.gateway.get("/", &token).await.ok().status == 200 && server.calls("/token").len() == 2
    })
    .await;
    eventually("its use", async || {
        world.gateway.get("/", &token).await.ok().status == 200
            && world.backend.last().token() == "own-1"
    })
    .await;
    server.status("/token", 500);
    world.comes_to(&token, "provider_unavailable").await;
}
