//! A revocation is acknowledged only if it holds under every reading of the credential.

use crate::support::*;

const SPA: &str = "id_token_audience = \"spa\"\n";
const INTROSPECTION: &str = "introspection = { client_id = \"gate\", client_secret = \"hush\" }\n";

#[tokio::test]
async fn an_id_token_is_revoked_by_the_endpoint_and_by_the_command() {
    let world = World::start(&format!("{TENANT}{SPA}{CLIENT}")).await;
    let [first, second] = [(); 2].map(|()| world.token(json!({ "aud": "spa", "token_use": "id" })));
    world.gateway.revoke_token(&first).await.ok();
    assert_eq!(world.gateway.exchange_id_token(&first).await.code(), "token_revoked");
    world.gateway.exchange_id_token(&second).await.ok();
    world.site.run(&["revoke", "--token", &second]).await.exited(0);
    eventually("the refusal", async || {
        world.gateway.exchange_id_token(&second).await.code() == "token_revoked"
    })
    .await;
}

#[tokio::test]
async fn the_endpoint_says_200_only_for_what_is_stored_or_certainly_no_good() {
    let globex =
        "[tenants.globex]\nissuer = \"globex\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n";
    let world = World::start(&format!("{TENANT}{globex}{CLIENT}tenants = \"acme\"")).await;
    let claims = world.provider.claims(json!({}));
    for (token, status) in [
        (world.token(json!({ "iss": "globex" })), 400),
        (Signer::new("ES256", "not-fetched-yet").sign(&claims), 400),
        (format!("Bearer {}", world.token(json!({}))), 400),
        (Signer::new("ES256", "first").sign(&claims), 200),
        (world.token(json!({ "iss": "stranger" })), 200),
        (world.token(json!({ "aud": "other" })), 200),
    ] {
        assert_eq!(world.gateway.revoke_token(&token).await.status, status, "{token}");
    }
    assert_eq!(world.site.count_rows("revocations"), 0);
    let token = world.token(json!({}));
    world.gateway.revoke_token(&format!("{token}\n")).await.ok();
    world.refuses(&token, "token_revoked").await;
}

#[tokio::test]
async fn an_opaque_token_that_two_tenants_might_own_is_revoked_by_naming_its_tenant() {
    let stage = Stage::new().await;
    let other = stage.provider.add_issuer("/globex", &stage.provider.signer);
    stage
        .provider
        .server
        .json("/introspect", json!({ "active": true, "sub": "alice", "aud": "api" }));
    let globex =
        format!("[tenants.globex]\nissuer = \"{other}\"\naudience = \"api\"\n{INTROSPECTION}");
    let world = stage
        .start(&format!("{TENANT}{INTROSPECTION}{globex}{CLIENT}{ROUTE}tenants = \"acme\""))
        .await;
    let refused = world.gateway.revoke_token("opaque").await;
    assert!(refused.status == 400 && refused.text.contains("name its `tenant`"), "{refused:?}");
    assert_contains(
        &world.site.run(&["revoke", "--token", "opaque"]).await.exited(1).err,
        &["nothing was revoked"],
    );
    world.allows("opaque").await;
    world
        .gateway
        .as_client("billing", "/_auth/revoke", &[("token", "opaque"), ("tenant", "acme")])
        .await
        .ok();
    world.refuses("opaque", "token_revoked").await;
}

#[tokio::test]
async fn an_opaque_token_that_its_provider_has_ended_is_revoked_where_it_is_still_cached() {
    let world = World::start(&format!(
        "{TENANT}{}{CLIENT}",
        INTROSPECTION.replace(" }", ", cache = \"1h\" }")
    ))
    .await;
    let other = world.site.serve().await;
    world
        .provider
        .server
        .json("/introspect", json!({ "active": true, "sub": "alice", "aud": "api" }));
    other.get("/", "opaque").await.ok();
    world.provider.server.json("/introspect", json!({ "active": false }));
    world.gateway.revoke_token("opaque").await.ok();
    other.comes_to("opaque", "token_revoked").await;
}

#[tokio::test]
async fn a_token_is_revoked_under_every_reading_of_it() {
    let world = World::start(&format!("{TENANT}provider = \"okta\"\n{SPA}{CLIENT}")).await;
    let of_service = |name| world.token(json!({ "sub": name, "cid": name }));
    let (revoked, of_revoked_user) = (of_service("robot"), of_service("other"));
    let of_client =
        [json!({ "aud": "spa" }), json!({ "aud": ["api", "spa"], "uid": "alice", "cid": "web" })]
            .map(|claims| world.token(claims));
    let all = || [&revoked, &of_revoked_user].into_iter().chain(&of_client);
    for token in all() {
        world.gateway.exchange_id_token(token).await.ok();
    }
    world.gateway.revoke_token(&revoked).await.ok();
    world.gateway.revoke_user("acme", "client:other").await.ok();
    world.site.run(&["revoke", "--tenant", "acme", "--client", "spa"]).await.exited(0);
    world.comes_to(&of_client[1], "token_revoked").await;
    for token in all() {
        assert_eq!(world.gateway.exchange_id_token(token).await.code(), "token_revoked");
    }
    world.gateway.exchange_id_token(&of_service("bystander")).await.ok();
}

#[tokio::test]
async fn revoking_the_gateways_client_ends_its_logins_whatever_the_preset() {
    let (world, provider) = login_world(&format!("{TENANT}provider = \"entra\"\n{LOGIN}")).await;
    provider.script().id_claims = json!({ "oid": "object" });
    provider.script().answer = json!({ "access_token": world.token(json!({})) });
    let browser = world.logged_in().await;
    world.site.run(&["revoke", "--tenant", "acme", "--client", "web"]).await.exited(0);
    eventually("the end", async || browser.fetch(&world.url("/")).await.code() == "token_revoked")
        .await;
}

#[tokio::test]
async fn a_logged_out_token_stays_revoked_whatever_the_settings_become() {
    let variants = [
        "",
        "claims.token_id = \"uti\"",
        "claims.token_id = []",
        "claims.subject = \"uti\"",
        "provider = \"entra\"",
    ];
    let variants: Vec<_> = variants
        .iter()
        .map(|more| format!("{TENANT}{more}"))
        .chain([TENANT.replace("acme", "renamed")])
        .collect();
    let (world, mut revoked) = (World::start("").await, Vec::<String>::new());
    for settings in variants.iter().chain(&variants) {
        world.reconfigure(settings).await;
        for token in &revoked {
            assert_eq!(world.gateway.get("/", token).await.code(), "token_revoked", "{settings}");
        }
        let token = world.token(json!({ "uti": revoked.len(), "oid": "object" }));
        world.gateway.call("POST", "/_auth/logout", &token).await.ok();
        revoked.push(token);
    }
    world.gateway.logged(&["users have new names", "--tenant renamed --all"]).await;
}

#[tokio::test]
async fn a_revoked_login_or_client_stays_so_when_another_claim_is_read() {
    let world = World::start("").await;
    let tokens = [json!({ "sid": "s" }), json!({ "azp": "c" })]
        .map(|claims| world.token(merged(claims, json!({ "own": "x" }))));
    for way in [["--login", "s"], ["--client", "c"]] {
        world.site.run(&["revoke", "--tenant", "acme", way[0], way[1]]).await.exited(0);
    }
    world
        .reconfigure(&format!("{TENANT}claims = {{ login_id = \"own\", client = \"own\" }}"))
        .await;
    for token in &tokens {
        world.comes_to(token, "token_revoked").await;
    }
}

#[tokio::test]
async fn the_admin_listener_takes_the_name_that_backends_know() {
    let world = World::start(CLIENT).await;
    let token = world.token(json!({}));
    world.gateway.exchanged("billing", &token).await;
    let listed = world
        .gateway
        .admin("GET", "/tenants/acme/users/acme:alice/grants")
        .bearer_auth(ADMIN_TOKEN)
        .reply()
        .await;
    assert_eq!(listed.json()["grants"].as_array().unwrap().len(), 1);
    assert_eq!(world.gateway.revoke_user("acme", "acme:alice").await.ok().json()["deleted"], 1);
    world.refuses(&token, "token_revoked").await;
    world.site.run(&["revoke", "--tenant", "acme", "--user", ""]).await.exited(2);
}

#[tokio::test]
async fn a_template_is_revoked_whole() {
    for allowed in ["[\"north\", \"south\"]", "\"*\""] {
        let template = format!(
            "[tenants.shops]\nissuer = \"https://{{tenant}}.example\"\nallowed = {allowed}\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n"
        );
        let world = World::start(&format!("{TENANT}{template}")).await;
        let tokens = ["north", "south"]
            .map(|shop| world.token(json!({ "iss": format!("https://{shop}.example") })));
        world.allows(&tokens[0]).await;
        world.site.run(&["revoke", "--tenant", "shops", "--user", "alice"]).await.exited(2);
        world.site.run(&["revoke", "--tenant", "shops", "--all"]).await.exited(0);
        for token in &tokens {
            world.comes_to(token, "token_revoked").await;
        }
        world.allows(&world.token(json!({}))).await;
    }
}

#[tokio::test]
async fn a_back_channel_logout_ends_the_named_user_only() {
    for subject in ["\"employee_id\"", "[\"employee_id\", \"sub\"]"] {
        for sid in [json!(null), json!("s")] {
            let world = World::start(&format!("{TENANT}claims.subject = {subject}")).await;
            let token = |sub, employee| world.token(json!({ "sub": sub, "employee_id": employee }));
            let (named, other, alike) =
                (token("1001", "7"), token("2002", "1001"), token("3", "3"));
            for sub in ["1001", "3"] {
                back_channel(&world, &world.logout_token(json!({ "sub": sub, "sid": sid })))
                    .await
                    .ok();
            }
            world.refuses(&named, "token_revoked").await;
            world.refuses(&alike, "token_revoked").await;
            world.allows(&other).await;

            back_channel(
                &world,
                &world.logout_token(json!({ "sub": "9", "employee_id": "2002", "sid": sid })),
            )
            .await
            .ok();
            world.allows(&other).await;
        }
    }
}

#[tokio::test]
async fn a_token_without_iat_counts_as_issued_at_its_nbf() {
    let world = World::start("").await;
    let token = |nbf| world.token(json!({ "iat": null, "nbf": nbf }));
    let ahead = now() + 10;
    world.gateway.call("DELETE", "/_auth/grants", &token(ahead)).await.ok();
    world.refuses(&token(ahead), "token_revoked").await;
    world.allows(&token(ahead + 1)).await;
}

#[tokio::test]
async fn a_logout_ends_the_apps_own_token_cookie_beside_the_login() {
    let (world, _provider) = login_world(&format!("{TENANT}token_cookie = \"app\"\n{LOGIN}")).await;
    let browser = world.logged_in().await;
    browser.cookies.lock().unwrap().insert("app".into(), world.token(json!({})));
    browser.send("POST", &world.url("/_auth/logout")).await.ok();
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
}
