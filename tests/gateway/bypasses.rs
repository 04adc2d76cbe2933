//! Warnings at load for ways round a guard, and for policies that are not read.

use crate::support::*;

const ADMIN: &str = "allow = { roles = 'admin' }";
const OPEN: &str = "allow = 'anyone'";
const FORWARD_AUTH: &str = "forward_auth = { listen = '127.0.0.1:0', proxy = 'nginx' }\n";

/// Each route is its path and further settings, and is named by its place.
fn routes(routes: &[(&str, &str)], upstream: &str) -> String {
    let route = |(number, (path, more)): (usize, &(&str, &str))| {
        let upstream = if more.contains("upstream") { "" } else { upstream };
        format!("[routes.r{number}]\npath = '{path}'\n{upstream}\n{}\n", more.replace("; ", "\n"))
    };
    routes.iter().enumerate().map(route).collect()
}

async fn warnings(stage: &Stage, settings: &str) -> Vec<String> {
    stage.configure(settings);
    let report = stage.site.run(&["check", "--offline", "--json"]).await.exited(0).json();
    let warnings: Vec<String> = serde_json::from_value(report["warnings"].clone()).unwrap();
    stage
        .site
        .run(&["check", "--offline", "--strict"])
        .await
        .exited(i32::from(!warnings.is_empty()));
    warnings
}

#[tokio::test]
async fn each_way_round_a_guard_gets_a_warning_with_a_request_that_takes_it() {
    let with = |more: &str, allow: &str| format!("{more}; {allow}");
    let (on_host, writing) =
        (with("host = 'admin.example'", ADMIN), with("methods = ['POST', 'DELETE']", ADMIN));
    let stripped = with("strip_prefix = '/public'", OPEN);
    for (listed, request) in [
        (
            [("/admin/{*rest}", &*on_host), ("/{*rest}", OPEN)],
            "`GET /admin/x` with `Host: other.example`",
        ),
        (
            [("/{*rest}", &on_host), ("/{*rest}", &with("host = 'www.example'", OPEN))],
            "`GET /x` with `Host: www.example`",
        ),
        (
            [("/admin", ADMIN), ("/admin", &with("host = 'inside'", OPEN))],
            "`GET /admin` with `Host: inside`",
        ),
        (
            [("/admin/{id}/", &on_host), ("/{a}/{b}", "allow = 'authenticated'")],
            "`GET /admin/x` with `Host: other.example`",
        ),
        (
            [("/admin", &on_host), ("/admin", &with("methods = 'GET'", OPEN))],
            "`GET /admin` with `Host: other.example`",
        ),
        ([("/admin/{*rest}", &writing), ("/{*rest}", OPEN)], "`PUT /admin/x`"),
        ([("/admin", &writing), ("/admin", "allow = { roles = 'reader' }")], "`PUT /admin`"),
        (
            [
                ("/admin", &with("methods = 'GET'", ADMIN)),
                ("/{*rest}", &with("methods = ['GET', 'POST']", OPEN)),
            ],
            "`POST /admin`",
        ),
        (
            [("/admin/{*rest}", ADMIN), ("/public/{*rest}", &stripped)],
            "`GET /public/admin/x` arrives as `/admin/x`",
        ),
        ([("/{*rest}", ADMIN), ("/public/{*rest}", &stripped)], "`GET /public/x` arrives as `/x`"),
        (
            [("/v1/admin", &with("strip_prefix = '/v1'", ADMIN)), ("/{*rest}", OPEN)],
            "`GET /admin` arrives as `/admin`",
        ),
        (
            [("/admin", &on_host), ("/{*rest}", &with("upstream = 'same'", OPEN))],
            "`GET /admin` with `Host: other.example`",
        ),
        (
            [
                ("/admin", "host = 'a.example'; allow = 'authenticated'; tenants = 'other'"),
                ("/admin", "allow = 'authenticated'"),
            ],
            "`GET /admin` with `Host: other.example`",
        ),
    ] {
        let stage = Stage::new().await;
        let others = format!(
            "{TENANT}[tenants.other]\nissuer = 'https://o.example'\naudience = 'a'\n{UPSTREAM}[upstreams.same]\nurl = '$backend'\n"
        );
        let settings = format!("{others}{}", routes(&listed, "upstream = 'orders'"));
        let found = warnings(&stage, &settings).await;
        assert_contains(&found.join("\n"), &["routes.r0", "`r1`", request, "help: "]);
        if !listed[1].1.contains("upstream") {
            let asked =
                warnings(&stage, &format!("{FORWARD_AUTH}{others}{}", routes(&listed, ""))).await;
            let names_two_hosts = listed.iter().all(|(_, more)| more.contains("host = "));
            assert_eq!(asked.join("\n").contains(request), !names_two_hosts, "{asked:?}");
        }

        // The example really gets through.
        let world = stage.start(&settings).await;
        let host =
            request.split('`').nth(3).filter(|part| part.starts_with("Host")).unwrap_or("Host: a");
        let token = format!("Authorization: Bearer {}", world.token(json!({ "roles": "reader" })));
        world.gateway.raw(request.split('`').nth(1).unwrap(), &[host, &token]).await.ok();
        world.gateway.logged(&["check the settings", "routes.r0"]).await;
    }
}

#[tokio::test]
async fn usual_set_ups_get_no_warning() {
    let with = |more: &str, allow: &str| format!("{more}; {allow}");
    let (on_host, writing) =
        (with("host = 'admin.example'", ADMIN), with("methods = ['POST', 'DELETE']", ADMIN));
    let stage = Stage::new().await;
    for listed in [
        &[("/admin/{*rest}", ADMIN), ("/{*rest}", OPEN)][..],
        &[("/{*rest}", ADMIN), ("/health", OPEN), ("/static/{*rest}", OPEN)],
        &[("/posts/{*rest}", &writing), ("/{*rest}", &with("methods = 'GET'", OPEN))],
        &[
            ("/contact", &with("methods = 'GET'", ADMIN)),
            ("/contact", &with("methods = 'POST'", OPEN)),
        ],
        &[("/reports", "methods = 'GET'; allow = { roles = 'reader' }"), ("/{*rest}", ADMIN)],
        &[("/admin/{*rest}", &on_host), ("/admin/{*rest}", ADMIN), ("/{*rest}", OPEN)],
        &[("/admin/{*rest}", &on_host), ("/{*rest}", &with("upstream = 'other'", OPEN))],
        &[
            ("/admin/{*rest}", ADMIN),
            ("/public/assets/{*rest}", &with("strip_prefix = '/public'", OPEN)),
        ],
        &[
            ("/admin/{*rest}", ADMIN),
            ("/public/{*rest}", &with("strip_prefix = '/public'", OPEN)),
            ("/public/admin/{*rest}", &with("strip_prefix = '/public'", ADMIN)),
        ],
        &[
            ("/{*rest}", &with("upstream = 'hosts'", &on_host)),
            ("/{*rest}", &with("upstream = 'hosts'; host = 'www.example'", OPEN)),
        ],
    ] {
        let upstreams = format!(
            "{UPSTREAM}[upstreams.other]\nurl = 'http://127.0.0.1:1'\n[upstreams.hosts]\nurl = 'http://127.0.0.1:2'\npreserve_host = true\n"
        );
        assert_eq!(
            warnings(&stage, &(upstreams + &routes(listed, "upstream = 'orders'"))).await,
            [""; 0],
            "{listed:?}"
        );
    }
}

#[tokio::test]
async fn a_front_proxy_sends_another_method_to_the_same_backend_whatever_the_upstream() {
    let listed = [
        ("/admin", &*format!("methods = 'GET'; {ADMIN}")),
        ("/{*rest}", &*format!("upstream = 'other'; {OPEN}")),
    ];
    let settings = format!(
        "{UPSTREAM}[upstreams.other]\nurl = 'http://127.0.0.1:1'\n{}",
        routes(&listed, "upstream = 'orders'")
    );
    let stage = Stage::new().await;
    assert_eq!(warnings(&stage, &settings).await, [""; 0]);
    assert_contains(
        &warnings(&stage, &format!("{FORWARD_AUTH}{settings}")).await.concat(),
        &["`PUT /admin`"],
    );
}

#[tokio::test]
async fn a_policy_route_is_a_way_round_only_for_the_methods_that_it_permits() {
    let stage = Stage::new().await;
    let settings = routes(
        &[("/admin", &format!("methods = 'GET'; {ADMIN}")), ("/{*rest}", "")],
        "upstream = 'orders'",
    );
    for (action, count) in [("action", 1), ("action == Action::\"GET\"", 0)] {
        stage.site.write("policies/a.cedar", format!("permit (principal, {action}, resource);"));
        assert_eq!(warnings(&stage, &settings).await.len(), count);
    }
}

#[tokio::test]
async fn a_policy_file_that_is_not_read_is_named() {
    const FORBID: &str = "// No more.\nforbid (principal, action, resource);";
    for name in [
        "policies/acme/ban.cedar",
        "policies/a/b/BAN.CEDAR",
        "policies/ban.cedar.txt",
        "policies/.ban.cedar",
        "policies/ban",
        "ban.cedar",
    ] {
        let stage = Stage::new().await;
        stage.site.write(name, FORBID);
        assert_contains(&warnings(&stage, "").await.concat(), &[name, "are not read"]);
    }
    let stage = Stage::new().await;
    for name in ["policies/..data/a.cedar", "policies/._a.cedar", "policies/a.cedar~"] {
        stage.site.write(name, FORBID);
    }
    stage.site.write("policies/README.md", format!("An example:\n{FORBID}"));
    std::os::unix::fs::symlink(".", stage.site.path("policies/loop")).unwrap();
    assert_eq!(warnings(&stage, "").await, [""; 0]);

    let world = stage.start("").await;
    world.site.write("policies/later/ban.cedar", FORBID);
    world.gateway.logged(&["later/ban.cedar", "are not read"]).await;
}

#[tokio::test]
async fn the_sample_and_what_init_writes_pass_a_strict_check() {
    let sample = repository("claimgate.toml");
    Site::empty()
        .run(&["--config", sample.to_str().unwrap(), "check", "--offline", "--strict"])
        .await
        .exited(0);
    let (site, provider) = (Site::empty(), Provider::start().await);
    site.run(&[
        "init",
        "--issuer",
        &provider.url,
        "--audience",
        "api",
        "--upstream",
        "http://127.0.0.1:1",
    ])
    .await
    .exited(0);
    site.run(&["check", "--strict"]).await.exited(0);
}

#[tokio::test]
async fn thousands_of_routes_that_ask_the_same_are_all_checked() {
    let stage = Stage::new().await;
    let route = |n| {
        format!(
            "[routes.r{n}]\npath = '/s{n}/{{*rest}}'\nstrip_prefix = '/s{n}'\nupstream = 'orders'\nallow = 'authenticated'\n"
        )
    };
    let guard = format!("[routes.last]\npath = '/admin'\nupstream = 'orders'\n{ADMIN}");
    let found = warnings(&stage, &((0..3000).map(route).collect::<String>() + &guard)).await;
    assert!(
        found.len() == 1 && found[0].contains("`GET /s0/admin` arrives as `/admin`"),
        "{found:?}"
    );
}

#[tokio::test]
async fn a_stripped_prefix_beside_a_policy_on_the_path_gets_a_warning() {
    let stage = Stage::new().await;
    let settings =
        routes(&[("/{*rest}", ""), ("/v1/{*rest}", "strip_prefix = '/v1'")], "upstream = 'orders'");
    for (condition, is_warned) in
        [("context.path like \"/admin/*\"", true), ("principal.subject == \"a\"", false)]
    {
        let policies = format!(
            "permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"
        );
        stage.site.write("policies/a.cedar", policies);
        assert_eq!(warnings(&stage, &settings).await.concat().contains("`GET /v1/"), is_warned);
    }
}
