//! What real providers do that the standards do not, in small cases that need none of them.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};

use crate::support::*;

#[tokio::test]
async fn only_a_definite_no_to_a_refresh_ends_the_login() {
    let cases = [
        (400, json!({}), 401),
        (400, json!({ "error": "invalid_request" }), 401),
        (400, json!({ "error": "interaction_required" }), 401),
        (403, json!({ "error": "invalid_grant" }), 401),
        (403, json!({ "error": "access_denied" }), 401),
        (400, json!({ "error": "invalid_client" }), 503),
        (400, json!({ "error": "unauthorized_client" }), 503),
        (400, json!({ "error": "temporarily_unavailable" }), 503),
        (400, json!("a proxy's page"), 503),
        (401, json!({ "error": "access_denied" }), 503),
        (403, json!({}), 503),
        (404, json!({}), 503),
        (429, json!({ "error": "invalid_grant" }), 503),
        (500, json!({ "error": "invalid_request" }), 503),
    ];
    let (world, provider) = login_world("").await;
    provider.script().expires_in = 1;
    let mut browsers = Vec::new();
    for _ in 0..cases.len() + 3 {
        browsers.push(world.logged_in().await);
    }
    next_second().await;
    for ((status, body, expected), browser) in cases.into_iter().zip(&browsers) {
        provider.script().refresh_failure = Some((status, body.clone()));
        assert_eq!(browser.fetch(&world.url("/")).await.status, expected, "{status} {body}");
    }
    // The revocation endpoint says that the client is at fault, or cannot say.
    for (body, probed) in
        [(json!({}), 401), (json!({}), 503), (json!({ "error": "invalid_request" }), 401)]
    {
        provider.script().refresh_failure = Some((400, body));
        world.provider.server.status("/revocation", probed);
        browsers.pop().unwrap().fetch(&world.url("/")).await.refused("provider_unavailable");
    }
}

#[tokio::test]
async fn a_logout_token_without_exp_counts_while_it_is_fresh_and_only_once() {
    let world = World::start("").await;
    let token = world.token(json!({}));
    let without_expiry = |changes| {
        let claims = merged(claims_of(&world.logout_token(json!({}))), json!({ "exp": null }));
        world.provider.signer.sign(&merged(claims, changes))
    };
    for changes in
        [json!({ "iat": now() - 400 }), json!({ "iat": now() + 400 }), json!({ "iat": null })]
    {
        let logout = without_expiry(changes.clone());
        assert_eq!(back_channel(&world, &logout).await.status, 400, "{changes}");
    }
    world.gateway.logged(&["WARN", "a logout token was refused"]).await;
    world.allows(&token).await;

    let logout = without_expiry(json!({}));
    back_channel(&world, &logout).await.ok();
    world.refuses(&token, "token_revoked").await;
    assert_eq!(back_channel(&world, &logout).await.status, 400);
}

#[tokio::test]
async fn the_audience_may_be_in_another_claim_and_is_never_skipped() {
    let (world, _provider) =
        login_world(&format!("{TENANT}claims.audience = \"app.id\"\n{LOGIN}")).await;
    world.allows(&world.token(json!({ "aud": null, "app": { "id": "api" } }))).await;
    world.refuses(&world.token(json!({ "app": { "id": "other" } })), "audience_mismatch").await;
    world.refuses(&world.token(json!({})), "audience_mismatch").await;
    world.logged_in().await.fetch(&world.url("/")).await.ok();

    for (line, said) in [
        ("audience = []", "claims.audience"),
        ("audience = \"a\"\nclaims.audience = []", "empty list"),
    ] {
        world.configure(&TENANT.replace("audience = \"api\"", line));
        assert_contains(&world.site.run(&["check"]).await.exited(2).err, &[said]);
    }
}

#[tokio::test]
async fn secrets_may_be_encoded_and_several() {
    let (old, new) = ([0xfb; 32], [0xfe; 48]);
    let hex: String = new.iter().map(|byte| format!("{byte:02X}")).collect();
    let both = format!(
        "secret = [{:?}, {:?}]\nsecret_encoding = \"base64\"",
        STANDARD.encode(new),
        b64(old)
    );
    let world = World::start(&format!("{TENANT}key_refresh_max = 1\n{both}")).await;
    let signed =
        |secret: &[u8]| Signer::hmac("HS256", "k", secret).sign(&world.provider.claims(json!({})));
    // Each secret must stay itself when the set is read again.
    let fetches =
        async || world.gateway.metric("claimgate_key_refreshes_total{result=\"ok\"}").await;
    for _ in 0..2 {
        world.allows(&signed(&old)).await;
        world.allows(&signed(&new)).await;
        let before = fetches().await;
        eventually("another reading", async || fetches().await > before).await;
    }
    world.refuses(&signed(b64(old).as_bytes()), "signature_invalid").await;

    world.reconfigure(&format!("{TENANT}secret = \"{hex}\"\nsecret_encoding = \"hex\"")).await;
    world.allows(&signed(&new)).await;
    world.refuses(&signed(&old), "signature_invalid").await;

    for (secret, said) in [("z".repeat(64), "is not hex"), ("ab".repeat(16), "fewer than 32 bytes")]
    {
        world.configure(&format!("{TENANT}secret = \"{secret}\"\nsecret_encoding = \"hex\""));
        let error = world.site.run(&["check"]).await.exited(2).err;
        assert!(error.contains(said) && !error.contains(&secret), "{error}");
    }
}

#[tokio::test]
async fn keys_may_come_as_certificates_by_id_or_in_a_spiffe_bundle() {
    let (key, other) = (Signer::new("ES256", "k"), Signer::new("ES256", "other"));
    let certificate = |key: &Signer| pem("CERTIFICATE", key.certificate());
    let of_use = |key: &Signer, purpose| merged(key.jwk(), json!({ "use": purpose }));
    for document in [
        json!({ "k": certificate(&key), "damaged": "-----BEGIN CERTIFICATE-----", "other": certificate(&other) + &pem("PRIVATE KEY", other.pkcs8()) }),
        json!({ "k": pem("PUBLIC KEY", key.spki()) }),
        json!({ "keys": [of_use(&key, "jwt-svid"), of_use(&other, "x509-svid")] }),
    ] {
        let stage = Stage::new().await;
        stage.provider.server.json("/keys", document);
        let world = stage.start("").await;
        world.allows(&key.sign(&world.provider.claims(json!({})))).await;
        world.refuses(&other.sign(&world.provider.claims(json!({}))), "key_unknown").await;
    }
}

#[tokio::test]
async fn a_padded_token_is_read_and_revoked_in_every_spelling() {
    let world = World::start("").await;
    let header = json!({ "alg": "ES256", "kid": "first", "typ": "JWT" });
    let [header, claims] = [header, world.provider.claims(json!({ "jti": null }))]
        .map(|part| URL_SAFE.encode(part.to_string()));
    assert!(header.ends_with('='));
    let signed = format!("{header}.{claims}");
    let token =
        format!("{signed}.{}", URL_SAFE.encode(world.provider.signer.signature(signed.as_bytes())));
    world.allows(&token).await;
    world.refuses(&token.replace('=', ""), "signature_invalid").await;
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
    world.refuses(token.trim_end_matches('='), "token_revoked").await;
}

#[tokio::test]
async fn another_scheme_is_named_and_no_token_is_quoted() {
    let world = World::start("").await;
    let token = world.token(json!({}));
    for (value, mend) in [
        (format!("jwt {token}"), "in place of `JWT`"),
        (token.clone(), "put that before the token"),
    ] {
        let request = world.gateway.request("GET", "/").header("authorization", value).reply();
        let text = world.stops(request, "token_missing").await.text;
        assert!(text.contains(mend) && !text.contains(&token[..20]), "{text}");
    }
    assert_contains(&world.explain("/", &format!("JWT {token}")).await, &["in place of `JWT`"]);
}

#[tokio::test]
async fn a_client_assertion_is_as_each_provider_wants_it() {
    let key = Signer::new("RS256", "k");
    let certificate = key.certificate();
    let by_certificate =
        json!({ "alg": "PS256", "typ": "JWT", "x5t#S256": b64(digest(&SHA256, &certificate)) });
    let by_id = json!({ "alg": "RS256", "typ": "JWT", "kid": "k" });
    let with_id = "private_key_file = \"key.pem\"\nkey_id = \"k\"";
    for (preset, client, audience, header) in [
        ("zitadel", with_id, "", &by_id),
        ("auth0", with_id, "/", &by_id),
        ("okta", with_id, "/token", &by_id),
        ("generic", &format!("{with_id}\nassertion_audience = \"$issuer/own\""), "/own", &by_id),
        ("entra", "private_key_file = \"both.pem\"", "/token", &by_certificate),
        (
            "entra",
            "private_key_file = \"key.pem\"\ncertificate_file = \"certificate.cer\"",
            "/token",
            &by_certificate,
        ),
    ] {
        let stage = Stage::new().await;
        LoginProvider::add_to(&stage.provider).script().id_claims = json!({ "oid": "object" });
        stage.site.write("key.pem", pem("PRIVATE KEY", key.pkcs8()));
        stage.site.write(
            "both.pem",
            stage.site.read("key.pem") + &pem("CERTIFICATE", certificate.clone()),
        );
        stage.site.write("certificate.cer", &certificate);
        let world = stage
            .start(&with_login(client).replacen(
                "audience",
                &format!("provider = \"{preset}\"\naudience"),
                1,
            ))
            .await;
        world.logged_in().await;
        let assertion = &world.provider.server.calls("/token")[0].form()["client_assertion"];
        assert_eq!(&header_of(assertion), header, "{preset}");
        assert_eq!(
            claims_of(assertion)["aud"],
            format!("{}{audience}", world.provider.url),
            "{preset}"
        );
    }
}

#[tokio::test]
async fn cognito_gets_its_own_logout_parameters() {
    let (world, _provider) = login_world(&format!("{TENANT}provider = \"cognito\"\n{LOGIN}")).await;
    let ended = world.logged_in().await.send("POST", &world.url("/_auth/logout")).await.ok().json();
    assert_eq!(
        json!(query_of(ended["logout_url"].as_str().unwrap())),
        json!({ "client_id": "web", "logout_uri": world.url("/") })
    );
    assert_contains(&world.site.run(&["check"]).await.exited(0).out, &["post-logout URI"]);
}

#[tokio::test]
async fn a_logout_url_keeps_the_parameters_that_it_spells_out() {
    let login = with_login(
        "client_auth = \"none\"\nlogout_url = \"$issuer/out?logout_uri=https://a.example/bye\"",
    );
    let (world, _provider) =
        login_world(&login.replacen("audience", "provider = \"cognito\"\naudience", 1)).await;
    let ended = world.logged_in().await.send("POST", &world.url("/_auth/logout")).await.ok().json();
    assert!(
        ended["logout_url"]
            .as_str()
            .unwrap()
            .ends_with("?logout_uri=https://a.example/bye&client_id=web")
    );
}

#[tokio::test]
async fn an_access_token_for_another_client_is_not_exchanged_as_an_id_token() {
    let world = World::start(&format!(
        "{TENANT}claims.audience = \"client_id\"\nid_token_audience = \"web\"\n{CLIENT}"
    ))
    .await;
    assert_eq!(
        world
            .gateway
            .exchange_id_token(&world.token(json!({ "client_id": "stranger" })))
            .await
            .code(),
        "audience_mismatch"
    );
    world.gateway.exchange_id_token(&world.token(json!({ "aud": "web" }))).await.ok();
}

#[tokio::test]
async fn an_opaque_token_that_is_padded_json_stays_opaque() {
    let world = World::start(&format!(
        "{TENANT}introspection = {{ client_id = \"a\", client_secret = \"b\" }}"
    ))
    .await;
    world
        .provider
        .server
        .json("/introspect", json!({ "active": true, "aud": "api", "sub": "alice" }));
    world.allows(&STANDARD.encode(r#"{"id":"abcd"}"#)).await;
}
