//! Shared Signals by push, Global Token Revocation, and revoking by email.

use crate::support::*;

async fn receiving(settings: &str) -> (World, Transmitter) {
    let stage = Stage::new().await;
    let transmitter = Transmitter::add_to(&stage.provider);
    LoginProvider::add_to(&stage.provider).script().id_claims =
        json!({ "email": "Alice@Example.com" });
    (stage.start(settings).await, transmitter)
}

#[track_caller]
fn assert_accepted(reply: &Reply) {
    assert_eq!((reply.status, reply.text.as_str()), (202, ""));
}

#[tokio::test]
async fn an_event_ends_the_user_or_the_login_that_it_names() {
    let (world, transmitter) = receiving(&with_signals("also = \"token-claims-change\"")).await;
    let opaque = |id: &str| json!({ "format": "opaque", "id": id });
    type Subject<'a> = &'a dyn Fn(&str) -> Value;
    let cases: [(&str, Subject<'_>, [bool; 2]); 12] = [
        ("risc/account-disabled", &|sub| transmitter.user(sub), [true, true]),
        (
            "risc/account-purged",
            &|sub| json!({ "format": "email", "email": format!("{sub}@EXAMPLE.com") }),
            [true, true],
        ),
        (
            "risc/credential-compromise",
            &|sub| json!({ "format": "aliases", "identifiers": [{ "format": "did", "url": "did:a" }, opaque(sub)] }),
            [true, true],
        ),
        (
            "risc/account-disabled",
            &|sub| json!({ "format": "account", "uri": format!("acct:{sub}@example.com") }),
            [true, true],
        ),
        (
            "risc/account-disabled",
            &|sub| json!({ "format": "complex", "user": transmitter.user(sub), "session": opaque(&format!("{sub}-1")) }),
            [true, true],
        ),
        ("caep/session-revoked", &|sub| transmitter.user(sub), [true, true]),
        (
            "caep/session-revoked",
            &|sub| json!({ "format": "complex", "user": transmitter.user(sub), "session": opaque(&format!("{sub}-1")), "tenant": opaque("acme") }),
            [true, false],
        ),
        ("caep/session-revoked", &|sub| opaque(&format!("{sub}-1")), [true, false]),
        ("caep/token-claims-change", &|sub| transmitter.user(sub), [true, true]),
        ("caep/credential-change", &|sub| transmitter.user(sub), [false, false]),
        ("risc/account-enabled", &|sub| transmitter.user(sub), [false, false]),
        ("other/account-disabled", &|sub| transmitter.user(sub), [false, false]),
    ];
    let bystander = world.token(json!({}));
    for (number, (name, subject, ended)) in cases.into_iter().enumerate() {
        let sub = format!("user{number}");
        let tokens = [1, 2].map(|login| world.token(json!({ "sub": sub, "sid": format!("{sub}-{login}"), "email": format!("{sub}@example.com") })));
        world.allows(&tokens[0]).await;
        assert_accepted(
            &world
                .gateway
                .push(
                    "acme",
                    &transmitter.sign(&transmitter.claims(name, subject(&sub), json!({}))),
                )
                .await,
        );
        for (token, is_ended) in tokens.iter().zip(ended) {
            assert_eq!(
                world.gateway.get("/", token).await.code() == "token_revoked",
                is_ended,
                "{number}"
            );
        }
    }
    world.allows(&bystander).await;
    world.gateway.logged(&["audit", "the signal account-purged", "user1@"]).await;
    assert_eq!(world.gateway.metric("claimgate_signals_total{result=\"revoked\"}").await, 9.0);
}

#[tokio::test]
async fn a_late_or_repeated_event_ends_no_newer_login_and_an_acknowledged_one_outlasts_a_kill() {
    let (mut world, transmitter) = receiving(&with_signals(
        "[tenants.acme.login]\nclient_id = \"web\"\nclient_auth = \"none\"",
    ))
    .await;
    let issued = |ago: i64| world.token(json!({ "iat": now() - ago }));
    let (old, newer, browser) = (issued(200), issued(50), world.logged_in().await);
    let late = transmitter.claims(
        "caep/session-revoked",
        transmitter.user("alice"),
        json!({ "event_timestamp": (now() - 100) * 1000 }),
    );
    for token in [
        transmitter.sign(&late),
        transmitter.sign(&late),
        transmitter.disabling("alice", json!({ "iat": now() - 150 })),
    ] {
        assert_accepted(&world.gateway.push("acme", &token).await);
    }
    assert_eq!(world.gateway.metric("claimgate_signals_total{result=\"acknowledged\"}").await, 2.0);
    world.restart().await;
    world.refuses(&old, "token_revoked").await;
    world.allows(&newer).await;
    browser.fetch(&world.url("/")).await.ok();

    let by_email = transmitter.claims(
        "risc/account-disabled",
        json!({ "format": "email", "email": "alice@example.com" }),
        json!({ "event_timestamp": now() + 9999 }),
    );
    assert_accepted(&world.gateway.push("acme", &transmitter.sign(&by_email)).await);
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
    assert_contains(&world.explain("/", &newer).await, &["the token has no email"]);
    world.logged_in().await.fetch(&world.url("/")).await.ok();
}

#[tokio::test]
async fn bad_input_gets_the_rfcs_error_and_changes_nothing() {
    let other = Provider::start().await;
    let others = Transmitter::add_to(&other);
    let second = with_signals("").replace("acme", "other").replace("$issuer", &other.url);
    let (world, transmitter) = receiving(&(with_signals("") + &second)).await;
    let with = |changes| transmitter.disabling("alice", changes);
    let claims = claims_of(&with(json!({})));
    let device = json!({ "format": "complex", "user": transmitter.user("alice"), "device": { "format": "opaque", "id": "d" } });
    for (token, error) in [
        ("junk".to_owned(), "invalid_request"),
        ("x".repeat(40_000), "invalid_request"),
        (world.token(json!({ "aud": "receiver" })), "invalid_key"),
        (Signer::new("ES256", "signals").sign(&claims), "invalid_key"),
        (format!("{}.{}.", b64(r#"{"alg":"none"}"#), b64(claims.to_string())), "invalid_key"),
        (transmitter.signer.sign_with(json!({ "typ": "at+jwt" }), &claims), "invalid_request"),
        (others.disabling("alice", json!({})), "invalid_issuer"),
        (with(json!({ "aud": "api" })), "invalid_audience"),
        (with(json!({ "sub": "alice" })), "invalid_request"),
        (with(json!({ "exp": now() + 60 })), "invalid_request"),
        (with(json!({ "jti": null })), "invalid_request"),
        (with(json!({ "iat": null })), "invalid_request"),
        (with(json!({ "iat": now() + 600 })), "invalid_request"),
        (with(json!({ "events": {} })), "invalid_request"),
        (with(json!({ "sub_id": null })), "invalid_request"),
        (
            with(json!({ "sub_id": { "format": "phone_number", "phone_number": "+1" } })),
            "invalid_request",
        ),
        (
            with(
                json!({ "sub_id": { "format": "complex", "tenant": { "format": "opaque", "id": "acme" } } }),
            ),
            "invalid_request",
        ),
        (with(json!({ "sub_id": device })), "invalid_request"),
        (with(json!({ "sub_id": others.user("alice") })), "access_denied"),
    ] {
        let reply = world.gateway.push("acme", &token).await;
        assert_eq!((reply.status, &reply.json()["err"]), (400, &json!(error)), "{}", reply.text);
    }
    let as_form =
        world.gateway.request("POST", "/_auth/signals/acme").form(&[("set", with(json!({})))]);
    assert_eq!(as_form.reply().await.json()["err"], "invalid_request");
    world.gateway.push("nobody", &with(json!({}))).await.refused("route_unknown");
    assert_eq!(world.site.count_rows("revocations"), 0);
    world.gateway.logged(&["WARN", "a signal was not acted on"]).await;

    let (ours, theirs) = (world.token(json!({})), other.token(json!({})));
    assert_accepted(&world.gateway.push("other", &others.disabling("alice", json!({}))).await);
    world.allows(&ours).await;
    world.refuses(&theirs, "token_revoked").await;
    assert_contains(
        &world.site.run(&["check", "--strict"]).await.exited(0).out,
        &["/_auth/signals/acme"],
    );
}

#[tokio::test]
async fn a_key_that_is_new_is_found_and_keys_that_are_away_are_no_refusal() {
    let (world, mut transmitter) = receiving(&with_signals("")).await;
    assert_eq!(
        world
            .gateway
            .push(
                "acme",
                &Signer::new("ES256", "unknown")
                    .sign(&claims_of(&transmitter.disabling("a", json!({}))))
            )
            .await
            .status,
        400
    );
    transmitter.signer = Signer::new("ES256", "new");
    world.provider.server.json("/signal-keys", json!({ "keys": [transmitter.signer.jwk()] }));
    assert_accepted(&world.gateway.push("acme", &transmitter.disabling("a", json!({}))).await);

    world.provider.server.status("/signal-keys", 500);
    world.gateway.reload().await;
    world
        .gateway
        .push("acme", &transmitter.disabling("b", json!({})))
        .await
        .refused("keys_unavailable");
    assert_contains(
        &world.site.run(&["check", "--strict"]).await.exited(1).out,
        &["no Shared Signal", "`signals.jwks_url`"],
    );
    world.configure(&with_signals("jwks_url = \"$issuer/keys\""));
    world.site.run(&["check", "--strict"]).await.exited(0);
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn an_event_that_cannot_be_stored_is_not_acknowledged() {
    let mut redis = RedisServer::start("").await;
    let (world, transmitter) = receiving(&(shared_store(&redis) + &with_signals(""))).await;
    redis.kill();
    world
        .gateway
        .push("acme", &transmitter.disabling("alice", json!({})))
        .await
        .refused("store_unavailable");
}

#[tokio::test]
async fn a_global_token_revocation_takes_each_token_once() {
    let (world, transmitter) = receiving(&with_signals("")).await;
    let url = world.url("/_auth/global-token-revocation/acme");
    let typed = json!({ "typ": "global-token-revocation+jwt" });
    let bearer = |changes| {
        world.provider.signer.sign_with(
            typed.clone(),
            &world.provider.claims(merged(json!({ "aud": url, "sub": "app" }), changes)),
        )
    };
    let send = |token: &str, body: &str| {
        world
            .gateway
            .request("POST", "/_auth/global-token-revocation/acme")
            .bearer_auth(token)
            .body(body.to_owned())
            .reply()
    };
    let alice = json!({ "sub_id": transmitter.user("alice") }).to_string();
    let forged =
        Signer::new("ES256", "first").sign_with(typed.clone(), &claims_of(&bearer(json!({}))));
    for (token, body, status) in [
        (world.token(json!({ "aud": url })), &*alice, 401),
        (forged, &alice, 401),
        (bearer(json!({ "aud": "api" })), &alice, 401),
        (bearer(json!({ "exp": now() - 600 })), &alice, 401),
        (bearer(json!({ "iss": "https://other.example" })), &alice, 401),
        (bearer(json!({})), "{", 400),
        (bearer(json!({})), r#"{"sub_id": {"format": "did"}}"#, 400),
        (
            bearer(json!({})),
            r#"{"sub_id": {"format": "iss_sub", "iss": "https://other.example", "sub": "alice"}}"#,
            403,
        ),
    ] {
        assert_eq!(send(&token, body).await.status, status, "{body}");
    }
    assert_eq!(world.site.count_rows("revocations"), 0);

    for (sub, body) in [
        ("alice", alice.clone()),
        (
            "bob",
            json!({ "subject": { "format": "email", "email": "bob@example.com" } }).to_string(),
        ),
        ("carol", json!({ "sub_id": { "format": "opaque", "id": "carol" } }).to_string()),
    ] {
        let (token, once) = (
            world.token(json!({ "sub": sub, "email": format!("{sub}@example.com") })),
            bearer(json!({})),
        );
        world.allows(&token).await;
        assert_eq!(send(&once, &body).await.status, 204);
        world.refuses(&token, "token_revoked").await;
        send(&once, &alice).await.refused("token_revoked");
    }
}

#[tokio::test]
async fn the_command_revokes_by_email_in_one_tenant() {
    let other = TENANT.replace("acme", "other").replace("\"api\"", "\"other\"");
    let (world, _) = receiving(&format!("{TENANT}{LOGIN}{other}{CLIENT}")).await;
    let with_email = |audience| {
        world.token(json!({ "aud": audience, "sub": "another name", "email": "ALICE@example.com", "email_verified": false }))
    };
    let (token, elsewhere, browser) =
        (with_email("api"), with_email("other"), world.logged_in().await);
    let exchanged = world.gateway.exchanged("billing", &token).await;
    let done = world
        .site
        .run(&["revoke", "--tenant", "acme", "--email", " alice@example.COM", "--json"])
        .await
        .exited(0);
    assert_eq!(done.json()["deleted"], 2);
    world.comes_to(&token, "token_revoked").await;
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
    assert!(!world.gateway.is_active(&exchanged).await);
    world.allows(&elsewhere).await;
}

#[tokio::test]
#[ignore = "needs npm's jose, which tests/run installs"]
async fn the_shapes_that_providers_document_are_taken_from_an_independent_transmitter() {
    let stage = Stage::new().await;
    let transmitter = NodeServer::start("transmitter.mjs", json!({ "audience": "receiver" })).await;
    let signals = format!(
        "issuer = \"{0}\"\npoll = {{ url = \"{0}/poll\", token = \"poll-token\", interval = 1 }}",
        transmitter.url
    );
    let world = stage.start(&with_signals(&signals)).await;
    for (shape, other_login) in [
        ("final", 401),
        ("okta", 401),
        ("google", 401),
        ("keycloak", 200),
        ("keycloak-all", 401),
        ("authentik", 200),
        ("universal-logout", 401),
    ] {
        for way in
            ["push", "poll"].into_iter().filter(|way| *way == "push" || shape != "universal-logout")
        {
            let sub = format!("{shape}-{way}");
            let [named, other] = ["1", "2"].map(|login| world.token(json!({ "sub": sub, "sid": format!("{sub}-{login}"), "email": format!("{sub}@example.com") })));
            world.allows(&named).await;
            let order = json!({ "shape": shape, "sub": sub, "site": (way == "push").then_some(&world.gateway.url) });
            Browser::new()
                .request("POST", &format!("{}/send", transmitter.url))
                .body(order.to_string())
                .reply()
                .await
                .ok();
            world.comes_to(&named, "token_revoked").await;
            assert_eq!(world.gateway.get("/", &other).await.status, other_login, "{sub}");
        }
    }
    let waiting =
        async || Browser::new().fetch(&format!("{}/waiting", transmitter.url)).await.json();
    eventually("the acknowledgements", async || waiting().await == 0).await;
}

#[tokio::test]
async fn a_login_named_beside_an_email_ends_the_tokens_that_name_no_login() {
    let (world, transmitter) = receiving(&with_signals("")).await;
    let token = |sid: Value| world.token(json!({ "email": "alice@example.com", "sid": sid }));
    let (without, of_another) = (token(Value::Null), token(json!("other")));
    let event = |name, user: Value| {
        let subject = json!({ "format": "complex", "user": user, "session": { "format": "opaque", "id": "this" } });
        transmitter.sign(&transmitter.claims(name, subject, json!({})))
    };
    let by_phone =
        event("risc/account-disabled", json!({ "format": "phone_number", "phone_number": "+1" }));
    assert_eq!(world.gateway.push("acme", &by_phone).await.json()["err"], "invalid_request");

    let by_email =
        event("caep/session-revoked", json!({ "format": "email", "email": "Alice@example.com" }));
    assert_accepted(&world.gateway.push("acme", &by_email).await);
    world.refuses(&without, "token_revoked").await;
    world.allows(&of_another).await;
}

#[tokio::test]
async fn a_global_token_revocation_works_once_among_requests_that_race() {
    let (world, transmitter) = receiving(&with_signals("jwks_url = \"$issuer/signal-keys\"")).await;
    let other = world.site.serve().await;
    let claims = world.provider.claims(json!({ "aud": "receiver" }));
    let token =
        world.provider.signer.sign_with(json!({ "typ": "global-token-revocation+jwt" }), &claims);
    let requests = (0..20).map(|number| {
        [&world.gateway, &other][number % 2]
            .request("POST", "/_auth/global-token-revocation/acme")
            .bearer_auth(&token)
            .json(&json!({ "sub_id": transmitter.user(&format!("user{number}")) }))
            .reply()
    });
    let mut statuses: Vec<_> =
        futures_util::future::join_all(requests).await.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [vec![204], vec![401; 19]].concat());
}

#[tokio::test]
async fn a_global_token_revocation_is_sent_again_if_its_keys_were_away() {
    let (world, transmitter) = receiving(&with_signals("jwks_url = \"$issuer/away\"")).await;
    let claims = world.provider.claims(json!({ "aud": "receiver" }));
    let token =
        transmitter.signer.sign_with(json!({ "typ": "global-token-revocation+jwt" }), &claims);
    let request = world.gateway.request("POST", "/_auth/global-token-revocation/acme");
    request.bearer_auth(token).reply().await.refused("keys_unavailable");
}

#[tokio::test]
async fn both_of_two_subjects_end_and_a_stopped_stream_is_a_warning() {
    let (world, transmitter) = receiving(&with_signals("")).await;
    let tokens = [json!({}), json!({ "sub": "bob", "email": "b+1@example.com" })]
        .map(|claims| world.token(claims));
    let second = json!({ "subject": { "format": "account", "uri": "acct:b%2B1@example.com" } });
    let event = transmitter.claims("risc/account-disabled", transmitter.user("alice"), second);
    assert_accepted(&world.gateway.push("acme", &transmitter.sign(&event)).await);
    for token in tokens {
        world.refuses(&token, "token_revoked").await;
    }
    let stream = json!({ "format": "opaque", "id": "stream" });
    let event = transmitter.claims("ssf/stream-updated", stream, json!({ "status": "paused" }));
    assert_accepted(&world.gateway.push("acme", &transmitter.sign(&event)).await);
    world.gateway.logged(&["WARN", "stopped its stream", "paused"]).await;
}
