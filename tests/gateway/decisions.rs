//! Routes, allow rules and Cedar.

use crate::support::*;

fn route(name: &str, path: &str, rest: &str) -> String {
    format!("[routes.{name}]\npath = \"{path}\"\nupstream = \"orders\"\n{rest}\n")
}

async fn with_policies(settings: &str, policies: &str) -> World {
    let stage = Stage::new().await;
    stage.site.write("policies/main.cedar", policies);
    stage.start(settings).await
}

#[tokio::test]
async fn each_key_of_an_allow_rule_must_hold() {
    let rule = r#"allow = { roles = ["reader", "admin"], groups = "acme:sales", scopes = ["read", "write"] }"#;
    let globex =
        "[tenants.globex]\nissuer = \"globex\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n";
    let world =
        World::start(&[TENANT, globex, &route("orders", "/orders/{id}", rule)].concat()).await;
    let good = json!({ "roles": ["admin"], "groups": ["sales"], "scope": "write read" });
    world.allows(&world.token(good.clone())).await;
    for changes in [
        json!({ "roles": ["Admin"] }),
        json!({ "groups": ["acme:sales"] }),
        json!({ "scope": "read" }),
        json!({ "iss": "globex" }),
    ] {
        world.refuses(&world.token(merged(good.clone(), changes)), "forbidden").await;
    }
}

#[tokio::test]
async fn a_role_table_is_all_the_roles_that_a_tenant_has() {
    let roles = r#"roles = { admin = { groups = ["platform"], roles = ["Admin"] }, reader = { groups = "staff" } }"#;
    let world = World::start(&format!("{TENANT}{roles}")).await;
    for (claims, roles) in [
        (json!({ "groups": ["platform", "staff"] }), json!(["admin", "reader"])),
        (json!({ "roles": "Admin" }), json!(["admin"])),
        (json!({ "roles": ["admin", "reader", "other"] }), json!([])),
    ] {
        assert_eq!(world.allows(&world.token(claims)).await["roles"], roles);
    }
}

#[tokio::test]
async fn the_most_specific_route_wins_in_any_order() {
    let mut routes = [
        ("root", "/{*rest}", ""),
        ("orders", "/orders/{*rest}", ""),
        ("one", "/orders/{id}", ""),
        ("delete", "/orders/{id}", "methods = \"delete\""),
        ("new", "/orders/new", "methods = [\"Get\"]"),
        ("items", "/{kind}/7/items", ""),
        ("hosted", "/{*rest}", "host = \"Admin.Example\""),
    ];
    for _ in 0..2 {
        let settings = routes.map(|(name, path, rest)| {
            format!("[upstreams.{name}]\nurl = \"$backend\"\n[routes.{name}]\npath = \"{path}\"\nupstream = \"{name}\"\nallow = \"authenticated\"\n{rest}\n")
        });
        let world = World::start(&settings.concat()).await;
        let authorization = format!("Authorization: Bearer {}", world.token(json!({})));
        for (request, host, winner) in [
            ("GET /", "api.example", "root"),
            ("GET /ordersx", "api.example", "root"),
            ("GET /orders", "api.example", "orders"),
            ("GET /orders/7/items", "api.example", "orders"),
            ("GET /carts/7/items", "api.example", "items"),
            ("GET /orders/7", "api.example", "one"),
            ("DELETE /orders/7", "api.example", "delete"),
            ("HEAD /orders/new", "api.example", "new"),
            ("POST /orders/new", "api.example", "one"),
            ("GET /carts", "ADMIN.example.:8443", "hosted"),
            ("GET /orders/7", "admin.example", "one"),
            ("GET http://admin.example/carts", "api.example", "hosted"),
        ] {
            world.gateway.raw(request, &[&authorization, &format!("Host: {host}")]).await.ok();
            assert_eq!(world.backend.last().claims()["aud"], winner, "{request} at {host}");
        }
        routes.reverse();
    }
}

#[tokio::test]
async fn unknown_routes_and_methods_are_refused() {
    let routes =
        route("orders", "/orders/{id}", "methods = [\"GET\", \"PUT\"]\nallow = \"anyone\"")
            + &route("any", "/any", "allow = \"anyone\"");
    let world = World::start(&routes).await;
    for request in ["GET /", "GET /orders", "GET /orders/7/8", "GET /_auth/nothing", "GET /_auth"] {
        world.stops(world.gateway.raw(request, &[]), "route_unknown").await;
    }
    let refused = world.stops(world.gateway.raw("POST /orders/7", &[]), "method_not_allowed").await;
    assert_eq!(refused.header("allow"), "GET, HEAD, PUT");
    world.stops(world.gateway.raw("PUT /_auth/logout", &[]), "method_not_allowed").await;
    world.stops(world.gateway.raw("TRACE /any", &[]), "method_not_allowed").await;
    for request in
        ["delete /any", "CONNECT gateway.test:80", "OPTIONS *", &format!("{} /any", "A".repeat(33))]
    {
        world.stops(world.gateway.raw(request, &[]), "request_invalid").await;
    }
    for hosts in [
        &["Host: a", "Host: b"][..],
        &["Host: a@b"],
        &["Host: a/b"],
        &["Host: a.."],
        &["Host: a:b"],
    ] {
        world.stops(world.gateway.raw("GET /any", hosts), "request_invalid").await;
    }
}

#[tokio::test]
async fn a_route_without_a_permit_denies() {
    let world = World::start(&route("orders", "/{*rest}", "")).await;
    world.refuses(&world.token(json!({ "roles": ["admin"] })), "forbidden").await;
    world.gateway.logged(&["refuses everyone"]).await;
}

#[tokio::test]
async fn policies_see_the_whole_vocabulary() {
    let policy = r#"
        permit (principal == User::"acme:alice", action == Action::"GET", resource == Route::"reports") when {
            principal in Tenant::"acme" && principal in Role::"analyst" && principal in Group::"acme:finance" &&
            principal.tenant == "acme" && principal.subject == "alice" && principal.client == "web" &&
            principal.email like "*@acme.example" && principal.email_verified && principal.scopes.contains("read") &&
            principal.attributes.department.contains("audit") && principal.attributes.site.isEmpty() &&
            context.path == "/orgs/a b/reports/2026/q3" && context.host == "127.0.0.1" && context.ip.isLoopback() &&
            context.params.org == "a b" && context.params.rest == "2026/q3" && context.params.id == ""
        };"#;
    let settings = [
        &format!("{TENANT}attributes = {{ department = \"/hr/dept\", site = \"site\" }}\n"),
        &*route("reports", "/orgs/{org}/reports/{*rest}", ""),
        &route("other", "/other/{id}", ""),
    ];
    let world = with_policies(&settings.concat(), policy).await;
    let good = json!({
        "roles": ["analyst"], "groups": ["finance"], "client_id": "web", "email": "alice@acme.example", "email_verified": true,
        "scope": "read", "hr": { "dept": "audit" },
    });
    let path = "/orgs/a%20b/reports/2026/q3";
    world.allows_at(path, &world.token(good.clone())).await;
    assert_eq!(world.gateway.call("HEAD", path, &world.token(good.clone())).await.status, 200);
    for claim in good.as_object().unwrap().keys() {
        world
            .refuses_at(
                path,
                &world.token(merged(good.clone(), json!({ claim: null }))),
                "forbidden",
            )
            .await;
    }
    world.refuses_at("/other/1", &world.token(good), "forbidden").await;
}

#[tokio::test]
async fn a_remembered_decision_is_keyed_on_all_that_the_policies_read() {
    let policies = r#"
        permit (principal, action == Action::"GET", resource == Route::"org") when { context.params.org == principal.tenant };
        permit (principal, action, resource == Route::"path") when { context.path like "*/open" };
        permit (principal, action, resource == Route::"whole") when { {all: context}.all.host == "good.example" };
        permit (principal, action, resource == Route::"ip") when { context.ip.isInRange(ip("192.0.2.0/24")) };"#;
    let routes =
        [("org", "/org/{org}"), ("path", "/path/{*rest}"), ("whole", "/whole"), ("ip", "/ip")]
            .map(|(name, path)| route(name, path, ""));
    let world =
        with_policies(&format!("trusted_proxies = \"127.0.0.1\"\n{}", routes.concat()), policies)
            .await;
    let authorization = format!("Authorization: Bearer {}", world.token(json!({})));
    for (allowed, denied) in [
        (("GET /org/acme", "A: b"), ("GET /org/globex", "A: b")),
        (("GET /org/acme", "A: b"), ("PUT /org/acme", "A: b")),
        (("GET /path/open", "A: b"), ("GET /path/shut", "A: b")),
        (("GET /whole", "Host: good.example"), ("GET /whole", "Host: bad.example")),
        (("GET /ip", "X-Forwarded-For: 192.0.2.1"), ("GET /ip", "X-Forwarded-For: 198.51.100.1")),
    ] {
        for _ in 0..2 {
            world.gateway.raw(allowed.0, &[&authorization, allowed.1]).await.ok();
            world
                .stops(world.gateway.raw(denied.0, &[&authorization, denied.1]), "forbidden")
                .await;
        }
    }
}

#[tokio::test]
async fn a_forbid_wins_and_so_does_one_that_fails() {
    let policies = r#"
        permit (principal, action, resource);
        forbid (principal == User::"acme:mallory", action, resource);
        forbid (principal == User::"acme:bob", action, resource) when { 9223372036854775807 + 1 < 0 };"#;
    let world = with_policies(&route("orders", "/{*rest}", ""), policies).await;
    world.allows(&world.token(json!({}))).await;
    world.refuses(&world.token(json!({ "sub": "mallory" })), "forbidden").await;
    world.refuses(&world.token(json!({ "sub": "bob" })), "forbidden").await;
    world.gateway.logged(&["a policy failed", "main.cedar:4"]).await;
    // A subject is data, whatever it looks like.
    world.allows(&world.token(json!({ "sub": "\"; forbid(principal,action,resource);\n" }))).await;
}

#[tokio::test]
async fn decisions_are_logged_as_set() {
    for (setting, allowed, refused) in
        [("all", true, true), ("denied", false, true), ("none", false, false)]
    {
        let world = World::start(&format!("log.decisions = \"{setting}\"")).await;
        let token = world.token(json!({}));
        world.allows_at("/orders/7?secret=hush", &token).await;
        let request_id =
            world.refuses("bad", "token_malformed").await.header("x-request-id").to_owned();
        world.gateway.logged(if refused { &["token_malformed"] } else { &["listening"] }).await;
        let log = world.gateway.log();
        assert_eq!(
            (log.contains("\"allowed\""), log.contains(&request_id), log.contains("hush")),
            (allowed, refused, false)
        );
    }
}

#[tokio::test]
async fn a_guarded_path_that_is_open_under_other_methods_gets_a_warning() {
    let routes = route("report", "/report/{id}", "methods = \"GET\"\nallow = \"authenticated\"")
        + &route("site", "/{*rest}", "allow = \"anyone\"");
    World::start(&routes).await.gateway.logged(&["routes.report", "other methods to `site`"]).await;
}

#[tokio::test]
async fn a_decision_is_shared_only_by_callers_whom_no_policy_tells_apart() {
    let cases = [
        (
            "principal in Role::\"a\"",
            json!({ "roles": "a" }),
            json!({ "groups": "a", "scope": "a" }),
        ),
        (
            "principal in [Group::\"acme:a\"]",
            json!({ "groups": "a" }),
            json!({ "roles": "acme:a" }),
        ),
        ("principal.scopes.contains(\"a\")", json!({ "scope": "a" }), json!({ "roles": "a" })),
        ("principal.client == \"a\"", json!({ "azp": "a" }), json!({})),
        ("principal.email_verified", json!({ "email_verified": true }), json!({})),
        ("principal.email == \"a\"", json!({ "email": "a" }), json!({})),
        ("principal in User::\"acme:alice\"", json!({}), json!({ "sub": "bob" })),
        (
            "(if true then principal else principal).subject == \"alice\"",
            json!({}),
            json!({ "sub": "bob" }),
        ),
        ("principal.attributes.site.contains(\"a\")", json!({ "site": "a" }), json!({})),
    ];
    let numbered = || cases.iter().enumerate();
    let policies = numbered().map(|(n, (condition, ..))| {
        format!("permit (principal, action, resource == Route::\"r{n}\") when {{ {condition} }};")
    });
    let routes: String =
        numbered().map(|(n, _)| route(&format!("r{n}"), &format!("/{n}"), "")).collect();
    let world = with_policies(
        &format!("{TENANT}attributes.site = \"site\"\n{routes}"),
        &policies.collect::<String>(),
    )
    .await;
    for (n, (_, allowed, denied)) in numbered().chain(numbered()) {
        world.allows_at(&format!("/{n}"), &world.token(allowed.clone())).await;
        world.refuses_at(&format!("/{n}"), &world.token(denied.clone()), "forbidden").await;
    }
}
