//! demo, init, check, explain and policy test.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

async fn explain(site: &Site, path: &str, token: &str) -> Finished {
    site.run_with_input(&["explain", "--method", "get", "--path", path, "--token", "-"], token)
        .await
}

#[tokio::test]
async fn the_demo_walks_through_and_leaves_nothing_behind() {
    let site = Site::empty();
    site.set_variable("TMPDIR", site.path("").to_str().unwrap());
    let out = site.run(&["demo", "--once"]).await.exited(0).out;
    assert_contains(
        &out,
        &["\"sub\": \"acme:alice\"", "403 Forbidden", "globex:carol", "token_revoked"],
    );
    assert_eq!(site.path("").read_dir().unwrap().count(), 0);
}

#[tokio::test]
#[ignore = "needs curl, which tests/run installs"]
async fn the_demos_curl_lines_work_as_printed() {
    let site = Site::empty();
    site.set_variable("TMPDIR", site.path("").to_str().unwrap());
    let mut demo = site.command(&["demo"]).spawn().unwrap();
    let (mut lines, mut script) = (BufReader::new(demo.stdout.take().unwrap()).lines(), Vec::new());
    while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.contains("Ctrl-C"))
    {
        script.extend(line.contains("curl").then_some(line));
    }
    let shell = tokio::process::Command::new("sh")
        .env("no_proxy", "*")
        .args(["-c", &script.join("\n")])
        .output()
        .await
        .unwrap();
    assert_contains(
        &String::from_utf8_lossy(&shell.stdout),
        &["acme:bob", "\"groups\":[\"sales\"]", "\"deleted\":0", "token_revoked"],
    );
}

#[tokio::test]
async fn init_writes_a_working_gateway_and_overwrites_nothing() {
    let Stage { provider, backend, site } = Stage::new().await;
    let audience = "a \"quoted\" \\ name";
    let init = [
        "init",
        "--provider",
        "Keycloak",
        "--issuer",
        &provider.url,
        "--audience",
        audience,
        "--upstream",
        &backend.url,
    ];
    site.run(&init).await.exited(0);
    site.run(&["check"]).await.exited(0);
    site.run(&["policy", "test"]).await.exited(0);

    let edited = site.read("claimgate.toml").replace("8080", "0");
    site.write("claimgate.toml", &edited);
    site.serve().await.get("/x", &provider.token(json!({ "aud": audience }))).await.ok();
    assert_eq!(backend.last().claims()["sub"], "main:alice");

    assert_contains(&site.run(&init).await.exited(1).err, &["exists already"]);
    assert_eq!(site.read("claimgate.toml"), edited);
    std::fs::remove_file(site.path("claimgate.toml")).unwrap();
    site.run(&init).await.exited(1);
    assert!(!site.path("claimgate.toml").exists());
}

#[tokio::test]
async fn init_works_for_every_preset_or_writes_nothing() {
    let init = |preset| {
        vec![
            "init",
            "--provider",
            preset,
            "--issuer",
            "https://a.example",
            "--audience",
            "a",
            "--upstream",
            "http://127.0.0.1:1",
        ]
    };
    for preset in [
        "generic",
        "adfs",
        "auth0",
        "azure-b2c",
        "cognito",
        "entra",
        "google",
        "identityserver",
        "keycloak",
        "kubernetes",
        "okta",
        "zitadel",
    ] {
        let site = Site::empty();
        site.run(&init(preset)).await.exited(0);
        site.run(&["policy", "test"]).await.exited(0);
        site.run(&["check", "--offline", "--strict"]).await.exited(0);
        assert_contains(&site.read("claimgate.toml"), &["preserve_host = true"]);
    }
    let site = Site::empty();
    assert_contains(&site.run(&init("github-actions")).await.exited(2).err, &["require"]);
    assert_contains(&site.run(&init("okat")).await.exited(2).err, &["did you mean `okta`?"]);
    assert_eq!(site.path("").read_dir().unwrap().count(), 0);
    site.run(&[init("github-actions"), vec!["--require", "repository=acme/shop"]].concat())
        .await
        .exited(0);
    site.run(&["check", "--offline"]).await.exited(0);
}

#[tokio::test]
async fn check_lists_keys_and_fails_when_a_provider_does() {
    let stage = Stage::new().await;
    stage.provider.publish(&[
        stage.provider.signer.jwk(),
        merged(Signer::new("ES256", "sealing").jwk(), json!({ "use": "enc" })),
    ]);
    stage.configure("");
    stage.site.run(&["check", "--offline"]).await.exited(0);
    assert_eq!(stage.provider.server.connections(), 0);

    assert_contains(
        &stage.site.run(&["check"]).await.exited(0).out,
        &["usable   \"first\"  ES256", "skipped  \"sealing\"  its use is \"enc\""],
    );
    let report = stage.site.run(&["check", "--json"]).await.exited(0).json();
    assert_eq!(
        (&report["ok"], &report["key_sets"][0]["skipped"][0]["kid"]),
        (&json!(true), &json!("sealing"))
    );
    stage.provider.server.status("/keys", 500);
    assert_contains(&stage.site.run(&["check"]).await.exited(1).out, &["/keys: it answered 500"]);
    assert_eq!(stage.site.path("").read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn explain_shows_each_stage_and_changes_nothing() {
    let stage = Stage::new().await;
    stage.site.write("policies/a.cedar", "\npermit (principal in Role::\"reader\", action, resource);\nforbid (principal, action, resource) when { context.params.id == \"13\" };");
    stage.configure(&format!("{TENANT}roles.reader.groups = \"sales\"\n[routes.orders]\npath = \"/orders/{{id}}\"\nupstream = \"orders\""));
    let token = stage.provider.token(json!({ "groups": ["sales"], "roles": ["\u{1b}[2J\u{9b}"] }));
    let pasted = format!("\"Bearer {}\r\n  {}\"\n", &token[..50], &token[50..]);

    let out = explain(&stage.site, "/orders/7", &pasted).await.exited(0).out;
    let stages = [
        "route     orders (/orders/{id})",
        "tenant    acme",
        "good under \"first\" (ES256)",
        "ok   aud: expected \"api\", found \"api\"",
        "ok   exp: expected after",
        "\"reader\" from the group \"sales\"",
        "is dropped",
        "permitted by policies/a.cedar:2",
        "sub: \"acme:alice\"",
        "aud: \"orders\"",
        "Allowed.",
    ];
    assert_contains(&out, &stages);
    assert!(
        !out.contains(['\u{1b}', '\u{9b}']) && !out.contains(token.rsplit('.').next().unwrap())
    );
    assert_contains(
        &explain(&stage.site, "/orders/13", &token).await.exited(1).out,
        &["forbidden by policies/a.cedar:3", "403 forbidden"],
    );

    let wrong = stage.provider.token(json!({ "aud": "other" }));
    let report = stage
        .site
        .run(&["explain", "--path", "/orders/7", "--json", "--token", &wrong])
        .await
        .exited(1)
        .json();
    let failed =
        report["steps"].as_array().unwrap().iter().find(|step| step["passed"] == false).unwrap();
    assert_eq!(
        (&report["code"], &failed["expected"], &failed["found"]),
        (&json!("audience_mismatch"), &json!("\"api\""), &json!("\"other\""))
    );
    assert_eq!(
        (stage.site.path("").read_dir().unwrap().count(), stage.backend.connections()),
        (2, 0)
    );
}

#[tokio::test]
async fn explain_knows_what_the_running_gateway_revoked() {
    let world = World::start("").await;
    let token = world.token(json!({}));
    explain(&world.site, "/", &token).await.exited(0);
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
    assert_contains(&explain(&world.site, "/", &token).await.exited(1).out, &["token_revoked"]);
}

#[tokio::test]
async fn explain_hints_at_near_misses() {
    let stage = Stage::new().await;
    stage.configure("");
    let token = |changes| stage.provider.token(changes);
    let for_graph = Signer::new("ES256", "first")
        .sign_with(json!({ "nonce": "n" }), &stage.provider.claims(json!({})));
    for (token, hint) in [
        (token(json!({ "aud": "web", "nonce": "n" })), "looks like an ID token"),
        (for_graph, "Microsoft Graph"),
        ("2YotnFZFEjr1zCsicMWpAA".into(), "opaque token"),
        (
            token(json!({ "iss": stage.provider.url.replace("http:", "https:") })),
            "nearly matches that of `acme`",
        ),
        (token(json!({ "nbf": now() + 300 })), "in the future; check this machine's clock"),
        (token(json!({ "exp": now() - 90 })), "expired only"),
    ] {
        let out = explain(&stage.site, "/", &token).await.exited(1).out;
        assert_contains(out.split_once("hint: ").unwrap_or_default().1, &[hint]);
    }
}

#[tokio::test]
async fn the_sample_policies_pass_their_tests() {
    let sample = repository("claimgate.toml");
    let out = Site::empty()
        .run(&["policy", "test", "--config", sample.to_str().unwrap()])
        .await
        .exited(0)
        .out;
    assert_contains(&out, &["5 passed, 0 failed"]);
}

#[tokio::test]
async fn a_policy_test_that_fails_says_where_and_why() {
    let stage = Stage::new().await;
    stage.configure(
        "[routes.a]\npath = \"/a\"\nupstream = \"orders\"\nallow = { roles = \"admin\" }",
    );
    stage.site.run(&["policy", "test"]).await.exited(2);
    let case = |path, expect| {
        format!(
            "[[case]]\ntenant = \"acme\"\nclaims.sub = \"a\"\nrequest.path = \"{path}\"\nexpect = \"{expect}\"\n"
        )
    };
    stage.site.write(
        "policies/tests/a.toml",
        [case("/a", "deny"), case("/a", "allow"), case("/typo", "deny")].concat(),
    );

    let out = stage.site.run(&["policy", "test"]).await.exited(1).out;
    assert_contains(
        &out,
        &[
            "a.toml:6: expected allow, found forbidden",
            "not met",
            "expected deny, found route_unknown",
            "1 passed, 2 failed",
        ],
    );
    assert_eq!(stage.site.run(&["policy", "test", "--json"]).await.exited(1).json()["failed"], 2);
    assert_eq!(stage.provider.server.connections(), 0);
}
