//! Follows what `check` and `explain` advise, and arrives at a set-up that works.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

/// Puts `key = value` into the tenant's table.
fn set(site: &Site, line: &str) {
    fn merge(into: &mut toml::Table, changes: toml::Table) {
        for (key, value) in changes {
            match (into.get_mut(&key), value) {
                (Some(toml::Value::Table(table)), toml::Value::Table(more)) => merge(table, more),
                (_, value) => _ = into.insert(key, value),
            }
        }
    }
    let mut settings: toml::Table = site.read("claimgate.toml").parse().unwrap();
    merge(&mut settings, format!("tenants.acme.{line}").parse().unwrap());
    site.write("claimgate.toml", settings.to_string());
}

/// Makes each setting that the text spells out in backticks.
#[track_caller]
fn follow(site: &Site, advice: &str) {
    let lines: Vec<_> =
        advice.split('`').skip(1).step_by(2).filter(|code| code.contains(" = ")).collect();
    assert!(!lines.is_empty(), "{advice}");
    lines.into_iter().for_each(|line| set(site, line));
}

async fn complaint(site: &Site) -> String {
    site.run(&["check", "--strict"]).await.exited(1).out
}

async fn hint(site: &Site, token: &str) -> String {
    let out = site.run(&["explain", "--path", "/", "--token", token]).await.out;
    out.split_once("hint: ").unwrap_or_else(|| panic!("no hint in {out}")).1.to_owned()
}

async fn passes(site: &Site, token: &str) {
    site.run(&["check", "--strict"]).await.exited(0);
    site.serve().await.get("/", token).await.ok();
}

async fn logs_in(stage: Stage) -> World {
    stage.site.run(&["check", "--strict"]).await.exited(0);
    let Stage { provider, backend, site } = stage;
    let world = World { gateway: site.serve().await, provider, backend, site };
    world.logged_in().await.fetch(&world.url("/")).await.ok();
    world
}

async fn with_login_at(discovery: Value, login: &str) -> (Stage, LoginProvider) {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    stage.provider.change_discovery(discovery).await;
    stage.configure(&with_login(&format!("client_secret = \"hush\"\n{login}")));
    (stage, provider)
}

/// Nothing can listen on port 0.
const UNREACHABLE: &str = "http://127.0.0.1:0";

#[tokio::test]
async fn a_provider_with_another_url_inside_docker() {
    let at = |path| format!("{UNREACHABLE}/{path}");
    let public = json!({ "issuer": UNREACHABLE, "jwks_uri": at("keys"), "token_endpoint": at("token"), "revocation_endpoint": at("revocation"), "authorization_response_iss_parameter_supported": false });
    let (stage, provider) = with_login_at(public, "").await;
    provider.script().id_claims = json!({ "iss": UNREACHABLE });
    let Stage { site, .. } = &stage;
    follow(site, &complaint(site).await);
    let second = complaint(site).await;
    assert_contains(
        &second,
        &["jwks_url", "login.token_url", "login.revocation_url", "browsers may not reach"],
    );
    // No browser here could reach the public URL.
    follow(site, &second);
    set(site, &format!("login.authorization_url = \"{}/authorization\"", stage.provider.url));
    passes(site, &stage.provider.token(json!({ "iss": UNREACHABLE }))).await;

    let (gateway, browser) = (site.serve().await, Browser::new());
    let callback = browser.go_until(&format!("{}/", gateway.url), "/_auth/callback").await;
    browser.visit(callback.split_once("&iss=").unwrap().0).await.1.ok();
}

#[tokio::test]
async fn a_provider_that_names_itself_by_the_url_that_it_is_asked_at() {
    let stage = Stage::new().await;
    let (site, token) = (&stage.site, stage.provider.token(json!({ "iss": UNREACHABLE })));
    stage.configure(&TENANT.replace("$issuer", UNREACHABLE));
    assert_contains(&hint(site, &token).await, &["claimgate check"]);
    assert_contains(&complaint(site).await, &["keep `issuer` and set `discovery_url`"]);
    set(site, &format!("discovery_url = \"{}{DISCOVERY}\"", stage.provider.url));
    let advice = complaint(site).await;
    assert_contains(&advice, &["remove `discovery_url`"]);
    stage.configure(&TENANT.replace("$issuer", UNREACHABLE));
    follow(site, &advice);
    passes(site, &token).await;

    stage.configure("");
    follow(site, &hint(site, &token).await);
    passes(site, &token).await;
}

#[tokio::test]
async fn keys_by_their_own_url_serve_while_discovery_is_down() {
    let stage = Stage::new().await;
    stage.provider.server.status(DISCOVERY, 404);
    stage.configure("");
    assert_contains(&complaint(&stage.site).await, &["if there is none, `jwks_url`"]);
    set(&stage.site, &format!("jwks_url = \"{}/keys\"", stage.provider.url));
    passes(&stage.site, &stage.provider.token(json!({}))).await;

    let world = stage
        .start(&format!(
            "{TENANT}discovery_url = \"$issuer{DISCOVERY}\"\njwks_url = \"$issuer/keys\"\n{LOGIN}"
        ))
        .await;
    world.allows(&world.token(json!({}))).await;
    assert_contains(&complaint(&world.site).await, &["404"]);
}

#[tokio::test]
async fn a_missing_endpoint() {
    for name in ["authorization", "token", "userinfo"] {
        let (stage, _provider) =
            with_login_at(json!({ format!("{name}_endpoint"): null }), "userinfo = true").await;
        stage.provider.server.json("/userinfo", json!({ "sub": "alice" }));
        assert_contains(
            &stage.site.run(&["check"]).await.exited(1).out,
            &[&format!("set `login.{name}_url`")],
        );
        set(&stage.site, &format!("login.{name}_url = \"{}/{name}\"", stage.provider.url));
        logs_in(stage).await;
    }
}

#[tokio::test]
async fn scopes_and_client_authentication_that_discovery_does_not_list() {
    let offered = json!({ "scopes_supported": ["openid", "email"], "token_endpoint_auth_methods_supported": ["client_secret_post"] });
    for (scopes, said) in
        [("", "so they are left out"), ("scopes = \"email groups\"", "[\"groups\"]")]
    {
        let (stage, _provider) = with_login_at(offered.clone(), scopes).await;
        let advice = complaint(&stage.site).await;
        assert_contains(&advice, &[said]);
        follow(&stage.site, &advice);
        let world = logs_in(stage).await;
        assert_eq!(world.provider.last_asked()["scope"], "openid email");
        assert_eq!(world.provider.server.calls("/token")[0].form()["client_secret"], "hush");
    }

    let (stage, _provider) =
        with_login_at(json!({ "token_endpoint_auth_methods_supported": ["private_key_jwt"] }), "")
            .await;
    follow(&stage.site, &complaint(&stage.site).await);
    stage.site.write("key.pem", pem("PRIVATE KEY", Signer::new("ES256", "k").pkcs8()));
    set(&stage.site, "login.private_key_file = \"key.pem\"");
    assert!(
        logs_in(stage).await.provider.server.calls("/token")[0]
            .form()
            .contains_key("client_assertion")
    );
}

#[tokio::test]
async fn b2c_gets_the_scopes_that_it_does_not_list() {
    let (stage, _provider) = with_login_at(json!({ "scopes_supported": ["openid"] }), "").await;
    set(&stage.site, "provider = \"azure-b2c\"");
    assert_contains(&logs_in(stage).await.provider.last_asked()["scope"], &["offline_access"]);
}

#[tokio::test]
async fn grants_that_are_turned_off_at_the_provider() {
    let lacking = json!({ "grant_types_supported": ["implicit"], "code_challenge_methods_supported": ["plain"], "end_session_endpoint": null, "response_types_supported": ["id_token"], "response_modes_supported": ["form_post"], "require_pushed_authorization_requests": true });
    let (stage, _provider) = with_login_at(lacking, "").await;
    assert_contains(
        &complaint(&stage.site).await,
        &[
            "`authorization_code`",
            "`refresh_token`",
            "`S256`",
            "`code`",
            "`query`",
            "pushed",
            "`login.logout_url`",
        ],
    );
    stage.provider.change_discovery(json!({ "grant_types_supported": ["authorization_code"], "code_challenge_methods_supported": ["S256"], "response_types_supported": ["code"], "response_modes_supported": null, "require_pushed_authorization_requests": null })).await;
    logs_in(stage).await;
}

#[tokio::test]
async fn each_uri_to_register_is_one_that_a_login_uses() {
    let on = |name: &str, host: &str| {
        ROUTE.replace("routes.all", &format!("routes.{name}")) + &format!("host = \"{host}\"\n")
    };
    let routes = on("a", "a.example") + &on("b", "b.example") + &on("c", "*.c.example");
    let login = with_login("client_auth = \"none\"\nafter_logout = \"/bye\"");
    let (world, _provider) =
        login_world(&format!("public_url = \"https://www.example\"\n{login}{routes}")).await;
    let report = world.site.run(&["check"]).await.exited(0).out;
    assert_contains(
        &report,
        &[
            "https://*.c.example/_auth/callback, for each host",
            "https://www.example/_auth/backchannel-logout",
        ],
    );
    for host in ["www.example", "a.example", "b.example"] {
        let login = world.gateway.raw("GET /_auth/login", &[&format!("Host: {host}")]).await;
        let used = &query_of(login.header("location"))["redirect_uri"];
        assert_contains(
            &report,
            &[&format!("redirect URI {used}"), &format!("post-logout URI https://{host}/bye")],
        );
    }
}

#[tokio::test]
async fn opaque_tokens_without_an_endpoint_an_audience_or_a_subject() {
    let stage = Stage::new().await;
    let (site, server) = (&stage.site, &stage.provider.server);
    stage.provider.change_discovery(json!({ "introspection_endpoint": null, "introspection_endpoint_auth_methods_supported": ["client_secret_post"] })).await;
    server.on("/introspect", |seen| {
        let kind = (seen.form()["token"] == "opaque").then_some("Bearer");
        axum::Json(
            json!({ "active": true, "client_id": "cli", "username": "alice", "token_type": kind }),
        )
    });
    stage.configure("");
    assert_contains(&hint(site, "opaque").await, &["`introspection`"]);
    set(site, "introspection = { client_id = \"gateway\", client_secret = \"hush\" }");
    let advice = complaint(site).await;
    assert_contains(&advice, &["set `introspection.url`"]);
    follow(site, &advice);
    set(site, &format!("introspection.url = \"{}/introspect\"", server.url));
    for _ in 0..2 {
        follow(site, &hint(site, "opaque").await);
    }
    passes(site, "opaque").await;
    site.serve().await.get("/", "a-refresh-token").await.refused("claim_invalid");
}

#[tokio::test]
async fn a_token_signed_with_a_secret_that_was_handed_out_encoded() {
    let (stage, secret) = (Stage::new().await, [0xfb; 32]);
    let token = Signer::hmac("HS256", "k", secret).sign(&stage.provider.claims(json!({})));
    stage.provider.publish(&[]);
    stage.configure("");
    assert_contains(&complaint(&stage.site).await, &["set `secret`"]);
    assert_contains(
        &stage.site.serve().await.get("/", &token).await.refused("key_unknown").text,
        &["its `secret`"],
    );
    set(&stage.site, &format!("secret = {:?}", STANDARD.encode(secret)));
    let advice = hint(&stage.site, &token).await;
    assert!(!advice.contains(&STANDARD.encode(secret)));
    follow(&stage.site, &advice);
    passes(&stage.site, &token).await;
}

#[tokio::test]
async fn a_second_certificate() {
    let (stage, keys) =
        (Stage::new().await, [Signer::new("ES256", "old"), Signer::new("ES256", "new")]);
    let certificates: String =
        keys.iter().map(|key| pem("CERTIFICATE", key.certificate())).collect();
    stage.site.write("keys.pem", &certificates);
    stage.configure(&format!("{TENANT}public_key_file = \"keys.pem\""));
    assert_contains(
        &stage.site.run(&["check"]).await.exited(0).out,
        &["skipped", "certificate 2", "add its PUBLIC KEY block"],
    );
    stage.site.write("keys.pem", certificates + &pem("PUBLIC KEY", keys[1].spki()));
    assert!(!stage.site.run(&["check"]).await.exited(0).out.contains("skipped"));
    for key in keys {
        passes(&stage.site, &key.sign(&stage.provider.claims(json!({})))).await;
    }

    let pki = Pki::new();
    stage.site.write("keys.pem", pki.certificate + &pki.authority);
    assert_contains(
        &stage.site.run(&["check"]).await.exited(0).out,
        &["certificate 2 is the authority"],
    );
}

#[tokio::test]
async fn entras_other_issuer_and_its_key_without_a_certificate() {
    const DIRECTORY: &str = "11111111-1111-1111-1111-111111111111";
    let stage = Stage::new().await;
    let token = stage.provider.token(json!({ "iss": format!("https://sts.windows.net/{DIRECTORY}/"), "tid": DIRECTORY, "oid": "o" }));
    for (directory, allowed) in
        [(DIRECTORY, String::new()), ("common", format!("allowed = \"{DIRECTORY}\""))]
    {
        let tenant = TENANT
            .replace("$issuer", &format!("https://login.microsoftonline.com/{directory}/v2.0"));
        stage.configure(&format!(
            "{tenant}provider = \"entra\"\njwks_url = \"$issuer/keys\"\n{allowed}"
        ));
        follow(&stage.site, &hint(&stage.site, &token).await);
        passes(&stage.site, &token).await;
    }

    let key = Signer::new("RS256", "k");
    stage.site.write("key.pem", pem("PRIVATE KEY", key.pkcs8()));
    stage.site.write("certificate.pem", pem("CERTIFICATE", key.certificate()));
    set(
        &stage.site,
        &format!(
            "graph = {{ client_id = \"a\", private_key_file = \"key.pem\", url = \"{UNREACHABLE}\", token_url = \"{UNREACHABLE}\" }}"
        ),
    );
    assert_contains(&complaint(&stage.site).await, &["add `certificate_file`"]);
    set(&stage.site, "graph.certificate_file = \"certificate.pem\"");
    passes(&stage.site, &token).await;
}

#[tokio::test]
async fn hints_that_leave_the_value_to_the_operator() {
    let stage = Stage::new().await;
    let token = |changes| stage.provider.token(changes);
    let template = TENANT.replace("$issuer", "$issuer/{tenant}")
        + "allowed = \"north\"\njwks_url = \"$issuer/keys\"";
    let with_alias = format!("{}/alias", stage.provider.url);
    for (settings, token, said, mend) in [
        ("", token(json!({ "nbf": now() + 300 })), "raise `clock_skew`", "clock_skew = \"10m\""),
        ("", token(json!({ "exp": now() - 90 })), "raise `clock_skew`", "clock_skew = \"10m\""),
        (
            &template,
            token(json!({ "iss": with_alias })),
            "is not in its `allowed`",
            "allowed = [\"north\", \"alias\"]",
        ),
    ] {
        stage.configure(settings);
        assert_contains(&hint(&stage.site, &token).await, &[said]);
        set(&stage.site, mend);
        passes(&stage.site, &token).await;
    }

    stage.configure("");
    let id_token = token(json!({ "nonce": "n" }));
    assert_contains(
        &hint(&stage.site, &id_token).await,
        &["`require` a claim that only they have"],
    );
    set(&stage.site, "require.client_id = \"web\"");
    passes(&stage.site, &token(json!({ "client_id": "web" }))).await;
    stage.site.serve().await.get("/", &id_token).await.refused("claim_invalid");

    stage.provider.change_discovery(json!({ "access_token_issuer": "urn:other" })).await;
    stage.configure("");
    assert_contains(&complaint(&stage.site).await, &["\"urn:other\"; add it to `issuer`"]);
    set(&stage.site, &format!("issuer = [{:?}, \"urn:other\"]", stage.provider.url));
    passes(&stage.site, &token(json!({ "iss": "urn:other" }))).await;
}

#[tokio::test]
async fn an_anonymous_user_whom_the_preset_refuses() {
    let stage = Stage::new().await;
    for (preset, claims) in [
        ("supabase", json!({ "is_anonymous": true })),
        ("firebase", json!({ "firebase": { "sign_in_provider": "anonymous" } })),
    ] {
        stage.configure(&format!("{TENANT}provider = \"{preset}\"\njwks_url = \"$issuer/keys\""));
        let token = stage.provider.token(claims);
        follow(&stage.site, &hint(&stage.site, &token).await);
        passes(&stage.site, &token).await;
    }
}

#[tokio::test]
async fn a_policy_that_init_wrote_for_a_route_that_is_gone() {
    let stage = Stage::new().await;
    let token = stage.provider.token(json!({}));
    stage.site.run(&["init", "--token", &token]).await.exited(0);
    stage.configure("");
    let error = stage.site.run(&["check"]).await.exited(2).err;
    assert_contains(&error, &["api.cedar", "there is no route `api`", "remove this one"]);
    std::fs::remove_dir_all(stage.site.path("policies")).unwrap();
    passes(&stage.site, &token).await;
}
