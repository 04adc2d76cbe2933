//! What backends are handed, and how they verify it.

use std::os::unix::fs::PermissionsExt;

use claimgate::backend::Verifier;

use crate::support::*;

#[tokio::test]
async fn the_internal_token_is_as_documented() {
    let settings = format!(
        "public_url = \"https://api.example.com/\"\n{TENANT}attributes = {{ department = \"dept\", site = \"site\" }}\n\
         {UPSTREAM}audience = \"shop\"\nclaims = [\"email\", \"groups\", \"department\", \"site\"]"
    );
    let world = World::start(&settings).await;
    let token = world.token(json!({ "roles": ["reader"], "groups": ["sales"], "scp": ["b", "a"], "azp": "web", "email": "a@example.com", "dept": "audit", "other": 1 }));
    let claims = world.allows(&token).await;

    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 60);
    assert!(claims["jti"].is_string() && claims["lineage"].is_string());
    let expected = json!({
        "iss": "https://api.example.com/_auth", "aud": "shop", "sub": "acme:alice", "tenant": "acme", "user_id": "alice",
        "roles": ["reader"], "scope": "a b", "client_id": "web", "email": "a@example.com", "groups": ["sales"], "department": "audit",
    });
    assert_eq!(
        merged(claims, json!({ "exp": null, "iat": null, "jti": null, "lineage": null })),
        expected
    );

    let keys = world.gateway.request("GET", "/_auth/jwks.json").reply().await.ok().json();
    let key = &keys["keys"][0];
    assert_eq!(
        header_of(&world.backend.last().token()),
        json!({ "alg": "ES256", "typ": "at+jwt", "kid": key["kid"] })
    );
    assert_eq!(
        key.as_object().unwrap().keys().collect::<Vec<_>>(),
        ["crv", "kty", "x", "y", "kid", "alg", "use"]
    );
    let discovery = world
        .gateway
        .request("GET", "/_auth/.well-known/openid-configuration")
        .reply()
        .await
        .ok()
        .json();
    assert_eq!(
        (&discovery["issuer"], &discovery["jwks_uri"]),
        (&expected["iss"], &json!("https://api.example.com/_auth/jwks.json"))
    );

    let internal = world.backend.last().token();
    world.refuses(&internal, "issuer_unknown").await;
    world.refuses_at("/_auth/me", &internal, "issuer_unknown").await;
}

#[tokio::test]
async fn it_never_outlives_its_source() {
    let world = World::start("").await;
    let expires_at = now() + 25;
    assert_eq!(world.allows(&world.token(json!({ "exp": expires_at }))).await["exp"], expires_at);
    let within_skew = world.allows(&world.token(json!({ "exp": now() - 10 }))).await;
    assert_eq!(within_skew["exp"].as_i64().unwrap() - within_skew["iat"].as_i64().unwrap(), 5);
}

#[tokio::test]
async fn it_is_reused_while_half_of_its_life_is_left() {
    let world = World::start("mint.ttl = 6").await;
    let token = world.token(json!({}));
    let first = world.allows(&token).await;
    let issued_at = first["iat"].as_i64().unwrap();
    eventually("a new token", async || {
        let asked_at = now();
        let claims = world.allows(&token).await;
        let is_new = claims["jti"] != first["jti"];
        assert!(if is_new {
            claims["iat"].as_i64().unwrap() >= issued_at + 3
        } else {
            asked_at < issued_at + 3
        });
        is_new
    })
    .await;
}

#[tokio::test]
async fn the_signing_key_is_private_and_outlasts_a_restart() {
    let mut world = World::start("").await;
    for file in ["keys/signing.json", "keys/store.secret", "data/claimgate.db"] {
        assert_eq!(
            world.site.path(file).metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{file}"
        );
    }
    assert_eq!(world.site.read("keys/.gitignore"), "*\n");
    let published = world.gateway.request("GET", "/_auth/jwks.json").reply().await.text;
    world.restart().await;
    assert_eq!(world.gateway.request("GET", "/_auth/jwks.json").reply().await.text, published);
}

#[tokio::test]
async fn a_damaged_or_newer_key_file_stops_the_start_and_stays() {
    let mut world = World::start("").await;
    world.gateway.kill().await;
    let whole = world.site.read("keys/signing.json");
    for (content, cause) in [
        (String::new(), "damaged"),
        (whole[..whole.len() / 2].to_owned(), "damaged"),
        (whole.replace("\"private_key\": \"M", "\"private_key\": \"A"), "damaged"),
        (whole.replace("\"version\": 1", "\"version\": 2"), "upgrade Claimgate"),
    ] {
        world.site.write("keys/signing.json", &content);
        assert_contains(&world.site.run(&["serve"]).await.exited(1).err, &["signing.json", cause]);
        assert_eq!(world.site.read("keys/signing.json"), content);
    }
}

#[tokio::test]
async fn the_backend_library_takes_only_this_gateways_tokens_for_this_service() {
    for algorithm in ["ES256", "EdDSA", "RS256"] {
        let mut world = World::start(&format!("mint.algorithm = \"{algorithm}\"")).await;
        let token = world.token(json!({ "roles": "reader", "scope": "a b" }));
        let claims = world.allows(&token).await;
        let (internal, url) = (world.backend.last().token(), world.gateway.url.clone());
        let verifier = Verifier::new(&url, "orders").unwrap();

        let caller = verifier.verify(&internal).await.unwrap();
        assert_eq!(
            (&*caller.subject, &*caller.tenant, &*caller.user_id),
            ("acme:alice", "acme", "alice")
        );
        assert!(caller.has_role("reader") && caller.has_scope("b") && !caller.has_role("admin"));

        let code = async |verifier: &Verifier, token: &str| {
            verifier.verify(token).await.unwrap_err().code()
        };
        let parts: Vec<_> = internal.split('.').collect();
        let altered = |changes| {
            [parts[0], &b64(merged(claims.clone(), changes).to_string()), parts[2]].join(".")
        };
        assert_eq!(code(&verifier, &token).await, "issuer_unknown");
        assert_eq!(
            code(&verifier, &altered(json!({ "roles": ["admin"] }))).await,
            "signature_invalid"
        );
        assert_eq!(code(&verifier, &altered(json!({ "exp": now() - 10 }))).await, "token_expired");
        assert_eq!(
            code(&verifier, &world.provider.signer.sign_with(json!({ "typ": "at+jwt" }), &claims))
                .await,
            "key_unknown"
        );
        assert_eq!(
            code(&Verifier::new(&url, "billing").unwrap(), &internal).await,
            "audience_mismatch"
        );
        let other_gateway = Verifier::with_jwks_url(
            "https://other.example",
            "orders",
            &format!("{url}/_auth/jwks.json"),
        )
        .unwrap();
        assert_eq!(code(&other_gateway, &internal).await, "issuer_unknown");

        world.gateway.kill().await;
        verifier.verify(&internal).await.unwrap();
        world.backend.status("/down", 503);
        let cut_off =
            Verifier::with_jwks_url(&url, "orders", &format!("{}/down", world.backend.url))
                .unwrap();
        assert_eq!(code(&cut_off, &internal).await, "keys_unavailable");
    }
}

#[tokio::test]
#[ignore = "needs npm's jose, which tests/run installs"]
async fn an_unrelated_library_verifies_it() {
    for algorithm in ["ES256", "EdDSA", "RS256"] {
        let world = World::start(&format!("mint.algorithm = \"{algorithm}\"")).await;
        let claims = world.allows(&world.token(json!({}))).await;
        let input = json!({ "token": world.backend.last().token(), "issuer": format!("{}/_auth", world.gateway.url), "audience": "orders" });
        let verified = node("verify.mjs", input).await;
        assert_eq!(
            (&verified["payload"], &verified["header"]["alg"]),
            (&claims, &json!(algorithm))
        );
        assert_eq!(verified["header"]["kid"], verified["thumbprint"]);
    }
}

#[tokio::test]
async fn a_new_key_is_found_right_after_a_fetch_that_lacked_it() {
    let world = World::start("").await;
    world.allows(&world.token(json!({}))).await;
    let internal = world.backend.last().token();
    let keys = world.gateway.request("GET", "/_auth/jwks.json").reply().await.json();
    world.backend.json("/keys", json!({ "keys": [] }));
    let keys_url = format!("{}/keys", world.backend.url);
    let verifier = Verifier::with_jwks_url(&world.gateway.url, "orders", &keys_url).unwrap();
    assert_eq!(verifier.verify(&internal).await.unwrap_err().code(), "key_unknown");
    world.backend.json("/keys", keys);
    assert_eq!(verifier.verify(&internal).await.unwrap().subject, "acme:alice");
}
