//! TLS, HTTP/2, gRPC, CORS and resource metadata.

use crate::support::*;

fn trusting(pki: &Pki) -> reqwest::ClientBuilder {
    client_builder()
        .tls_certs_only([reqwest::Certificate::from_pem(pki.authority.as_bytes()).unwrap()])
}

#[tokio::test]
async fn tls_serves_both_versions_and_takes_a_new_certificate() {
    let (stage, first, second) = (Stage::new().await, Pki::new(), Pki::new());
    stage.site.write("tls/chain.pem", &first.certificate);
    stage.site.write("tls/key.pem", &first.key);
    let world =
        stage.start("tls = { certificate = \"tls/chain.pem\", key = \"tls/key.pem\" }").await;
    let (url, token) = (world.gateway.url.replace("http", "https"), world.token(json!({})));
    let get = async |client: reqwest::ClientBuilder| {
        client.build().unwrap().get(&url).bearer_auth(&token).send().await
    };

    for (client, version) in [
        (trusting(&first), http::Version::HTTP_2),
        (trusting(&first).http1_only(), http::Version::HTTP_11),
    ] {
        assert_eq!(get(client).await.unwrap().error_for_status().unwrap().version(), version);
    }
    let seen = world.backend.last();
    assert_eq!(
        (seen.header("x-forwarded-proto"), &seen.claims()["iss"]),
        (Some("https"), &json!(format!("{url}/_auth")))
    );

    world.site.write("tls/chain.pem", &second.certificate);
    world.gateway.logged(&["old ones stay in force", "tls.key"]).await;
    get(trusting(&first)).await.unwrap();
    world.site.write("tls/key.pem", &second.key);
    eventually("the new certificate", async || get(trusting(&second)).await.is_ok()).await;
}

#[tokio::test]
async fn http2_without_tls_is_taken_and_a_revocation_cuts_one_stream_of_it() {
    let world = World::start("").await;
    world.backend.on("/endless", |_| {
        axum::body::Body::from_stream(futures_util::stream::pending::<Result<String, String>>())
    });
    let client = client_builder().http2_prior_knowledge().build().unwrap();
    let (alice, bob) = (world.token(json!({})), world.token(json!({ "sub": "bob" })));
    let body =
        reqwest::Body::wrap_stream(futures_util::stream::iter(["a", "b"].map(Ok::<_, String>)));
    client
        .post(world.url("/"))
        .bearer_auth(&bob)
        .header("cookie", "a=1")
        .header("cookie", "b=2")
        .body(body)
        .reply()
        .await
        .ok();
    let seen = world.backend.last();
    assert_eq!(
        (seen.header("cookie"), &seen.body[..], seen.header("x-forwarded-host")),
        (Some("a=1; b=2"), &b"ab"[..], world.gateway.url.strip_prefix("http://"))
    );

    let open =
        async |token| client.get(world.url("/endless")).bearer_auth(token).send().await.unwrap();
    let (alices, _bobs) = (open(&alice).await, open(&bob).await);
    world.gateway.revoke_user("acme", "alice").await.ok();
    assert!(!alices.text().await.unwrap_err().is_timeout());
    assert_eq!(
        world.gateway.metric("claimgate_requests_in_flight").await,
        2.0,
        "bob's stream, and this scrape"
    );
}

#[tokio::test]
async fn an_https_upstream_is_checked_against_its_authority() {
    let pki = Pki::new();
    for (authority, code) in [(&pki.authority, ""), (&Pki::new().authority, "upstream_unreachable")]
    {
        let stage = Stage { backend: Mock::start_tls(&pki).await, ..Stage::new().await };
        stage.backend.status("*", 200);
        stage.site.write("ca.pem", authority);
        let world = stage.start(&format!("{UPSTREAM}ca_file = \"ca.pem\"")).await;
        assert_eq!(
            (
                world.gateway.get("/", &world.token(json!({}))).await.code(),
                world.backend.seen().len()
            ),
            (code.into(), usize::from(code.is_empty()))
        );
    }
}

#[tokio::test]
async fn http2_goes_out_with_and_without_tls() {
    for has_tls in [false, true] {
        // A second gateway is the backend, as it speaks HTTP/2 and counts its connections.
        let (inner, pki) = (Stage::new().await, Pki::new());
        inner.site.write("chain.pem", &pki.certificate);
        inner.site.write("key.pem", &pki.key);
        let inner = inner
            .start(&format!(
                "{}\n{PUBLIC}",
                if has_tls {
                    "tls = { certificate = \"chain.pem\", key = \"key.pem\" }"
                } else {
                    ""
                }
            ))
            .await;
        inner.backend.on("*", |seen| seen.body);
        let (stage, url) = (
            Stage::new().await,
            inner.gateway.url.replace("http", if has_tls { "https" } else { "http" }),
        );
        stage.site.write("ca.pem", &pki.authority);
        let outer = stage.start(&format!("workers = 1\n[upstreams.orders]\nurl = \"{url}\"\nhttp2 = true\nca_file = \"ca.pem\"\n{PUBLIC}")).await;

        let replies = futures_util::future::join_all(
            (0..20).map(|n| outer.gateway.request("POST", "/a?b").body(n.to_string()).reply()),
        )
        .await;
        assert!(replies.iter().enumerate().all(|(n, reply)| reply.text == n.to_string()));
        assert_eq!(
            (inner.gateway.metric("claimgate_connections").await, &*inner.backend.last().target),
            (2.0, "/a?b"),
            "one, and this scrape"
        );
    }
}

#[tokio::test]
#[ignore = "needs npm's grpc-js, which tests/run installs"]
async fn a_real_grpc_client_gets_streams_trailers_and_refusals_as_statuses() {
    let server = NodeServer::start("grpc.mjs", json!({})).await;
    let route = "[routes.echo]\npath = \"/test.Echo/{method}\"\nupstream = \"orders\"\nallow = { roles = \"reader\" }";
    let world = World::start(&format!(
        "limits.idle = \"1h\"\n{}{route}",
        UPSTREAM.replace("$backend", &server.url)
    ))
    .await;
    let input = json!({ "gateway": world.gateway.url, "token": world.token(json!({ "roles": "reader" })), "roleless": world.token(json!({})) });
    let expected = json!({
        "unary": "hello from acme:alice", "trailer": "kept", "backendError": [9, "not now"], "chat": ["one", "two", "three"],
        "noToken": [16, "token_missing"], "noRole": [7, "forbidden"], "noRoute": [12, "route_unknown"], "endedByLogout": true,
    });
    assert_eq!(node("grpc.mjs", input).await, expected);
}

#[tokio::test]
async fn preflights_are_answered_first_and_refusals_carry_cors_headers() {
    let world = World::start("cors = { origins = \"https://app.example\", credentials = true, expose_headers = \"X-Total\" }").await;
    world.backend.on("*", |_| [("access-control-allow-origin", "*")]);
    let (app, evil) = ("Origin: https://app.example", "Origin: https://evil.example");
    let asks =
        ["Access-Control-Request-Method: PUT", "Access-Control-Request-Headers: authorization"];
    let cors =
        |reply: &Reply, name: &str| reply.header(&format!("access-control-{name}")).to_owned();

    let preflight = world.gateway.raw("OPTIONS /orders/7", &[app, asks[0], asks[1]]).await;
    assert_eq!((preflight.status, world.backend.seen().len()), (204, 0));
    assert_eq!(
        ["allow-origin", "allow-methods", "allow-headers", "allow-credentials"]
            .map(|name| cors(&preflight, name)),
        ["https://app.example", "PUT", "authorization", "true"]
    );
    let refused = world
        .stops(world.gateway.raw("OPTIONS /orders/7", &[evil, asks[0]]), "cross_site_request")
        .await;
    assert_eq!(cors(&refused, "allow-origin"), "");

    let missing =
        world.stops(world.gateway.raw("OPTIONS /orders/7", &[app]), "token_missing").await;
    assert_eq!(cors(&missing, "allow-origin"), "https://app.example");
    assert_contains(&cors(&missing, "expose-headers"), &["www-authenticate", "x-total"]);
    let authorization = format!("Authorization: Bearer {}", world.token(json!({})));
    for (origin, allowed) in [(app, "https://app.example"), (evil, "")] {
        let reply = world.gateway.raw("GET /", &[origin, &authorization]).await.ok();
        assert_eq!((&*cors(&reply, "allow-origin"), reply.header("vary")), (allowed, "Origin"));
    }
}

#[tokio::test]
async fn a_challenge_leads_to_the_routes_issuers_and_scopes() {
    let tenant = |name, more| {
        format!(
            "[tenants.{name}]\nissuer = \"https://{name}.example/\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n{more}\n"
        )
    };
    let route = "[routes.mcp]\npath = \"/mcp\"\nmethods = \"POST\"\ntenants = \"acme\"\nupstream = \"orders\"\nallow = { scopes = \"tools files\" }\n";
    let world = World::start(
        &[TENANT, &tenant("globex", ""), &tenant("quiet", "advertise = false"), route].concat(),
    )
    .await;

    let challenge = world
        .stops(world.gateway.request("POST", "/mcp").reply(), "token_missing")
        .await
        .header("www-authenticate")
        .to_owned();
    let metadata = Browser::new()
        .fetch(challenge.split("resource_metadata=\"").nth(1).unwrap().trim_end_matches('"'))
        .await
        .ok()
        .json();
    let expected = json!({ "resource": world.url("/mcp"), "authorization_servers": [world.provider.url], "scopes_supported": ["tools", "files"], "bearer_methods_supported": ["header"], "dpop_signing_alg_values_supported": metadata["dpop_signing_alg_values_supported"].as_array().unwrap() });
    assert_eq!(metadata, expected);
    let whole =
        Browser::new().fetch(&world.url("/.well-known/oauth-protected-resource")).await.ok().json();
    assert_eq!(
        (&whole["resource"], &whole["authorization_servers"]),
        (&json!(world.gateway.url), &json!([world.provider.url, "https://globex.example/"]))
    );

    let token = world.token(json!({ "scope": "tools" }));
    let narrow = world.stops(world.gateway.call("POST", "/mcp", &token), "forbidden").await;
    assert_contains(
        narrow.header("www-authenticate"),
        &["error=\"insufficient_scope\", scope=\"tools files\", resource_metadata="],
    );
}
