//! Tokens that are bound to a key (RFC 9449).

use crate::support::*;

#[tokio::test]
async fn a_bound_token_works_for_its_holder_and_for_nobody_else() {
    let world = World::start(CLIENT).await;
    let url = world.url("/orders/7");
    for (algorithm, spelt) in [
        ("ES256", "ES256"),
        ("ES512", "ES512"),
        ("PS256", "PS256"),
        ("EdDSA", "EdDSA"),
        ("EdDSA", "Ed25519"),
    ] {
        let holder = Holder::new(algorithm);
        let token = holder.token(&world, json!({}));
        for _ in 0..2 {
            with_proof(
                "GET",
                &url,
                &token,
                &holder.proof_with(json!({ "alg": spelt }), "GET", &url, &token, json!({})),
            )
            .reply()
            .await
            .ok();
        }
        let seen = world.backend.last();
        assert_eq!(
            (seen.header("dpop"), &seen.claims()["sub"], &seen.claims()["cnf"]),
            (None, &json!("acme:alice"), &Value::Null)
        );

        let stolen = world
            .stops(Holder::new("ES256").request("GET", &url, &token).reply(), "proof_invalid")
            .await;
        assert!(
            stolen.header("www-authenticate").starts_with("DPoP ")
                && stolen.challenges().contains("error=\"invalid_token\"")
        );
        let as_bearer = world
            .gateway
            .request("GET", "/orders/7")
            .bearer_auth(&token)
            .header("dpop", holder.proof("GET", &url, &token, json!({})));
        assert_contains(
            &world.stops(as_bearer.reply(), "proof_invalid").await.challenges(),
            &["Bearer realm=\"claimgate\", error=\"invalid_token\"", "DPoP algs="],
        );
        assert_eq!(world.gateway.exchange("billing", &token, &[]).await.status, 400);
        assert_eq!(world.gateway.exchange_id_token(&token).await.status, 400);
        assert!(!world.gateway.is_active(&token).await);
        world.gateway.revoke_token(&token).await.ok();
        world.stops(holder.request("GET", &url, &token).reply(), "token_revoked").await;
    }
    let is_theft =
        |line: &&str| line.contains("without a valid proof") && line.contains("bound to a key");
    let audited = || world.gateway.log().lines().filter(is_theft).count();
    eventually("an audit line for each token", async || audited() == 5).await;
    assert!(!world.gateway.log().contains("was dropped") && !world.gateway.log().contains("eyJ"));
}

#[tokio::test]
async fn every_check_is_made_though_the_token_is_cached() {
    let (world, holder) = (World::start("").await, Holder::new("ES256"));
    let (url, token) = (world.url("/orders/7"), holder.token(&world, json!({})));
    holder.request("GET", &url, &token).reply().await.ok();
    let with = |header, claims| holder.proof_with(header, "GET", &url, &token, claims);
    let claims = [
        json!({ "jti": null }),
        json!({ "htm": "POST" }),
        json!({ "htm": "get" }),
        json!({ "htu": null }),
        json!({ "htu": "/orders/7" }),
        json!({ "htu": format!("{url}/") }),
        json!({ "htu": url.replace("orders/", "orders%2F") }),
        json!({ "htu": url.replace("http:", "https:") }),
        json!({ "htu": url.replace("//", "//me@") }),
        json!({ "htu": "http://127.0.0.1:1/orders/7" }),
        json!({ "ath": null }),
        json!({ "ath": sha256_b64("another token") }),
        json!({ "iat": null }),
        json!({ "iat": now() - 120 }),
        json!({ "iat": now() + 120 }),
        json!({ "exp": now() - 1 }),
        json!({ "padding": "x".repeat(9000) }),
    ];
    let headers = [
        json!({ "typ": "JWT" }),
        json!({ "typ": null }),
        json!({ "jwk": null }),
        json!({ "alg": "none" }),
        json!({ "alg": "HS256" }),
        json!({ "jwk": merged(holder.jwk(), json!({ "d": "AQAB" })) }),
    ];
    let forged = Holder::new("ES256").proof_with(
        json!({ "jwk": holder.jwk() }),
        "GET",
        &url,
        &token,
        json!({}),
    );
    let proofs = claims
        .map(|claims| with(json!({}), claims))
        .into_iter()
        .chain(headers.map(|header| with(header, json!({}))));
    for proof in proofs.chain([forged, String::new()]) {
        let refused =
            world.stops(with_proof("GET", &url, &token, &proof).reply(), "proof_invalid").await;
        assert_contains(
            refused.header("www-authenticate"),
            &["DPoP algs=", "error=\"invalid_dpop_proof\"", "resource_metadata"],
        );
    }
    let good = || with(json!({}), json!({}));
    world
        .stops(holder.request("GET", &url, &token).header("dpop", good()).reply(), "proof_invalid")
        .await;
    world
        .stops(holder.request("GET", &url, &token).bearer_auth(&token).reply(), "request_invalid")
        .await;
    world
        .stops(
            world.gateway.raw("GET /orders/7", &[&format!("Authorization: DPoP {token}")]),
            "proof_invalid",
        )
        .await;
    world
        .stops(holder.request("GET", &url, &world.token(json!({}))).reply(), "proof_invalid")
        .await;

    for same in [
        format!("{url}?a=b#c"),
        url.replace("orders", "%6Frders"),
        url.replace("http:", "ws:"),
        url.replace("http:", "HTTP:"),
    ] {
        with_proof("GET", &format!("{url}?x"), &token, &with(json!({}), json!({ "htu": same })))
            .reply()
            .await
            .ok();
    }
}

#[tokio::test]
async fn htu_is_the_url_that_the_client_sees_and_no_host_header_changes_it() {
    let named = ROUTE.replace("routes.all", "routes.named") + "host = \"named.example\"\n";
    let stripped = ROUTE.replace("routes.all", "routes.v1").replace("/{*rest}", "/v1/{*rest}")
        + "strip_prefix = \"/v1\"\n";
    let world =
        World::start(&format!("public_url = \"https://api.example\"\n{ROUTE}{named}{stripped}"))
            .await;
    let holder = Holder::new("ES256");
    let token = holder.token(&world, json!({}));
    for (path, host, htu, status) in [
        ("/a", "inner", "https://api.example/a", 200),
        ("/a", "named.example", "https://named.example:443/a", 200),
        ("/v1//a", "api.example", "https://api.example/v1//a", 200),
        ("/v1/a", "api.example", "https://api.example/a", 401),
        ("/a", "other.example", "https://other.example/a", 401),
        ("/a", "named.example", "https://api.example/a", 401),
    ] {
        let headers = [
            format!("Host: {host}"),
            format!("Authorization: DPoP {token}"),
            format!("DPoP: {}", holder.proof("GET", htu, &token, json!({}))),
        ];
        let reply = world
            .gateway
            .raw(&format!("GET {path}"), &headers.each_ref().map(String::as_str))
            .await;
        assert_eq!(reply.status, status, "{htu}: {}", reply.text);
    }
}

#[tokio::test]
async fn a_proof_works_once_whichever_worker_gets_it_and_across_a_reload() {
    let (world, holder) = (World::start("workers = 4").await, Holder::new("ES256"));
    let (url, token) = (world.url("/"), holder.token(&world, json!({})));
    let proof = holder.proof("GET", &url, &token, json!({ "jti": "once" }));
    let replies = futures_util::future::join_all(
        (0..16).map(|_| with_proof("GET", &url, &token, &proof).reply()),
    )
    .await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
    world.gateway.reload().await;
    for proof in
        [proof, holder.proof("GET", &url, &token, json!({ "jti": "once", "iat": now() + 5 }))]
    {
        assert_contains(
            &world
                .stops(with_proof("GET", &url, &token, &proof).reply(), "proof_invalid")
                .await
                .text,
            &["used before"],
        );
    }
    assert_eq!(world.gateway.metric("claimgate_remembered_proofs").await, 1.0);
}

#[tokio::test]
async fn the_gateways_own_endpoints_need_the_proof_too() {
    let (world, holder) = (World::start("").await, Holder::new("ES256"));
    for (method, path) in [
        ("GET", "/_auth/me"),
        ("GET", "/_auth/grants"),
        ("POST", "/_auth/logout"),
        ("DELETE", "/_auth/grants"),
    ] {
        let (url, token) = (world.url(path), holder.token(&world, json!({})));
        world.gateway.call(method, path, &token).await.refused("proof_invalid");
        let stolen = Holder::new("ES256")
            .request(method, &url, &token)
            .reply()
            .await
            .refused("proof_invalid");
        assert!(stolen.header("www-authenticate").starts_with("DPoP "));
        holder.request(method, &url, &token).reply().await.ok();
        assert_eq!(
            holder.request("GET", &world.url("/"), &token).reply().await.status,
            if method == "GET" { 200 } else { 401 }
        );
    }
}

#[tokio::test]
async fn a_nonce_is_good_at_every_process_on_the_store_and_at_no_other() {
    let settings = format!(
        "public_url = \"http://api.example\"\ncors.origins = \"*\"\n{TENANT}dpop_nonce = true\n{PUBLIC}"
    );
    let (world, stranger, holder) =
        (World::start(&settings).await, World::start(&settings).await, Holder::new("ES256"));
    let second = world.site.serve().await;
    let ask = async |gateway: &Gateway, world: &World, nonce: &str| {
        let token = holder.token(world, json!({}));
        let proof = holder.proof("GET", "http://api.example/", &token, json!({ "nonce": nonce }));
        with_proof("GET", &gateway.url, &token, &proof)
            .header("origin", "https://app.example")
            .reply()
            .await
    };
    let challenge = ask(&world.gateway, &world, "").await.refused("proof_invalid");
    assert_contains(challenge.header("www-authenticate"), &["error=\"use_dpop_nonce\""]);
    assert_contains(
        challenge.header("access-control-expose-headers"),
        &["dpop-nonce", "www-authenticate"],
    );
    let nonce = challenge.header("dpop-nonce");
    for gateway in [&world.gateway, &second] {
        ask(gateway, &world, nonce).await.ok();
        assert_eq!(world.backend.last().claims()["sub"], "acme:alice");
    }
    ask(&stranger.gateway, &stranger, nonce).await.refused("proof_invalid");
    let (time, tag) = nonce.split_once('.').unwrap();
    ask(&second, &world, &format!("{}.{tag}", time.parse::<i64>().unwrap() + 1))
        .await
        .refused("proof_invalid");
}

#[tokio::test]
async fn settings_say_which_tokens_must_or_may_not_be_bound() {
    let (mut world, _provider) = login_world("").await;
    let (holder, plain) = (Holder::new("ES256"), world.token(json!({})));
    let (url, bound) = (world.url("/a"), holder.token(&world, json!({})));
    let original = format!("{UPSTREAM}credential = \"original\"\n");
    for (settings, codes, advertised) in [
        (String::new(), ["", ""], [true, false]),
        (format!("{TENANT}dpop = \"required\""), ["proof_invalid", ""], [true, true]),
        (format!("{ROUTE}bound_tokens = true"), ["proof_invalid", ""], [true, true]),
        (format!("{TENANT}dpop = \"off\""), ["", "token_missing"], [false, false]),
        (original.clone(), ["", "claim_invalid"], [false, false]),
    ] {
        world.reconfigure(&settings).await;
        let found = [
            world.gateway.get("/a", &plain).await.code(),
            holder.request("GET", &url, &bound).reply().await.code(),
        ];
        assert_eq!(found, codes, "{settings}");
        assert_ne!(world.gateway.get("/a", &bound).await.status, 200);
        let document = world
            .gateway
            .request("GET", "/.well-known/oauth-protected-resource/a")
            .reply()
            .await
            .json();
        assert_eq!(
            ["dpop_signing_alg_values_supported", "dpop_bound_access_tokens_required"]
                .map(|name| document.get(name).is_some()),
            advertised,
            "{settings}"
        );
    }

    world.configure(&format!(
        "{TENANT}{LOGIN}dpop = \"required\"\n{CLIENT}{ROUTE}bound_tokens = true"
    ));
    world.restart().await;
    assert_eq!(world.gateway.exchange("billing", &plain, &[]).await.code(), "proof_invalid");
    assert_page(&world.logged_in().await.step(&world.url("/a")).await, 401, &["not for browsers"]);

    for (settings, said) in [
        (format!("{original}{ROUTE}bound_tokens = true"), "never forwarded"),
        (format!("{PUBLIC}bound_tokens = true"), "keep nobody out"),
    ] {
        world.configure(&settings);
        assert_contains(&world.site.run(&["check"]).await.exited(2).err, &[said]);
    }
}

#[tokio::test]
async fn a_binding_that_cannot_be_checked_is_refused_and_an_opaque_tokens_is_checked() {
    let world = World::start(&format!("{TENANT}introspection = {{ client_id = \"a\", client_secret = \"b\" }}\n{ROUTE}token_from = \"query\"")).await;
    let (holder, url) = (Holder::new("ES256"), world.url("/"));
    let jkt = &holder.binding()["cnf"]["jkt"];
    for claims in [
        json!({ "cnf": {} }),
        json!({ "cnf": "x" }),
        json!({ "cnf": { "jkt": "short" } }),
        json!({ "cnf": { "jkt": jkt, "kid": "k" } }),
        json!({ "cnf": { "jkt": jkt, "x5t#S256": jkt } }),
        json!({ "cnf": null, "token_type": "DPoP" }),
    ] {
        world
            .stops(
                holder.request("GET", &url, &holder.token(&world, claims)).reply(),
                "claim_invalid",
            )
            .await;
    }
    let keycloaks =
        world.token(json!({ "typ": "DPoP", "cnf": { "jkt": jkt, "kc-jkt-type": "DPoP" } }));
    holder.request("GET", &url, &keycloaks).reply().await.ok();
    world
        .stops(
            world.gateway.request("GET", &format!("/?access_token={keycloaks}")).reply(),
            "proof_invalid",
        )
        .await;

    world.provider.server.json(
        "/introspect",
        merged(
            holder.binding(),
            json!({ "active": true, "aud": "api", "sub": "alice", "token_type": "DPoP" }),
        ),
    );
    holder.request("GET", &url, "opaque").reply().await.ok();
    world.refuses("opaque", "proof_invalid").await;
}

#[tokio::test]
async fn explain_shows_the_binding_and_checks_a_proof() {
    let (world, holder) =
        (World::start("public_url = \"https://api.example\"").await, Holder::new("ES256"));
    let token = holder.token(&world, json!({}));
    let explain = async |more: &[&str]| {
        world.site.run(&[&["explain", "--path", "/a", "--token", &token], more].concat()).await
    };
    assert_contains(&explain(&[]).await.exited(1).out, &["proof_invalid", "`--assume-proof`"]);
    assert_contains(
        &explain(&["--assume-proof"]).await.exited(0).out,
        &["assumed, and not checked"],
    );
    let proof = |url| holder.proof("GET", url, &token, json!({}));
    explain(&["--dpop", &proof("https://api.example/a")]).await.exited(0);
    assert_contains(
        &explain(&["--dpop", &proof("http://inner/a")]).await.exited(1).out,
        &["`htu`", "https://api.example"],
    );
}

#[tokio::test]
async fn a_route_that_no_bound_token_can_reach_is_a_warning() {
    let stage = Stage::new().await;
    stage.configure(&format!("{TENANT}dpop = \"off\"\n{ROUTE}bound_tokens = true"));
    let checked = stage.site.run(&["check", "--offline", "--strict"]).await.exited(1);
    assert_contains(&(checked.out + &checked.err), &["lets nobody in"]);
}
