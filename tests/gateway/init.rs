//! `claimgate init --token`.

use crate::support::*;

const DIRECTORY: &str = "11111111-1111-1111-1111-111111111111";

/// Gives what `init` printed, and what the gateway then makes of the token. The keys come from the
/// mock, so no real issuer is contacted.
async fn init_with(claims: Value) -> (String, Value) {
    let stage = Stage::new().await;
    let (token, keys) = (stage.provider.token(claims), format!("{}/keys", stage.provider.url));
    let arguments = ["init", "--token", "-", "--upstream", &stage.backend.url, "--jwks-url", &keys];
    let printed =
        stage.site.run_with_input(&arguments, format!("Bearer {token}\r\n")).await.exited(0).out;
    assert!(stage.provider.server.seen().is_empty());
    let settings = stage.site.read("claimgate.toml");
    assert!(!format!("{printed}{settings}").contains(token.rsplit('.').next().unwrap()));
    stage.site.run(&["policy", "test"]).await.exited(0);
    let offline: String =
        settings.split_inclusive('\n').filter(|line| !line.starts_with("discovery_url")).collect();
    stage.site.write("claimgate.toml", offline.replace(":8080", ":0"));
    let gateway = stage.site.serve().await;
    gateway.get("/orders/7", &token).await.ok();
    (printed + &settings, gateway.get("/_auth/me", &token).await.ok().json())
}

#[tokio::test]
async fn each_providers_token_is_recognised_and_passes() {
    let cases = [
        (
            "adfs",
            json!({ "iss": "http://sts.corp.example/adfs/services/trust", "sub": null, "upn": "a@corp", "group": ["staff"] }),
            json!({ "groups": ["staff"] }),
        ),
        (
            "auth0",
            json!({ "iss": "https://a.eu.auth0.com/", "aud": ["https://a.eu.auth0.com/userinfo", "api"], "permissions": ["read:a"], "https://a.example/roles": ["admin"] }),
            json!({ "roles": ["admin", "read:a"] }),
        ),
        (
            "authentik",
            json!({ "iss": "https://id.example/application/o/app/", "groups": ["staff"] }),
            json!({ "groups": ["staff"] }),
        ),
        (
            "azure-b2c",
            json!({ "iss": format!("https://a.b2clogin.com/{DIRECTORY}/v2.0/"), "tfp": "B2C_1_in" }),
            json!({}),
        ),
        (
            "clerk",
            json!({ "iss": "https://clerk.a.example", "aud": null, "azp": "https://a.example", "fva": [1, -1], "o": { "id": "org_1", "rol": "admin" } }),
            json!({ "roles": ["admin"] }),
        ),
        (
            "cloudflare-access",
            json!({ "iss": "https://a.cloudflareaccess.com", "aud": ["tag"], "type": "app" }),
            json!({}),
        ),
        (
            "cognito",
            json!({ "iss": "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_a", "aud": null, "client_id": "c", "token_use": "access", "cognito:groups": ["staff"] }),
            json!({ "groups": ["staff"] }),
        ),
        (
            "cognito",
            json!({ "iss": "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_a", "token_use": "id", "custom:role": "admin" }),
            json!({ "roles": [] }),
        ),
        (
            "dex",
            json!({ "iss": "https://id.example/dex", "groups": ["staff"] }),
            json!({ "groups": ["staff"] }),
        ),
        (
            "entra",
            json!({ "iss": format!("https://sts.windows.net/{DIRECTORY}/"), "tid": DIRECTORY, "oid": "o", "roles": ["Reader"] }),
            json!({ "subject": "o", "roles": ["Reader"] }),
        ),
        (
            "firebase",
            json!({ "iss": "https://securetoken.google.com/p", "aud": "p", "firebase": { "sign_in_provider": "anonymous" } }),
            json!({}),
        ),
        (
            "github-actions",
            json!({ "iss": "https://token.actions.githubusercontent.com", "repository": "acme/shop" }),
            json!({}),
        ),
        (
            "gitlab-ci",
            json!({ "iss": "https://git.example", "project_path": "acme/shop", "namespace_path": "acme" }),
            json!({}),
        ),
        ("google", json!({ "iss": "accounts.google.com", "hd": "acme.example" }), json!({})),
        (
            "google-iap",
            json!({ "iss": "https://cloud.google.com/iap", "aud": "/projects/1/apps/a" }),
            json!({}),
        ),
        (
            "keycloak",
            json!({ "iss": "https://id.example/realms/a", "aud": ["account", "api"], "realm_access": { "roles": ["user"] }, "resource_access": { "api": { "roles": ["reader"] }, "account": { "roles": ["manage"] } } }),
            json!({ "roles": ["reader", "user"] }),
        ),
        (
            "kubernetes",
            json!({ "iss": "https://kubernetes.default.svc.cluster.local", "kubernetes.io": { "namespace": "a" } }),
            json!({}),
        ),
        (
            "okta",
            json!({ "iss": "https://a.okta.com/oauth2/default", "uid": "00u", "cid": "c", "groups": ["staff"] }),
            json!({ "subject": "00u", "groups": ["staff"] }),
        ),
        (
            "supabase",
            json!({ "iss": "https://a.supabase.co/auth/v1", "app_metadata": { "roles": ["reader"] }, "user_metadata": { "roles": ["admin"] } }),
            json!({ "roles": ["reader"] }),
        ),
        (
            "zitadel",
            json!({ "iss": "https://id.example", "aud": ["6", "7"], "urn:zitadel:iam:org:project:7:roles": { "reader": {} } }),
            json!({ "roles": ["reader"] }),
        ),
        (
            "generic",
            json!({ "iss": "https://notokta.com", "sub": null, "user_id": 7, "authorities": [{ "authority": "admin" }], "org": { "groups": "a,b" } }),
            json!({ "subject": "7", "roles": ["admin"], "groups": ["a", "b"] }),
        ),
        (
            "generic",
            json!({ "aud": null, "client_id": "cli", "roles": [{ "name": "admin" }], "memberOf": "cn=a,dc=b" }),
            json!({ "roles": ["admin"], "groups": ["cn=a,dc=b"], "groups_unresolved": false }),
        ),
    ];
    for (preset, claims, expected) in cases {
        let (printed, me) = init_with(claims).await;
        assert_contains(
            &printed,
            &[&format!("provider = \"{preset}\""), "not verified", "  issuer ", "  audience "],
        );
        assert_eq!(merged(me.clone(), expected), me, "{printed}");
        assert!(!printed.contains("others share"), "{printed}");
    }
}

#[tokio::test]
async fn it_warns_of_what_others_share_and_requires_what_tells_them_apart() {
    for (claims, said) in [
        (json!({ "iss": "https://id.example/realms/a", "aud": "account" }), "others share"),
        (
            json!({ "iss": "https://a.okta.com/oauth2/default", "uid": "u", "aud": "api://default" }),
            "others share",
        ),
        (
            json!({ "iss": "https://token.actions.githubusercontent.com", "aud": "https://github.com/acme", "repository": "acme/shop" }),
            "require = { repository = [\"acme/shop\"] }",
        ),
        (json!({ "iss": "https://a.supabase.co/auth/v1" }), "where sign-up is open"),
        (
            json!({ "profile": { "role": "a" } }),
            "setting   claims.roles = [\"roles\", \"role\", \"/profile/role\"]",
        ),
        (
            json!({ "sub": null, "http://schemas.xmlsoap.org/ws/2005/05/identity/claims/nameidentifier": "7" }),
            "subject   7",
        ),
        (json!({ "iss": "https://accounts.google.com" }), "require = { sub = [\"alice\"] }"),
        (json!({ "aud": "a\"\u{1b}[2J\n[routes.x]" }), "\\u{1b}[2J"),
    ] {
        let (printed, _) = init_with(claims).await;
        assert!(printed.contains(said) && !printed.contains('\u{1b}'), "{printed}");
    }
}

#[tokio::test]
async fn a_token_with_a_shared_secret_asks_for_the_secret() {
    let (stage, secret) = (Stage::new().await, "a secret that was made for this test");
    let token =
        Signer::hmac("HS256", "k", secret).sign(&stage.provider.claims(json!({ "iss": "my-app" })));
    assert_contains(
        &stage.site.run(&["init", "--token", &token]).await.exited(0).out,
        &["$TOKEN_SECRET"],
    );
    stage.site.set_variable("TOKEN_SECRET", secret);
    stage.site.run(&["explain", "--path", "/", "--token", &token]).await.exited(0);
}

#[tokio::test]
async fn a_token_that_no_settings_would_take_writes_nothing() {
    let stage = Stage::new().await;
    let token = |changes| stage.provider.token(changes);
    for (token, flags, said) in [
        ("opaque".to_owned(), &[][..], "opaque token"),
        (token(json!({ "iss": null })), &[], "no issuer"),
        (token(json!({ "aud": null })), &[], "no audience"),
        (token(json!({ "exp": null })), &[], "no `exp`"),
        (token(json!({ "sub": null })), &[], "no subject"),
        (token(json!({ "typ": "Refresh" })), &[], "refresh"),
        (token(json!({ "aud": "https://graph.microsoft.com" })), &[], "Microsoft Graph"),
        (token(json!({ "iss": "http://keycloak:8080/realms/a" })), &[], "allow_http"),
        (token(json!({})), &["--audience", "other"], "--audience"),
        (token(json!({})), &["--issuer", "https://other.example"], "do not admit"),
    ] {
        let error =
            stage.site.run(&[&["init", "--token", &token], flags].concat()).await.exited(2).err;
        assert_contains(&error, &[said, "nothing was written"]);
        assert!(!stage.site.path("claimgate.toml").exists());
    }
}
