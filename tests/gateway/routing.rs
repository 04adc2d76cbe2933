//! Verbatim paths, method overrides and wildcard hosts.

use crate::support::*;

fn route(name: &str, path: &str, more: &str) -> String {
    format!("[routes.{name}]\npath = \"{path}\"\nupstream = \"orders\"\n{more}\n")
}

const VERBATIM: &str = "verbatim_path = true\nallow = \"anyone\"";
const ADMINS: &str = "allow = { roles = \"admin\" }";

#[tokio::test]
async fn a_verbatim_path_arrives_as_it_was_sent_and_a_refusal_names_the_setting() {
    let world = World::start(PUBLIC).await;
    let refused = ["/@acme%2fui", "/signin;a=1", "/a%5Cb/50%252F", "/app/;jsessionid=1"];
    for path in refused {
        let reply =
            world.stops(world.gateway.raw(&format!("GET {path}"), &[]), "path_ambiguous").await;
        assert_contains(&reply.text, &["verbatim_path"]);
    }
    world.gateway.logged(&["refused", "verbatim_path"]).await;
    world.gateway.raw("GET /fetch/https://example.com/a", &[]).await.ok();
    world.gateway.logged(&["slashes in a path were merged", "verbatim_path", "public"]).await;

    let world = World::start(
        &(route("all", "/{*rest}", VERBATIM) + &route("admin", "/admin/{*rest}", ADMINS)),
    )
    .await;
    for path in
        refused.into_iter().chain(["/fetch/https://example.com/a%2Fb;c?d=%2f", "/%61/%c3%a9"])
    {
        world.gateway.raw(&format!("GET {path}"), &[]).await.ok();
        assert_eq!(world.backend.last().target, path);
    }
    for path in [
        "/admin%2Fx",
        "/admin;a/x",
        "/admin%5Cx",
        "/admin\\x",
        "/admin%252fx",
        "/;/admin",
        "/%2Fadmin",
        "/ADMIN%2Fx",
        "/admin%3Fx",
        "/a/..%2Fadmin",
        "/a/..;/b",
        "/a/../b",
        "/a/%2e/b",
        "/a%2F.%2Fb",
        "//example.com/admin",
        "/a%2F%00",
    ] {
        world.stops(world.gateway.raw(&format!("GET {path}"), &[]), "path_ambiguous").await;
    }
    world.stops(world.gateway.raw("GET //admin", &[]), "token_missing").await;
    world.stops(world.gateway.raw("GET /_auth/a%2Fb", &[]), "path_ambiguous").await;
}

#[tokio::test]
async fn no_reading_of_a_verbatim_path_leaves_its_route_or_gets_round_a_policy() {
    let stage = Stage::new().await;
    stage.site.write(
        "policies/a.cedar",
        r#"permit (principal, action, resource);
        forbid (principal, action, resource) when { context.path like "/files/secret/*" };"#,
    );
    let routes = [
        route("files", "/files/{*rest}", "verbatim_path = true"),
        route("user", "/users/{id}", VERBATIM),
        route("signin", "/signin", VERBATIM),
        route("site", "/t/{site}/{*rest}", &format!("{VERBATIM}\nstrip_prefix = \"/t/{{site}}\"")),
    ];
    let world = stage.start(&routes.concat()).await;
    let token = world.token(json!({}));
    let bearer = format!("Authorization: Bearer {token}");
    for (path, code) in [
        ("/files/a%2Fb", ""),
        ("/signin;a=1", ""),
        ("/t/a/b%2Fc", ""),
        ("/files//secret/a", "forbidden"),
        ("/files/secret;x/a", "forbidden"),
        ("/files/secret%5Ca", "forbidden"),
        ("/users/1%2Fsecrets", "path_ambiguous"),
        ("/t/a%2Fb/c", "path_ambiguous"),
        ("/t/a//example.com/c", "path_ambiguous"),
    ] {
        assert_eq!(
            world.gateway.raw(&format!("GET {path}"), &[&bearer]).await.code(),
            code,
            "{path}"
        );
        assert_contains(
            &world.explain(path, &token).await,
            &[if code.is_empty() { "Allowed" } else { code }],
        );
        let expect = if code.is_empty() { "allow" } else { code };
        world.site.write("case.toml", format!(
            "[[case]]\nname = 'a'\ntenant = 'acme'\nclaims.sub = 'a'\nrequest = {{ method = 'GET', path = '{path}' }}\nexpect = '{expect}'"
        ));
        world.site.run(&["policy", "test", "case.toml"]).await.exited(0);
    }
    let targets: Vec<_> = world.backend.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(targets, ["/files/a%2Fb", "/signin;a=1", "/b%2Fc"]);
}

#[tokio::test]
async fn a_method_override_is_forwarded_only_if_both_methods_are_allowed() {
    let routes = [
        route(
            "edit",
            "/posts/{id}",
            "methods = [\"GET\", \"POST\"]\nallow = { roles = \"editor\" }",
        ),
        route("delete", "/posts/{id}", &format!("methods = \"DELETE\"\n{ADMINS}")),
        route(
            "options",
            "/posts/{id}",
            "methods = \"OPTIONS\"\nallow = \"anyone\"\nmax_body = \"1KB\"",
        ),
        route(
            "patch",
            "/posts/{id}",
            "methods = \"PATCH\"\nallow = \"anyone\"\nstrip_prefix = \"/posts\"",
        ),
    ];
    let world = World::start(&routes.concat()).await;
    let post = |roles: Value, name: &str, value: &str| {
        let token = world.token(json!({ "roles": roles }));
        world.gateway.request("POST", "/posts/7").bearer_auth(token).header(name, value)
    };
    let both = || json!(["editor", "admin"]);
    for name in ["x-http-method-override", "x-http-method", "x-method-override"] {
        post(both(), name, "DELETE").reply().await.ok();
        assert_eq!(
            (&*world.backend.last().method, world.backend.last().header(name)),
            ("POST", Some("DELETE"))
        );
        let refused = world.stops(post(json!("editor"), name, "delete").reply(), "forbidden").await;
        assert_contains(&refused.text, &["as DELETE"]);
        world.stops(post(json!("admin"), name, "DELETE").reply(), "forbidden").await;
    }
    world.stops(post(both(), "x-http-method", "PUT").reply(), "method_not_allowed").await;
    for value in ["GET, DELETE", "CONNECT", "PATCH", "OPTIONS"] {
        world.stops(post(both(), "x-http-method", value).reply(), "request_invalid").await;
    }
    let twice = post(both(), "x-http-method", "GET").header("x-method-override", "DELETE");
    world.stops(twice.reply(), "request_invalid").await;
}

#[tokio::test]
async fn a_policy_may_name_a_webdav_method_that_no_route_lists() {
    let stage = Stage::new().await;
    stage
        .site
        .write("policies/a.cedar", "permit (principal, action == Action::\"PROPFIND\", resource);");
    let world = stage.start(BY_POLICY).await;
    world.gateway.call("PROPFIND", "/", &world.token(json!({}))).await.ok();
    world.stops(world.gateway.call("MKCOL", "/", &world.token(json!({}))), "forbidden").await;
}

#[tokio::test]
async fn a_wildcard_host_takes_one_label_between_a_named_host_and_none() {
    let routes = [
        route("named", "/{*rest}", &format!("host = \"admin.example.com\"\n{ADMINS}")),
        route("customers", "/{*rest}", "host = \"*.Example.com\"\nallow = \"authenticated\""),
        route("rest", "/{*rest}", "allow = \"anyone\""),
    ];
    let (world, _provider) =
        login_world(&format!("log.decisions = \"all\"\n{}", routes.concat())).await;
    for (n, (host, name)) in [
        ("admin.example.com", "named"),
        ("north.example.com:8080", "customers"),
        ("SOUTH.example.com.", "customers"),
        ("a.b.example.com", "rest"),
        ("example.com", "rest"),
        ("northexample.com", "rest"),
    ]
    .into_iter()
    .enumerate()
    {
        world.gateway.raw(&format!("GET /page{n}"), &[&format!("Host: {host}")]).await;
        assert_eq!(world.gateway.logged(&[&format!("/page{n}")]).await["route"], name, "{host}");
    }
    let page = world.gateway.raw("GET /", &["Host: north.example.com", "Accept: text/html"]).await;
    assert!(page.header("location").starts_with("http://north.example.com:"), "{page:?}");
    assert_contains(
        &world.site.run(&["check", "--offline"]).await.out,
        &["`routes.customers` leaves its path on other hosts to `rest`"],
    );
}

#[tokio::test]
async fn a_wildcard_beside_a_guard_for_some_methods_gets_a_warning() {
    let stage = Stage::new().await;
    let guard = route(
        "named",
        "/{*rest}",
        &format!("host = \"a.example.com\"\nmethods = \"POST\"\n{ADMINS}"),
    );
    let open = route("open", "/{*rest}", "host = \"*.example.com\"\nallow = \"anyone\"");
    stage.configure(&format!("{UPSTREAM}preserve_host = true\n{guard}{open}"));
    let warnings = stage.site.run(&["check", "--offline", "--strict"]).await.exited(1).out;
    assert_contains(&warnings, &["other methods to `open`", "Host: a.example.com"]);
    for host in ["*", "a.*.com", "*a.example.com", "*.*.example.com", "*.example.com:80"] {
        stage.configure(&route("a", "/", &format!("host = \"{host}\"")));
        assert_contains(
            &stage.site.run(&["check", "--offline"]).await.exited(2).err,
            &["is not a host name"],
        );
    }
}

#[tokio::test]
async fn a_move_or_copy_must_be_allowed_at_its_destination_too() {
    let routes = [
        route("files", "/dav/{*rest}", "allow = \"authenticated\"\nstrip_prefix = \"/dav\""),
        route("secret", "/dav/secret/{*rest}", &format!("{ADMINS}\nstrip_prefix = \"/dav\"")),
    ];
    let world = World::start(&routes.concat()).await;
    let ask = |method, to: &str, roles: &str| {
        let token = world.token(json!({ "roles": roles }));
        world.gateway.request(method, "/dav/a").bearer_auth(token).header("destination", to)
    };
    ask("MOVE", "http://a.example/b%20c", "user").reply().await.ok();
    ask("COPY", "/secret/b", "admin").reply().await.ok();
    for (to, code) in [
        ("http://a.example/secret/b", "forbidden"),
        ("/x/../secret/b", "forbidden"),
        ("/secret%2Fb", "path_ambiguous"),
        ("//a.example/secret/b", "request_invalid"),
        ("/b#/../secret/b", "request_invalid"),
    ] {
        world.stops(ask("MOVE", to, "user").reply(), code).await;
        world.stops(ask("POST", to, "user").header("x-http-method", "COPY").reply(), code).await;
    }
}
