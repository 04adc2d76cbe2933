//! Reloads, shutdown, metrics and logs.

use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

const BY_POLICY: &str = "[routes.all]\npath = \"/{*rest}\"\nupstream = \"orders\"\n";
const PERMIT: &str = "permit (principal, action, resource);";
const FORBID_BOB: &str = "permit (principal, action, resource); forbid (principal == User::\"acme:bob\", action, resource);";

async fn permissive() -> World {
    let stage = Stage::new().await;
    stage.site.write("policies/a.cedar", PERMIT);
    stage.start(BY_POLICY).await
}

#[tokio::test]
async fn changes_apply_with_no_request_lost_no_key_fetched_and_no_old_decision_kept() {
    let world = permissive().await;
    let (alice, bob, done) =
        (world.token(json!({})), world.token(json!({ "sub": "bob" })), AtomicBool::new(false));
    world.allows(&bob).await;
    let load = async {
        while !done.load(Ordering::Relaxed) {
            world.gateway.get("/", &alice).await.ok();
        }
    };
    let changes = async {
        world.site.write("policies/a.cedar", FORBID_BOB);
        world.comes_to(&bob, "forbidden").await;
        world.site.write("policies/a.cedar", PERMIT);
        world.comes_to(&bob, "").await;
        world.site.write("policies/b.cedar", FORBID_BOB);
        world.comes_to(&bob, "forbidden").await;
        world.configure("");
        world.comes_to(&bob, "").await;
        done.store(true, Ordering::Relaxed);
    };
    tokio::join!(load, changes);
    assert_eq!(world.provider.key_fetches(), 1);

    let reloads = world.gateway.metric("claimgate_reloads_total{result=\"ok\"}").await;
    world.gateway.signal("HUP");
    eventually("a reload", async || {
        world.gateway.metric("claimgate_reloads_total{result=\"ok\"}").await > reloads
    })
    .await;
}

#[tokio::test]
async fn kubernetes_swapping_a_link_is_a_change() {
    let stage = Stage::new().await;
    let site = &stage.site;
    site.write("policies/..first/a.cedar", PERMIT);
    site.write("policies/..second/a.cedar", FORBID_BOB);
    symlink("..first", site.path("policies/..data")).unwrap();
    symlink("..data/a.cedar", site.path("policies/a.cedar")).unwrap();
    let world = stage.start(BY_POLICY).await;
    let bob = world.token(json!({ "sub": "bob" }));
    world.allows(&bob).await;
    symlink("..second", world.site.path("policies/..data_tmp")).unwrap();
    std::fs::rename(world.site.path("policies/..data_tmp"), world.site.path("policies/..data"))
        .unwrap();
    world.comes_to(&bob, "forbidden").await;
}

#[tokio::test]
async fn a_broken_file_leaves_the_old_rules_and_a_fixed_setting_is_named() {
    let world = permissive().await;
    let bob = world.token(json!({ "sub": "bob" }));
    world.site.write("policies/a.cedar", "\nforbid (principal, action");
    world.gateway.logged(&["old ones stay in force", "a.cedar:2"]).await;
    world.allows(&bob).await;
    eventually("the gauge", async || {
        world.gateway.metric("claimgate_settings_broken").await == 1.0
    })
    .await;
    assert_eq!(world.gateway.metric("claimgate_reloads_total{result=\"failed\"}").await, 1.0);

    world.configure(&format!("workers = 7\nmint.ttl = 5\n{BY_POLICY}"));
    world.site.write("policies/a.cedar", FORBID_BOB);
    world.gateway.logged(&["need a restart", "workers, mint"]).await;
    world.comes_to(&bob, "forbidden").await;
    assert_eq!(world.gateway.metric("claimgate_settings_broken").await, 0.0);
}

#[tokio::test]
async fn sigterm_turns_readiness_red_drains_and_exits_0() {
    let sockets = format!(
        "[upstreams.echo]\nurl = \"{}\"\n[routes.echo]\npath = \"/echo\"\nupstream = \"echo\"\nallow = \"anyone\"\n",
        echo_server().await
    );
    let (mut world, listener) =
        with_socket_backend(&format!("shutdown.grace = \"5m\"\n{UPSTREAM}{PUBLIC}{sockets}")).await;
    let (_idle, mut socket) = (
        connect(&world.gateway.url).await,
        Socket::open(&world.gateway, "/echo", &[]).await.unwrap(),
    );
    let backend = async {
        let mut backend = next_request(&listener).await;
        world.gateway.signal("TERM");
        eventually("red", async || {
            world.gateway.admin("GET", "/readyz").reply().await.status == 503
        })
        .await;
        assert!(socket.is_closed_by_the_gateway().await);
        world.gateway.admin("GET", "/healthz").reply().await.ok();
        tokio::io::AsyncWriteExt::write_all(
            &mut backend,
            b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone",
        )
        .await
        .unwrap();
    };
    assert_eq!(
        tokio::join!(world.gateway.request("GET", "/").reply(), backend).0.ok().text,
        "done"
    );
    assert!(
        tokio::time::timeout(PATIENCE, world.gateway.process.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn metrics_count_by_route_tenant_and_code_with_labels_from_the_settings_only() {
    let world = World::start("").await;
    let token = world.token(json!({}));
    for number in 0..3 {
        world.allows_at(&format!("/made-up-{number}"), &token).await;
        world
            .refuses(&world.token(json!({ "iss": format!("made-up-{number}") })), "issuer_unknown")
            .await;
    }
    let text = world.gateway.admin("GET", "/metrics").reply().await.ok().text;
    let expected = [
        "claimgate_requests_total{route=\"all\",tenant=\"acme\",code=\"allowed\"} 3",
        "claimgate_requests_total{route=\"all\",tenant=\"\",code=\"issuer_unknown\"} 3",
        "claimgate_request_duration_seconds_count{route=\"all\"} 6",
        "claimgate_request_duration_seconds_bucket{le=\"+Inf\",route=\"all\"} 6",
        "claimgate_token_cache_total{result=\"hit\"} 2",
        "claimgate_key_refreshes_total{result=\"ok\"} 1",
        "claimgate_key_age_seconds{tenant=\"acme\"}",
    ];
    assert_contains(&text, &expected);
    assert!(!text.contains("made-up"));
}

#[tokio::test]
async fn traceparent_is_passed_on_and_nothing_secret_is_logged_at_any_level() {
    let stage = Stage::new().await;
    stage.site.set_variable("CLAIMGATE_LOG", "trace");
    let world = stage.start("log.decisions = \"all\"").await;
    let (token, trace) = (
        world.token(json!({ "sub": "a\"\n{\"forged\":1}" })),
        "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
    );
    world
        .gateway
        .request("GET", "/a?key=hush")
        .bearer_auth(&token)
        .header("cookie", "id=hush")
        .header("traceparent", trace)
        .reply()
        .await
        .ok();
    assert_eq!(world.backend.last().header("traceparent"), Some(trace));
    let refused = world.gateway.raw("GET /a;id=hush?key=hush", &[]).await.refused("path_ambiguous");

    assert_eq!(
        world.gateway.logged(&["refused"]).await["request_id"],
        refused.json()["request_id"]
    );
    let log = world.gateway.log();
    assert!(
        !log.contains("hush")
            && !log.contains("eyJ")
            && log
                .lines()
                .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"].is_string())
    );
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_up_no_request() {
    let (port, site) = (free_port(), Site::empty());
    site.configure(&format!("listen = \"127.0.0.1:{port}\""));
    let _unread = site.command(&["serve"]).spawn().unwrap();
    let (client, url) =
        (client_builder().build().unwrap(), format!("http://127.0.0.1:{port}/{}", "a".repeat(500)));
    eventually("the start", async || client.get(&url).send().await.is_ok()).await;
    // Far more than a pipe holds.
    for _ in 0..500 {
        client.get(&url).reply().await.refused("route_unknown");
    }
}

#[tokio::test]
async fn the_openapi_file_has_exactly_each_paths_methods() {
    let world = World::start(&with_signals("")).await;
    let document: Value =
        serde_json::from_slice(&std::fs::read(repository("docs/openapi.json")).unwrap()).unwrap();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let is_admin = operations
            .as_object()
            .unwrap()
            .values()
            .all(|operation| operation["tags"][0] == "admin");
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE"] {
            let path = path.replace("{tenant}", "acme").replace(['{', '}'], "");
            let status = if is_admin {
                world.gateway.admin(method, &path)
            } else {
                world.gateway.request(method, &path)
            }
            .reply()
            .await
            .status;
            assert_eq!(
                (status != 405, status == 404),
                (operations.get(method.to_lowercase()).is_some(), false),
                "{method} {path}"
            );
        }
    }
}

#[tokio::test]
async fn completions_name_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert_contains(
            &Site::empty().run(&["completions", shell]).await.exited(0).out,
            &["explain", "rotate", "offline"],
        );
    }
}

#[tokio::test]
async fn an_empty_log_level_is_the_default() {
    let stage = Stage::new().await;
    stage.site.set_variable("CLAIMGATE_LOG", "");
    let world = stage.start("").await;
    world.refuses("bad", "token_malformed").await;
    world.gateway.logged(&["refused"]).await;
}
