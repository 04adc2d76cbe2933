//! Browser login, from the first redirect to the callback.

use crate::support::*;

#[tokio::test]
async fn a_navigation_comes_back_to_its_url_and_a_script_gets_401() {
    let (world, provider) = login_world("").await;
    provider.script().id_claims = json!({ "roles": ["reader"] });
    let (browser, page) = (Browser::new(), world.url("/orders/7?tab=a%20b&x=1"));
    world.stops(browser.fetch(&page), "token_missing").await;
    world
        .stops(
            browser
                .request("GET", &page)
                .header("accept", "text/html")
                .header("sec-fetch-mode", "cors")
                .reply(),
            "token_missing",
        )
        .await;
    let posted = browser.request("POST", &page).header("accept", "text/html").reply().await;
    assert_page(&posted, 401, &["token_missing", "Log in"]);

    browser.cookies.lock().unwrap().insert("theme".into(), "dark".into());
    let (url, reply) = browser.visit(&page).await;
    assert_eq!((url, reply.text), (page, "from the backend".into()));
    let seen = world.backend.last();
    assert_eq!(
        (&seen.claims()["sub"], &seen.claims()["roles"], seen.header("cookie")),
        (&json!("acme:alice"), &json!(["reader"]), Some("theme=dark"))
    );

    let asked =
        query_of(&format!("http://a{}", world.provider.server.calls("/authorization")[0].target));
    assert_eq!(
        (&*asked["scope"], &*asked["code_challenge_method"]),
        ("openid profile email offline_access", "S256")
    );
    assert_eq!(
        world.provider.server.calls("/token")[0].header("authorization"),
        Some("Basic d2ViOmh1c2g=")
    );
}

#[tokio::test]
async fn the_client_authenticates_in_each_way() {
    let (rsa, ec) = (Signer::new("RS256", "k"), Signer::new("ES256", "k"));
    for (settings, key, expected) in [
        (
            "client_secret = \"hush\"\nclient_auth = \"body\"",
            &ec,
            &["client_id", "client_secret"][..],
        ),
        ("client_auth = \"none\"", &ec, &["client_id"]),
        (
            "private_key_file = \"key.pem\"\nkey_id = \"k1\"",
            &ec,
            &["client_assertion", "client_assertion_type", "client_id"],
        ),
        (
            "private_key_file = \"key.pem\"\nkey_id = \"k1\"",
            &rsa,
            &["client_assertion", "client_assertion_type", "client_id"],
        ),
    ] {
        let stage = Stage::new().await;
        LoginProvider::add_to(&stage.provider);
        stage.site.write("key.pem", pem("PRIVATE KEY", key.pkcs8()));
        let world = stage.start(&with_login(settings)).await;
        world.logged_in().await;
        let call = &world.provider.server.calls("/token")[0];
        let form: std::collections::BTreeMap<_, _> =
            call.form().into_iter().filter(|(name, _)| name.starts_with("client")).collect();
        assert!(form.keys().eq(expected) && call.header("authorization").is_none());
        if let Some(assertion) = form.get("client_assertion") {
            assert_eq!(
                header_of(assertion),
                json!({ "alg": key.algorithm, "typ": "JWT", "kid": "k1" })
            );
            assert_eq!(claims_of(assertion)["aud"], format!("{}/token", world.provider.url));
        }
    }
}

#[tokio::test]
async fn presets_ask_for_refresh_tokens_their_providers_way() {
    for (preset, scopes, expected) in [
        (
            "google",
            "scopes = \"email offline_access\"",
            json!({ "scope": "openid email", "access_type": "offline", "prompt": "consent" }),
        ),
        ("cognito", "", json!({ "scope": "openid profile email" })),
        (
            "keycloak",
            "params = { prompt = \"login\" }",
            json!({ "scope": "openid profile email", "prompt": "login" }),
        ),
        ("auth0", "", json!({ "scope": "openid profile email offline_access", "audience": "api" })),
        ("okta", "", json!({ "scope": "openid profile email offline_access" })),
    ] {
        let (world, provider) =
            login_world(&with_login(&format!("client_auth = \"none\"\n{scopes}")).replacen(
                "audience",
                &format!("provider = \"{preset}\"\naudience"),
                1,
            ))
            .await;
        provider.script().answer = json!({ "refresh_token": null });
        let browser = world.logged_in().await;
        assert_eq!(browser.fetch(&world.url("/_auth/me")).await.ok().json()["subject"], "alice");
        let asked = json!(query_of(&format!(
            "http://a{}",
            world.provider.server.calls("/authorization")[0].target
        )));
        assert_eq!(merged(asked.clone(), expected), asked);
        world.gateway.logged(&["no refresh token came", "\"help\""]).await;
    }
}

#[tokio::test]
async fn identity_comes_from_the_id_token_userinfo_and_an_access_token_that_verifies() {
    let (world, provider) =
        login_world(&with_login("client_auth = \"none\"\nuserinfo = true")).await;
    world.provider.server.json("/userinfo", json!({ "sub": "alice", "groups": ["sales"] }));
    provider.script().id_claims = json!({ "email": "a@example.com" });
    let roles = json!({ "roles": ["admin"], "sub": "ignored" });
    for (access_token, expected) in [
        (json!(world.token(roles.clone())), json!({ "roles": ["admin"], "groups": ["sales"] })),
        (
            json!(Signer::new("ES256", "first").sign(&world.provider.claims(roles))),
            json!({ "roles": [], "groups": ["sales"] }),
        ),
        (json!("opaque"), json!({ "roles": [], "groups": ["sales"] })),
        (json!(null), json!({ "roles": [], "groups": [] })),
    ] {
        provider.script().answer = json!({ "access_token": access_token, "expires_in": null });
        let me = world.logged_in().await.fetch(&world.url("/_auth/me")).await.ok().json();
        assert_eq!(
            merged(
                me.clone(),
                merged(expected, json!({ "subject": "alice", "email": "a@example.com" }))
            ),
            me
        );
    }
    provider.script().answer = json!({});
    world.provider.server.json("/userinfo", json!({ "sub": "mallory" }));
    assert_page(&world.log_in(&Browser::new(), "").await, 400, &["another user"]);
}

#[tokio::test]
async fn a_wrong_id_token_starts_no_login() {
    let (world, provider) = login_world(&format!("{TENANT}require.org = \"north\"\n{LOGIN}")).await;
    for changes in [
        json!({ "nonce": "another" }),
        json!({ "nonce": null }),
        json!({ "aud": "api" }),
        json!({ "aud": ["web", "other"], "azp": "other" }),
        json!({ "iss": "https://other.example" }),
        json!({ "exp": 1 }),
        json!({ "sub": null }),
        json!({ "iat": null }),
        json!({ "org": "south" }),
    ] {
        let mut claims = json!({ "org": "north" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        provider.script().id_claims = claims;
        assert_page(&world.log_in(&Browser::new(), "").await, 400, &["Try again"]);
    }
    provider.script().answer = json!({ "id_token": null });
    assert_page(&world.log_in(&Browser::new(), "").await, 503, &["provider_unavailable"]);
}

#[tokio::test]
async fn a_callback_counts_only_in_its_own_browser_and_from_its_own_issuer() {
    let (world, provider) = login_world("").await;
    let (browser, victim) = (Browser::new(), Browser::new());
    let callback = browser.go_until(&world.url("/page"), "/_auth/callback").await;
    victim.go_until(&world.url("/page"), "/_auth/callback").await;
    for stranger in [&victim, &Browser::new()] {
        assert_page(&stranger.step(&callback).await, 400, &["another browser"]);
    }
    let (without_issuer, _) = callback.split_once("&iss=").unwrap();
    assert_page(&browser.step(without_issuer).await, 400, &["not from the provider"]);
    assert_page(
        &browser.step(&format!("{without_issuer}&iss=https://other.example")).await,
        400,
        &["not from the provider"],
    );
    assert_page(
        &browser.step(&callback.replace("state=A", "state=B")).await,
        400,
        &["not started here"],
    );
    assert!(world.provider.server.calls("/token").is_empty());

    for _ in 0..2 {
        assert_eq!(browser.step(&callback).await.header("location"), world.url("/page"));
    }
    assert_eq!(provider.counts(), (0, 0));
}

#[tokio::test]
async fn cancelling_leads_to_a_plain_page_with_a_way_back() {
    let (world, _provider) = login_world("").await;
    let browser = Browser::new();
    let state = query_of(
        &browser.go_until(&world.url("/page?a=%22%3E%3Cb%3E"), "/authorization").await,
    )["state"]
        .clone();
    let page = browser
        .step(&world.url(&format!("/_auth/callback?state={state}&error=access_denied")))
        .await;
    assert_page(&page, 403, &["cancelled"]);
    let entry =
        world.gateway.console(&format!("/refusals?id={}", page.header("x-request-id"))).await;
    assert_contains(&entry, &["their assignment", "answer was access_denied", "Who acme"]);
    let way_back =
        page.text.split("href=\"").nth(1).unwrap().split('"').next().unwrap().replace("&amp;", "&");
    assert_eq!(browser.visit(&way_back).await.0, world.url("/page?a=%22%3E%3Cb%3E"));

    let page = browser
        .step(&world.url(&format!(
            "/_auth/callback?state={state}&error=%3Cscript%3E&error_description=%3Cscript%3E"
        )))
        .await;
    assert_page(&page, 503, &["&lt;script&gt;"]);
    assert!(!page.text.contains("<script"));
}

#[tokio::test]
async fn return_to_cannot_leave_the_site() {
    let (world, _provider) = login_world("trusted_origins = \"https://app.example\"").await;
    let query = |target: &str| {
        format!(
            "?return_to={}",
            url::form_urlencoded::byte_serialize(target.as_bytes()).collect::<String>()
        )
    };
    let (own, long) = (&world.gateway.url, format!("/{}", "a".repeat(3000)));
    for target in [
        "https://evil.example/",
        "//evil.example",
        "/\\evil.example",
        "/\t/evil.example",
        "javascript:alert(1)",
        "/_auth/login",
        &long,
        &format!("{own}@evil.example"),
        &format!("blob:{own}/x"),
        &own.replace("//", "//user@"),
        "https://app.example.evil.example",
    ] {
        world
            .gateway
            .request("GET", &format!("/_auth/login{}", query(target)))
            .reply()
            .await
            .refused("request_invalid");
    }
    for (target, expected) in [
        ("/a/../b?c#d", format!("{own}/b?c#d")),
        ("/.//evil.example", format!("{own}//evil.example")),
        ("https://app.example/x", "https://app.example/x".into()),
    ] {
        assert_eq!(
            world.log_in(&Browser::new(), &query(target)).await.header("location"),
            expected
        );
    }
}

#[tokio::test]
async fn several_tabs_log_in_at_once_and_nothing_piles_up() {
    let (world, _provider) = login_world("").await;
    let (browser, pages) = (Browser::new(), ["/one", "/two", "/three"].map(|path| world.url(path)));
    let callbacks = futures_util::future::join_all(
        pages.iter().map(|page| browser.go_until(page, "/_auth/callback")),
    )
    .await;
    let cookies = browser.cookie_header();
    for _ in 0..30 {
        browser.go_until(&pages[0], "/authorization").await;
    }
    assert_eq!(browser.cookie_header(), cookies);
    assert!(world.site.count_rows("records WHERE kind = 'grant'") == 0);

    let mut logins = std::collections::BTreeSet::new();
    for (callback, page) in callbacks.iter().zip(&pages).rev() {
        assert_eq!(&browser.visit(callback).await.0, page);
        logins.insert(browser.cookies.lock().unwrap()["claimgate_acme"].clone());
    }
    assert_eq!((logins.len(), world.site.count_rows("records WHERE kind = 'grant'")), (1, 1));

    // Logging in again on purpose gives a new cookie, and ends the old one.
    let old = format!("Cookie: {}", browser.cookie_header());
    world.log_in(&browser, "").await;
    browser.fetch(&pages[0]).await.ok();
    world.stops(world.gateway.raw("GET /", &[&old]), "token_revoked").await;
}

#[tokio::test]
async fn one_provider_cannot_get_the_codes_of_another_that_does_not_name_itself() {
    let quiet = Provider::start().await;
    LoginProvider::add_to(&quiet);
    let at = |path| format!("{}/{path}", quiet.url);
    quiet.server.json(DISCOVERY, json!({ "issuer": quiet.url, "jwks_uri": at("keys"), "authorization_endpoint": at("authorization"), "token_endpoint": at("token") }));
    let (world, _provider) = login_world(&format!(
        "{TENANT}{LOGIN}[tenants.quiet]\nissuer = \"{}\"\naudience = \"api\"\n{LOGIN}",
        quiet.url
    ))
    .await;
    let uris =
        world.site.run(&["check", "--json"]).await.exited(0).json()["redirect_uris"].to_string();
    assert_contains(&uris, &["/_auth/callback\"", "/_auth/callback/quiet\""]);

    // acme sends the browser on to the other provider, which answers with acme's `state`.
    let browser = Browser::new();
    let acmes_state =
        query_of(&browser.go_until(&world.url("/_auth/login?tenant=acme"), "/authorization").await)
            ["state"]
            .clone();
    let callback =
        browser.go_until(&world.url("/_auth/login?tenant=quiet"), "/_auth/callback/quiet").await;
    let mixed = callback
        .split_once("&iss=")
        .unwrap()
        .0
        .replace(&query_of(&callback)["state"], &acmes_state);
    assert_page(&browser.step(&mixed).await, 400, &["not started here"]);
    assert!(world.provider.server.calls("/token").is_empty());
    browser.visit(callback.split_once("&iss=").unwrap().0).await.1.ok();
}
