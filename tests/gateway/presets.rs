//! Each preset, on a token of the shape that its provider documents.

use crate::support::*;

const DIRECTORY: &str = "11111111-1111-1111-1111-111111111111";

/// The keys come from the mock, so a real provider's issuer is never contacted.
async fn tenant(preset: &str, issuer: &str, more: &str) -> World {
    let tenant = format!(
        "[tenants.t]\nprovider = \"{preset}\"\nissuer = \"{issuer}\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n{more}"
    );
    World::start(&tenant).await
}

/// Checks these members of what the gateway makes of the token.
async fn reads(world: &World, token: &str, expected: Value) {
    world.allows(token).await;
    let me = world.gateway.get("/_auth/me", token).await.ok().json();
    assert_eq!(merged(me.clone(), expected), me);
}

async fn logout_ends_the_other(world: &World, claims: Value) {
    let (one, other) = (world.token(claims.clone()), world.token(claims));
    world.gateway.call("POST", "/_auth/logout", &one).await.ok();
    world.refuses(&other, "token_revoked").await;
}

#[tokio::test]
async fn generic() {
    let world = tenant("Generic", "$issuer", "").await;
    let claims = json!({ "azp": "web", "scope": "read  write", "role": "Site Admin", "groups": "Domain Users", "email": "a@example.com" });
    let expected = json!({ "subject": "alice", "client": "web", "scopes": ["read", "write"], "roles": ["Site Admin"], "groups": ["Domain Users"], "email": "a@example.com" });
    reads(&world, &world.token(claims), expected).await;
}

#[tokio::test]
async fn entra() {
    let (v1, v2) = (
        format!("https://sts.windows.net/{DIRECTORY}/"),
        format!("https://login.microsoftonline.com/{DIRECTORY}/v2.0"),
    );
    let world = World::start(&format!("[tenants.t]\nprovider = \"ENTRA\"\nissuer = [\"{v1}\", \"{v2}\"]\naudience = \"api\"\njwks_url = \"$issuer/keys?appid=1\"")).await;
    let claims = json!({ "iss": v2, "tid": DIRECTORY, "oid": "object", "sub": "pairwise", "jti": null, "uti": "u1", "azp": "app", "scp": "Files.Read User.Read", "roles": ["Approver"] });
    let expected = json!({ "subject": "object", "client": "app", "scopes": ["Files.Read", "User.Read"], "roles": ["Approver"] });
    let version_1 = merged(claims.clone(), json!({ "iss": v1, "azp": null, "appid": "app" }));
    reads(&world, &world.token(claims.clone()), expected.clone()).await;
    reads(&world, &world.token(version_1), expected).await;
    assert_eq!(world.provider.server.last().target, "/keys?appid=1");
    world
        .refuses(&world.token(merged(claims.clone(), json!({ "tid": "another" }))), "claim_invalid")
        .await;

    // Graph signs a hash of the nonce in its place, so the signature fails for everyone else.
    let for_graph = Signer::new("ES256", "first")
        .sign_with(json!({ "nonce": "n" }), &world.provider.claims(claims.clone()));
    assert_contains(
        &world.refuses(&for_graph, "signature_invalid").await.text,
        &["Microsoft Graph"],
    );
    logout_ends_the_other(&world, claims).await;
}

#[tokio::test]
async fn azure_b2c() {
    let stage = Stage::new().await;
    let issuer = format!("{}/{DIRECTORY}/v2.0/", stage.provider.url);
    stage.provider.server.json(
        DISCOVERY,
        json!({ "issuer": issuer, "jwks_uri": format!("{}/keys", stage.provider.url) }),
    );
    let policy = |name| {
        format!(
            "[tenants.{name}]\nprovider = \"azure-b2c\"\nissuer = \"{issuer}\"\naudience = \"api\"\ndiscovery_url = \"$issuer{DISCOVERY}?p=B2C_1_{name}\"\nrequire = {{ tfp = \"B2C_1_{name}\" }}\n"
        )
    };
    let world = stage.start(&(policy("staff") + &policy("guest"))).await;

    let claims = json!({ "iss": issuer, "tfp": "B2C_1_staff", "emails": ["a@example.com"], "scp": "read", "exp": (now() + 60).to_string() });
    reads(
        &world,
        &world.token(claims),
        json!({ "tenant": "staff", "email": "a@example.com", "scopes": ["read"] }),
    )
    .await;
    reads(
        &world,
        &world.token(json!({ "iss": issuer, "acr": "B2C_1_guest" })),
        json!({ "tenant": "guest" }),
    )
    .await;
    world
        .refuses(&world.token(json!({ "iss": issuer, "tfp": "B2C_1_reset" })), "claim_invalid")
        .await;
    assert!(
        world.provider.server.seen().iter().any(|seen| seen.target.ends_with("?p=B2C_1_guest"))
    );
}

#[tokio::test]
async fn adfs() {
    let (stage, signer) = (Stage::new().await, Signer::new("RS256", "thumbprint"));
    let issuer = stage.provider.add_issuer("/adfs", &signer);
    let world = stage
        .start("[tenants.t]\nprovider = \"adfs\"\nissuer = \"$issuer/adfs\"\naudience = \"api\"")
        .await;
    let service = json!({ "iss": format!("{issuer}/services/trust"), "sub": null, "jti": null, "appid": "app", "auth_time": "2026-01-01T10:00:00.000Z" });
    let token = |changes| {
        signer.sign_with(
            json!({ "kid": null, "x5t": "thumbprint" }),
            &merged(world.provider.claims(service.clone()), changes),
        )
    };

    let expected =
        json!({ "subject": "alice@corp.example", "client": "app", "groups": ["Domain Users"] });
    reads(
        &world,
        &token(json!({ "upn": "alice@corp.example", "group": "Domain Users" })),
        expected,
    )
    .await;
    reads(&world, &token(json!({})), json!({ "subject": "client:app" })).await;
    world.refuses(&token(json!({ "email": "alice@corp.example" })), "claim_invalid").await;
}

#[tokio::test]
async fn google() {
    let world = tenant("google", "https://accounts.google.com", "").await;
    for issuer in ["https://accounts.google.com", "accounts.google.com"] {
        let claims = json!({ "iss": issuer, "sub": "1076", "azp": "api", "at_hash": "h", "email": "a@example.com", "email_verified": true });
        reads(&world, &world.token(claims), json!({ "subject": "1076", "email_verified": true }))
            .await;
    }
    world.refuses("ya29.opaque", "token_malformed").await;
}

#[tokio::test]
async fn auth0() {
    let world = tenant(
        "auth0",
        "https://t.auth0.example/",
        "claims.groups = \"https://example.com/groups\"",
    )
    .await;
    let claims = json!({
        "iss": "https://t.auth0.example/", "sub": "auth0|42", "jti": null, "azp": "spa", "aud": ["api", "https://t.auth0.example/userinfo"],
        "scope": "openid", "permissions": ["read:orders"], "https://example.com/groups": ["sales"],
    });
    let token = world.token(claims);
    reads(&world, &token, json!({ "subject": "auth0|42", "roles": ["read:orders"], "groups": ["sales"], "scopes": ["openid"] })).await;
    world.gateway.revoke_user("t", "auth0%7C42").await.ok();
    world.refuses(&token, "token_revoked").await;
}

#[tokio::test]
async fn keycloak() {
    let world = tenant("keycloak", "$issuer", "").await;
    let claims = json!({
        "typ": "Bearer", "aud": ["api", "account"], "azp": "web", "session_state": "s1", "groups": ["/top/child"],
        "realm_access": { "roles": ["user"] },
        "resource_access": { "api": { "roles": ["editor"] }, "account": { "roles": ["manage-account"] } },
    });
    reads(
        &world,
        &world.token(claims.clone()),
        json!({ "roles": ["editor", "user"], "groups": ["/top/child"], "client": "web" }),
    )
    .await;
    reads(
        &world,
        &world.token(json!({ "sub": null, "azp": "job", "client_id": "job" })),
        json!({ "subject": "client:job" }),
    )
    .await;
    for changes in [
        json!({ "sub": null }),
        json!({ "sub": "client:job" }),
        json!({ "typ": "ID" }),
        json!({ "typ": "Refresh" }),
    ] {
        let claims = merged(world.provider.claims(claims.clone()), changes);
        world.refuses(&world.provider.signer.sign(&claims), "claim_invalid").await;
    }
    logout_ends_the_other(&world, claims).await;

    world.configure(
        "[tenants.t]\nprovider = \"keycloak\"\nissuer = \"$issuer\"\naudience = \"account\"",
    );
    assert_contains(
        &world.site.run(&["check", "--offline"]).await.exited(0).out,
        &["warning", "tokens for every client"],
    );
}

#[tokio::test]
async fn cognito() {
    let (stage, signer) = (Stage::new().await, Signer::new("RS256", "a+b/c="));
    stage.provider.publish(&[signer.jwk(), stage.provider.signer.jwk()]);
    let world = stage.start(&format!("{TENANT}provider = \"cognito\"")).await;
    let claims = json!({ "aud": null, "client_id": "api", "token_use": "access", "origin_jti": "o1", "cognito:groups": ["staff"], "email_verified": "true" });
    reads(
        &world,
        &signer.sign(&world.provider.claims(claims.clone())),
        json!({ "groups": ["staff"], "email_verified": true }),
    )
    .await;
    world
        .refuses(
            &world.token(merged(claims.clone(), json!({ "client_id": "other" }))),
            "audience_mismatch",
        )
        .await;
    world.refuses(&world.token(json!({ "token_use": "id" })), "claim_invalid").await;
    logout_ends_the_other(&world, claims).await;
}

#[tokio::test]
async fn okta() {
    let world = tenant("okta", "$issuer", "").await;
    let claims = json!({ "sub": "alice@example.com", "uid": "00u1", "cid": "0oa1", "scp": ["openid", "read"] });
    reads(
        &world,
        &world.token(claims),
        json!({ "subject": "00u1", "client": "0oa1", "scopes": ["openid", "read"] }),
    )
    .await;
    reads(
        &world,
        &world.token(json!({ "sub": "0oa1", "cid": "0oa1" })),
        json!({ "subject": "client:0oa1" }),
    )
    .await;
}

#[tokio::test]
async fn identityserver() {
    let world = tenant("IdentityServer", "$issuer", "").await;
    let token = |claims| {
        world.provider.signer.sign_with(json!({ "typ": "at+jwt" }), &world.provider.claims(claims))
    };
    reads(
        &world,
        &token(json!({ "scope": ["a", "b"], "role": "one" })),
        json!({ "scopes": ["a", "b"], "roles": ["one"] }),
    )
    .await;
    let service =
        json!({ "sub": null, "client_id": "job", "aud": ["api", "x"], "role": ["one", "two"] });
    reads(&world, &token(service), json!({ "subject": "client:job", "roles": ["one", "two"] }))
        .await;
}

#[tokio::test]
async fn zitadel() {
    let world = tenant("zitadel", "$issuer", "").await;
    let roles = json!({ "admin": { "1": "org.example" }, "user": { "1": "org.example" } });
    for roles in [roles.clone(), json!([roles])] {
        reads(
            &world,
            &world.token(json!({ "urn:zitadel:iam:org:project:roles": roles })),
            json!({ "roles": ["admin", "user"] }),
        )
        .await;
    }
}

#[tokio::test]
async fn kubernetes() {
    let world = tenant("kubernetes", "https://kubernetes.default.svc", "").await;
    let claims = json!({
        "iss": "https://kubernetes.default.svc", "aud": ["api"], "sub": "system:serviceaccount:shop:web", "exp": now() + 365 * 86_400,
        "kubernetes.io": { "namespace": "shop", "serviceaccount": { "name": "web", "uid": "1" } },
    });
    let expected = json!({ "subject": "system:serviceaccount:shop:web", "attributes": { "namespace": "shop", "service_account": "web" } });
    reads(&world, &world.token(claims), expected).await;
}

#[tokio::test]
async fn github_actions() {
    let world =
        tenant("github-actions", "$issuer", "require = { repository = \"acme/shop\" }").await;
    let claims = json!({ "sub": "repo:acme/shop:ref:refs/heads/main", "repository": "acme/shop", "ref": "refs/heads/main" });
    reads(
        &world,
        &world.token(claims),
        json!({ "attributes": { "ref": "refs/heads/main", "repository": "acme/shop" } }),
    )
    .await;
    world.refuses(&world.token(json!({ "repository": "other/shop" })), "claim_invalid").await;

    world.configure(&format!(
        "{TENANT}provider = \"github-actions\"\nrequire = {{ ref = \"refs/heads/main\" }}"
    ));
    assert_contains(
        &world.site.run(&["serve"]).await.exited(2).err,
        &["must `require` one of repository"],
    );
}

#[tokio::test]
async fn a_tenants_own_settings_override_its_preset() {
    let world = tenant(
        "okta",
        "$issuer",
        "claims = { subject = \"email\", roles = \"/app/roles\", groups = [] }",
    )
    .await;
    let claims = json!({ "email": "a@example.com", "uid": "00u1", "roles": ["ignored"], "app": { "roles": "r" }, "groups": ["g"] });
    reads(
        &world,
        &world.token(claims),
        json!({ "subject": "a@example.com", "roles": ["r"], "groups": [] }),
    )
    .await;
    world.refuses(&world.token(json!({ "cid": "0oa1" })), "claim_invalid").await;
}

#[tokio::test]
async fn firebase() {
    let world = tenant("firebase", "https://securetoken.google.com/api", "").await;
    let by = |provider| {
        world.token(json!({ "iss": "https://securetoken.google.com/api", "firebase": { "sign_in_provider": provider }, "roles": ["admin"] }))
    };
    reads(
        &world,
        &by("password"),
        json!({ "roles": ["admin"], "attributes": { "sign_in_provider": "password" } }),
    )
    .await;
    world.refuses(&by("anonymous"), "claim_invalid").await;
}

#[tokio::test]
async fn supabase() {
    let stage = Stage::new().await;
    stage
        .provider
        .server
        .json("/auth/v1/.well-known/jwks.json", json!({ "keys": [stage.provider.signer.jwk()] }));
    let issuer = format!("{}/auth/v1", stage.provider.url);
    let world =
        stage.start(&(TENANT.replace("$issuer", &issuer) + "provider = \"supabase\"")).await;
    let claims = json!({ "iss": issuer, "role": "authenticated", "session_id": "s", "is_anonymous": false, "app_metadata": { "roles": ["reader"] }, "user_metadata": { "roles": ["admin"] } });
    reads(&world, &world.token(claims.clone()), json!({ "roles": ["authenticated", "reader"] }))
        .await;
    world
        .refuses(
            &world.token(merged(claims.clone(), json!({ "is_anonymous": true }))),
            "claim_invalid",
        )
        .await;
    logout_ends_the_other(&world, claims).await;
}

#[tokio::test]
async fn clerk() {
    let version_2 = json!({ "aud": null, "azp": "api", "o": { "id": "org_1", "rol": "admin" } });
    let version_1 =
        json!({ "aud": null, "azp": "api", "org_id": "org_1", "org_role": "org:admin" });
    let world = tenant("clerk", "$issuer", "").await;

    reads(&world, &world.token(version_2.clone()), json!({ "roles": [] })).await;
    world
        .refuses(
            &world.token(json!({ "aud": null, "azp": "https://other.example" })),
            "audience_mismatch",
        )
        .await;
    world
        .refuses(&world.token(json!({ "aud": "third party", "azp": "api" })), "audience_mismatch")
        .await;
    world.refuses(&world.token(json!({ "sts": "pending" })), "claim_invalid").await;

    let world = tenant("clerk", "$issuer", "require.org_id = \"org_1\"").await;
    reads(&world, &world.token(version_2.clone()), json!({ "roles": ["admin"] })).await;
    reads(&world, &world.token(version_1), json!({ "roles": ["org:admin"] })).await;
    world
        .refuses(&world.token(json!({ "o": { "id": "org_2", "rol": "admin" } })), "claim_invalid")
        .await;
}

#[tokio::test]
async fn authentik_authelia_and_dex() {
    for (preset, scope) in [
        ("authentik", "openid profile email offline_access"),
        ("authelia", "openid profile email groups offline_access"),
        ("dex", "openid profile email groups offline_access"),
    ] {
        let (world, provider) =
            login_world(&format!("{TENANT}provider = \"{preset}\"\n{LOGIN}")).await;
        // Authelia has the groups at its userinfo endpoint only.
        provider.script().id_claims =
            json!({ "groups": (preset != "authelia").then_some(["staff"]) });
        world.provider.server.json("/userinfo", json!({ "sub": "alice", "groups": ["staff"] }));
        assert_eq!(
            world.logged_in().await.fetch(&world.url("/_auth/me")).await.ok().json()["groups"],
            json!(["staff"])
        );
        assert_eq!(world.provider.last_asked()["scope"], scope);
    }
    let world = tenant("authelia", "$issuer", "").await;
    let service = world.token(json!({ "sub": null, "client_id": "job", "scp": ["read"] }));
    reads(&world, &service, json!({ "subject": "client:job", "scopes": ["read"] })).await;
}

#[tokio::test]
async fn cloudflare_access() {
    let stage = Stage::new().await;
    stage.provider.server.json(
        "/cdn-cgi/access/certs",
        json!({ "keys": [stage.provider.signer.jwk()], "public_cert": {} }),
    );
    let world = stage.start(&format!("{TENANT}provider = \"cloudflare-access\"")).await;
    for (claims, subject) in [
        (json!({ "type": "app", "email": "a@example.com" }), "acme:alice"),
        (json!({ "type": "app", "sub": "", "common_name": "id.access" }), "acme:client:id.access"),
    ] {
        world
            .gateway
            .request("GET", "/")
            .header("cf-access-jwt-assertion", world.token(claims))
            .reply()
            .await
            .ok();
        assert_eq!(world.backend.last().claims()["sub"], subject);
        assert_eq!(world.backend.last().header("cf-access-jwt-assertion"), None);
    }
    world.refuses(&world.token(json!({ "type": "org" })), "claim_invalid").await;
    world.refuses(&world.token(json!({ "type": "app", "sub": "" })), "claim_invalid").await;
}

#[tokio::test]
async fn google_iap() {
    let settings = format!("{TENANT}provider = \"google-iap\"\njwks_url = \"$issuer/keys\"");
    let world = World::start(&settings.replace("\"api\"", "\"/projects/1/apps/a\"")).await;
    let send = |audience| {
        world
            .gateway
            .request("GET", "/")
            .header("x-goog-iap-jwt-assertion", world.token(json!({ "aud": audience })))
            .reply()
    };
    send("/projects/1/apps/a").await.ok();
    send("/projects/2/apps/a").await.refused("audience_mismatch");
    world.configure(&settings);
    assert_contains(&world.site.run(&["check"]).await.exited(2).err, &["must name your project"]);
}

#[tokio::test]
async fn gitlab_ci() {
    let world = tenant("gitlab-ci", "$issuer", "require.project_id = 20").await;
    let job = json!({ "project_id": "20", "project_path": "acme/shop", "ref_protected": "true" });
    reads(
        &world,
        &world.token(job),
        json!({ "attributes": { "project_path": "acme/shop", "ref_protected": "true" } }),
    )
    .await;
    world.refuses(&world.token(json!({ "project_id": "21" })), "claim_invalid").await;
    world.configure(&format!("{TENANT}provider = \"gitlab-ci\"\nrequire.ref = \"main\""));
    assert_contains(
        &world.site.run(&["check"]).await.exited(2).err,
        &["must `require` one of project_path"],
    );
}
