//! What the console's pages show and do, and `claimgate routes`.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

const ROUTES: &str = r#"
[routes.rest]
path = "/{*rest}"
upstream = "orders"
allow = "anyone"
[routes.order]
path = "/orders/{id}"
upstream = "orders"
[routes.delete]
path = "/orders/{id}"
methods = "DELETE"
upstream = "orders"
allow = { roles = "admin", scopes = "orders" }
step_up = { max_age = "5m" }
[routes.export]
path = "/orders/export"
methods = "GET"
host = "staff.example"
upstream = "orders"
allow = { groups = "acme:staff" }
audience = "api"
max_body = "1KiB"
[rate_limits.plan]
per = "user"
requests = 2
every = "1h"
routes = ["order"]
"#;
const POLICY: &str = r#"permit (principal in Role::"reader", action, resource == Route::"order") unless { context.params.id == principal.tenant };"#;

async fn with_routes() -> World {
    let stage = Stage::new().await;
    stage.site.write("policies/orders.cedar", POLICY);
    stage.start(ROUTES).await
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| {
        rest.split_once(part)
            .unwrap_or_else(|| panic!("{part:?} is not in its place in:\n{text}"))
            .1
    });
}

#[tokio::test]
async fn the_overview_counts_requests_and_tells_of_the_store_and_the_last_reload() {
    let world = World::start("workers = 2").await;
    world.allows(&world.token(json!({}))).await;
    for _ in 0..3 {
        world.refuses("a.b.c", "token_malformed").await;
    }
    let shows = async |parts: &[&str]| {
        let page = world.gateway.console("").await;
        parts.iter().all(|part| page.contains(part))
    };
    eventually("the counts", async || {
        shows(&["Allowed 1 401 no valid credential 3 403 forbidden 0"]).await
    })
    .await;
    assert!(
        shows(&["This replica only", "Store Current", "claimgate.db", "none since the start"])
            .await
    );

    world.configure("workerz = 2");
    eventually("the fault", async || shows(&["Reload failed", "did you mean workers?"]).await)
        .await;
    world.site.write("policies/orders.cedar", POLICY);
    world.configure(&format!("workers = 3\n{ROUTES}"));
    eventually("the warnings", async || {
        shows(&["Restart needed", "need a restart: workers", "gets round it"]).await
    })
    .await;
    assert!(!shows(&["Reload failed"]).await);
}

#[tokio::test]
#[ignore = "needs Redis, which tests/run installs"]
async fn the_console_says_when_the_store_is_away_and_reports_no_revocation() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&format!("{}max_staleness = '2s'", shared_store(&redis))).await;
    redis.kill();
    eventually("the overview", async || world.gateway.console("").await.contains("Out of reach"))
        .await;
    let user = world.gateway.console("/users?tenant=acme&user=alice").await;
    assert_contains(&user, &["The grants are not known", "later revocations are not known"]);
    let form = [("tenant", "acme"), ("user", "alice"), ("reason", "left"), ("confirmed", "yes")];
    let reply = world.gateway.post_to_console("/users/revoke", &form).await;
    assert_eq!((reply.status, reply.text.contains("Revoked")), (503, false));
}

#[tokio::test]
async fn ten_thousand_tenants_come_a_page_at_a_time_with_failing_keys_first() {
    let stage = Stage::new().await;
    stage.site.write("jwks.json", json!({ "keys": [stage.provider.signer.jwk()] }).to_string());
    stage.backend.status("/keys", 500);
    let values: Vec<_> = (0..10_000).map(|number| format!("c{number}")).collect();
    let settings = format!(
        "{TENANT}[tenants.many]\nissuer = 'https://sso.example/{{tenant}}'\naudience = 'api'\njwks_file = 'jwks.json'\nallowed = {values:?}\n\
         [tenants.zeta]\nissuer = 'https://zeta.example'\naudience = 'api'\njwks_url = '$backend/keys?key=hidden'\n"
    );
    let world = stage.start(&settings).await;
    eventually("the fetches", async || {
        !world.gateway.console("/tenants").await.contains("Not fetched")
    })
    .await;
    let first = world.gateway.console("/tenants").await;
    let kid = &world.provider.signer.kid;
    assert_in_order(
        &first,
        &[
            "zeta",
            "No usable key",
            "Failed",
            "500",
            "acme",
            &world.provider.url,
            "Loaded",
            kid,
            "ago",
            "many.c0",
            "1–50 of 10,002",
        ],
    );
    assert!(!first.contains("hidden"));
    assert_contains(
        &world.gateway.console("/tenants?page=999").await,
        &["many.c9999", "10,001–10,002"],
    );
    let found = world.gateway.console("/tenants?q=SSO.example/c4711/").await;
    assert!(found.contains("many.c4711") && !found.contains("acme"));
    assert_contains(&world.gateway.console("").await, &["Need a look", "In trouble 1"]);
}

#[tokio::test]
async fn routes_are_listed_by_precedence_in_the_console_and_by_the_command() {
    let world = with_routes().await;
    let printed = world.site.run(&["routes"]).await.exited(0).out.replace('`', "");
    for text in [printed, world.gateway.console("/routes").await] {
        assert_in_order(
            &text,
            &[
                "GET, HEAD staff.example/orders/export",
                "acme:staff",
                "audiences [\"api\"]",
                "1024 bytes",
                "DELETE: taken by delete",
                "OPTIONS, PATCH, POST, PUT: taken by order",
                "GET, HEAD on another host: taken by order",
                "gets round it",
                "DELETE /orders/{id}",
                "roles [\"admin\"]",
                "scopes [\"orders\"]",
                "at most 5m ago",
                "any method /orders/{id}",
                "orders.cedar:1",
                POLICY,
                "plan allows 2 every 1h for each user",
                "any method /{*rest}",
                "anyone",
            ],
        );
        assert_eq!(text.matches("plan allows").count(), 1);
    }
    let listed = world.site.run(&["routes", "--json"]).await.exited(0).json();
    assert_eq!(listed["routes"][3]["name"], "rest");

    let longest = vec!["principal.tenant == \"a\""; 4000].join(" || ");
    world.site.write(
        "policies/orders.cedar",
        format!("permit (principal, action, resource) when {{ {longest} }};"),
    );
    world.gateway.reload().await;
    assert!(world.gateway.console("/routes").await.len() < 5000);
}

#[tokio::test]
async fn a_request_id_leads_to_the_cause_and_a_refusal_is_found_by_its_tenant() {
    let world = with_routes().await;
    let bob = world.token(json!({ "sub": "bob", "roles": ["guest"] }));
    let forbidden = world.refuses_at("/orders/7?secret=hidden", &bob, "forbidden").await;
    let expired = world.token(json!({ "exp": now() - 600, "iat": now() - 900 }));
    for _ in 0..2 {
        world.refuses(&expired, "token_expired").await;
    }
    world.refuses("a.b.c", "token_malformed").await;
    world.gateway.revoke_user("acme", "bob").await.ok();
    world.refuses(&bob, "token_revoked").await;

    let id = forbidden.header("x-request-id");
    let one = world.gateway.console(&format!("/refusals?id=+{id}+(forbidden)")).await;
    assert_contains(
        &one,
        &[
            "403 forbidden No policy permits",
            "What to do",
            "GET 127.0.0.1/orders/7 from",
            "acme:bob",
            "[\"guest\"]",
        ],
    );
    assert!(!one.contains("hidden") && !one.contains(&bob));
    let of_acme = world.gateway.console("/refusals?tenant=acme").await;
    assert_in_order(
        &of_acme,
        &[
            "401 token_revoked acme:bob",
            "401 token_expired acme:alice",
            "401 token_expired acme:alice",
            "403 forbidden acme:bob",
        ],
    );
    assert!(!of_acme.contains("401 token_malformed"));
    let by_code = world.gateway.console("/refusals?code=token_malformed").await;
    assert!(by_code.contains("401 token_malformed not known") && !by_code.contains("403"));
    assert_contains(
        &world.gateway.console("/refusals?id=unknown").await,
        &["keeps no refusal with the id unknown"],
    );
}

#[tokio::test]
async fn a_refusal_shows_what_the_token_or_the_backend_said() {
    let stage = Stage::new().await;
    let closed = format!("[upstreams.orders]\nurl = 'http://127.0.0.1:{}'\n", free_port());
    let world = stage.start(&closed).await;
    let entry = async |reply: Reply| {
        world.gateway.console(&format!("/refusals?id={}", reply.header("x-request-id"))).await
    };
    let forged = Signer::new("ES256", "other").sign(&claims_of(&world.token(json!({}))));
    for (token, expected) in [
        (world.token(json!({ "aud": "other" })), ["aud \"other\"", "acme:alice"]),
        (
            world.token(json!({ "iss": "https://new.example" })),
            ["iss \"https://new.example\"", "Who not known"],
        ),
        (forged, ["kid \"other\"", "acme user not known"]),
        (world.token(json!({})), ["502 upstream_unreachable", "Connection refused"]),
    ] {
        let reply = world.gateway.get("/", &token).await;
        assert!(!reply.text.contains(expected[0]) && !reply.text.contains(expected[1]));
        assert_contains(&entry(reply).await, &expected);
    }

    let long_name = world.gateway.get("/", &world.token(json!({ "sub": "s".repeat(450) }))).await;
    let page = world
        .gateway
        .admin("GET", &format!("/console/refusals?id={}", long_name.header("x-request-id")));
    assert!(!page.bearer_auth(ADMIN_TOKEN).reply().await.text.contains("user=sss"));
}

#[tokio::test]
async fn a_near_miss_names_every_route_that_could_take_it() {
    let route = |name, path, more| {
        format!("[routes.{name}]\npath = '{path}'\nupstream = 'orders'\nallow = 'anyone'\n{more}\n")
    };
    let stage = Stage::new().await;
    stage.configure(
        &[
            route("all", "/{*rest}", ""),
            route("files", "/files/{*rest}", "methods = 'GET'"),
            route("one", "/files/{name}", "methods = 'PUT'"),
            route("staff", "/admin", "host = 'staff.example.com'"),
            route("wild", "/admin", "host = '*.example.com'"),
        ]
        .concat(),
    );
    let printed = stage.site.run(&["routes"]).await.exited(0).out;
    assert_contains(
        &printed,
        &[
            "PUT: taken by `all`, or taken by `one`",
            "on another host: taken by `all`, or taken by `wild`",
        ],
    );
}

#[tokio::test]
async fn explain_leaves_no_introspection_behind_and_failing_keys_beside_it_are_shown() {
    let stage = Stage::new().await;
    stage.backend.status("/keys", 500);
    stage.backend.json("/introspect", json!({ "active": false }));
    let introspection = "introspection = { url = '$backend/introspect', client_id = 'gateway', client_secret = '$client_secret' }";
    let world =
        stage.start(&format!("{TENANT}jwks_url = '$backend/keys'\n{introspection}\n")).await;
    let explained =
        world.gateway.post_to_console("/explain", &[("path", "/"), ("token", "opaque")]).await;
    assert_contains(&text_of(&explained.text), &["Verification refused", "not active"]);
    world.backend.json("/introspect", json!({ "active": true, "sub": "alice", "aud": "api" }));
    world.allows("opaque").await;
    eventually("the failed fetch", async || {
        world.gateway.console("/tenants").await.contains("Failed")
    })
    .await;
    assert_contains(&world.gateway.console("").await, &["In trouble 1"]);
}

#[tokio::test]
async fn a_flood_of_refusals_is_bounded_and_pushes_out_nobody_elses() {
    let world = World::start("trusted_proxies = ['127.0.0.1']").await;
    let from = |address: String, path: String| {
        world.gateway.request("GET", &path).header("x-forwarded-for", address).reply()
    };
    let other = from("192.0.2.1".into(), "/mine".into()).await.refused("token_missing");
    for number in 0..600 {
        from(format!("2001:db8::{number}"), format!("/{}", "x".repeat(4000)))
            .await
            .refused("token_missing");
    }
    let last_page = world.gateway.console("/refusals?page=6").await;
    assert!(last_page.contains("251–256 of 256") && last_page.len() < 5000);
    let one =
        world.gateway.console(&format!("/refusals?id={}", other.header("x-request-id"))).await;
    assert_contains(&one, &["/mine from 192.0.2.1"]);
}

#[tokio::test]
async fn explain_draws_the_stage_that_refuses() {
    let world = with_routes().await;
    let token = |changes| world.token(merged(json!({ "roles": ["reader"] }), changes));
    let forged = Signer::new("ES256", "other").sign(&claims_of(&token(json!({}))));
    world.gateway.revoke_user("acme", "gone").await.ok();
    for (method, path, token, stage, mend) in [
        ("GET", "/a%2Fb", String::new(), "Route", "verbatim_path"),
        ("GET", "/_auth/nothing", String::new(), "Route", "What to do"),
        ("GET", "/orders/7", String::new(), "Token and tenant", "token_from"),
        (
            "GET",
            "/orders/7",
            token(json!({ "iss": format!("{}x", world.provider.url) })),
            "Token and tenant",
            "nearly matches",
        ),
        ("GET", "/orders/7", forged, "Verification", "kid"),
        ("GET", "/orders/7", token(json!({ "aud": "other" })), "Claims", "aud fails"),
        (
            "GET",
            "/orders/7",
            token(json!({ "sub": "gone", "iat": now() - 9 })),
            "Revocation",
            "log in again",
        ),
        (
            "GET",
            "/orders/7",
            Holder::new("ES256").token(&world, json!({})),
            "Proof of possession",
            "--assume-proof",
        ),
        ("delete", "/orders/7", token(json!({})), "Policy", "auth_time fails"),
        ("GET", "/orders/7", token(json!({ "roles": [] })), "Policy", "orders.cedar:1"),
    ] {
        let form = [("method", method), ("path", path), ("token", &format!(" Bearer {token}\r\n"))];
        let page = text_of(&world.gateway.post_to_console("/explain", &form).await.ok().text);
        assert_in_order(&page, &[&format!("{stage} refused"), mend, "Backend not reached"]);
        assert_eq!(page.matches("✕").count(), 1, "{page}");
    }
    let form = [("path", "/open"), ("token", &token(json!({ "aud": "other" })))];
    let page = text_of(&world.gateway.post_to_console("/explain", &form).await.ok().text);
    assert_in_order(&page, &["Allowed", "Claims ignored", "anonymous", "Policy passed"]);
    assert_eq!(world.gateway.post_to_console("/explain", &[("path", "/a b")]).await.status, 400);
}

#[tokio::test]
async fn explain_neither_keeps_nor_logs_the_token_and_uses_nothing_up() {
    let stage = Stage::new().await;
    stage.site.write("policies/orders.cedar", POLICY);
    stage.site.set_variable("CLAIMGATE_LOG", "trace");
    let (world, holder) = (stage.start(ROUTES).await, Holder::new("ES256"));
    let (token, url) = (
        holder.token(&world, json!({ "roles": ["reader"] })),
        format!("{}/orders/7", world.gateway.url),
    );
    let proof = holder.proof("GET", &url, &token, json!({}));
    let path = format!("/orders/7?access_token={token}");
    for (proof, expected) in [
        (&*proof, "sub: \"acme:alice\""),
        (&proof, "Backend not called"),
        (&proof, "Rate limits passed"),
        ("", "proof_invalid"),
    ] {
        let reply = world
            .gateway
            .post_to_console("/explain", &[("path", &path), ("token", &token), ("dpop", proof)])
            .await
            .ok();
        assert_contains(&text_of(&reply.text), &[expected]);
        assert!(!reply.text.contains(&token[token.len() - 20..]));
    }
    assert_eq!(world.gateway.metric("claimgate_cached_tokens").await, 0.0);
    assert_contains(&world.gateway.console("").await, &["Nothing has been refused"]);

    let real = with_proof("GET", &url, &token, &proof).reply().await.ok();
    assert_contains(real.header("ratelimit"), &["r=1"]);
    let form = [("path", "/orders/7"), ("token", &token), ("assume_proof", "on")];
    let cached = text_of(&world.gateway.post_to_console("/explain", &form).await.text);
    assert_contains(&cached, &["Verification passed", "permitted by"]);
    holder.request("GET", &url, &token).reply().await.ok();
    let used_up = text_of(&world.gateway.post_to_console("/explain", &form).await.text);
    assert_contains(&used_up, &["429 rate_limited", "Rate limits refused"]);
    assert_eq!(world.gateway.metric("claimgate_rate_limited_total").await, 0.0);
    world.gateway.revoke_user("acme", "last").await.ok();
    world.gateway.logged(&["audit", "last"]).await;
    let log = world.gateway.log();
    assert!(!log.contains(&token[token.len() - 20..]) && !log.contains("without a valid proof"));
}

#[tokio::test]
async fn a_user_is_looked_up_and_revoked_with_a_reason_after_a_confirmation() {
    let world = World::start(CLIENT).await;
    let (alice, bob) =
        (world.token(json!({})), world.token(json!({ "sub": "u2", "email": "Bob@acme.example" })));
    let exchanged = world.gateway.exchanged("billing", &alice).await;
    let page = world.gateway.console("/users?tenant=acme&user=acme:alice").await;
    assert_contains(
        &page,
        &["No revocation under this name", "Grants 1 live", "Exchanged token billing"],
    );

    let revoke = async |tenant, user, more: &[(&str, &str)]| {
        let form = [&[("tenant", tenant), ("user", user)], more].concat();
        let reply = world.gateway.post_to_console("/users/revoke", &form).await;
        (reply.status, text_of(&reply.text))
    };
    let (reason, confirmed) = (("reason", "laptop\nstolen"), ("confirmed", "yes"));
    assert_eq!(revoke("acme", "alice", &[("reason", " "), confirmed]).await.0, 400);
    assert_eq!(revoke("acme", " ", &[reason, confirmed]).await.0, 400);
    assert_contains(
        &revoke("acmee", "alice", &[reason, confirmed]).await.1,
        &["no tenant", "nearest is acme"],
    );
    assert_contains(
        &revoke("acme", "alice", &[reason]).await.1,
        &["Revoke acme:alice?", "refresh token"],
    );
    world.allows(&alice).await;

    let (_, done) = revoke("acme", "alice", &[reason, confirmed]).await;
    assert_contains(
        &done,
        &["Revoked acme:alice. Grants ended: 1.", "issued to this subject until", "Grants 0 live"],
    );
    world.refuses(&alice, "token_revoked").await;
    assert!(!world.gateway.is_active(&exchanged).await);
    let line = world.gateway.logged(&["audit", "revoked", "alice"]).await;
    assert_eq!((&line["who"], &line["why"]), (&json!("console (127.0.0.1)"), &json!(reason.1)));

    world.allows(&bob).await;
    assert_contains(
        &revoke("acme", "bob@acme.example", &[reason]).await.1,
        &["carry this as their email"],
    );
    assert_contains(&revoke("acme", "acme:acme:x", &[reason]).await.1, &["would not revoke"]);
    let (_, done) =
        revoke("acme", "acme:bob@acme.example", &[reason, confirmed, ("as_email", "on")]).await;
    assert!(done.contains("as a subject and as an email") && !done.contains("Grants ended"));
    world.refuses(&bob, "token_revoked").await;
}

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn the_demos_link_opens_the_console_and_each_page_works_by_keyboard() {
    let site = Site::empty();
    site.set_variable("TMPDIR", site.path("").to_str().unwrap());
    let mut demo = site.command(&["demo"]).spawn().unwrap();
    let (mut lines, mut printed) =
        (BufReader::new(demo.stdout.take().unwrap()).lines(), String::new());
    while !printed.contains("Ctrl-C") {
        printed += &(lines.next_line().await.unwrap().unwrap() + "\n");
    }
    let word_with =
        |part: &str| printed.split([' ', '\n', ')']).find(|word| word.contains(part)).unwrap();
    let input = json!({
        "link": word_with("/console"),
        "tokenUrl": word_with("/token/bob"),
        "screenshots": std::env::var("CLAIMGATE_SCREENSHOTS").ok(),
    });
    let seen = node("console.mjs", input).await;
    for (page, expected) in [
        ("overview", "This replica only"),
        ("tenants", "globex"),
        ("routes", "Role::\"analyst\""),
        ("refusal", "What to do"),
        ("explain", "no policy permits it"),
        ("confirmation", "Revoke acme:bob?"),
        ("revoked", "Revoked acme:bob"),
        ("explain-revoked", "token_revoked"),
        ("sign-in", "This is not the admin token"),
    ] {
        assert_contains(seen[page].as_str().unwrap(), &[expected]);
    }
}

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn the_sign_in_form_works_without_script_and_another_port_cannot_post() {
    let world = World::start(PUBLIC).await;
    let fields = [("tenant", "acme"), ("user", "alice"), ("reason", "x"), ("confirmed", "yes")]
        .map(|(name, value)| format!("<input type=hidden name={name} value={value}>"));
    let form = format!(
        "<form method=post action={}/console/users/revoke>{}<button>Win</button></form>",
        world.gateway.admin_url,
        fields.concat()
    );
    world.backend.on("/console", move |_| axum::response::Html(form.clone()));
    let token = world.token(json!({}));
    let input = json!({ "admin": world.gateway.admin_url, "site": world.gateway.url, "adminToken": ADMIN_TOKEN, "token": token });
    let seen = node("console-sign-in.mjs", input).await;
    assert_contains(seen["explained"].as_str().unwrap(), &["Allowed", "acme:alice"]);
    assert_contains(seen["forged"].as_str().unwrap(), &["only from its own pages"]);
    assert_eq!(world.backend.calls("/console")[0].header("cookie"), None);
    assert_eq!(world.allows(&token).await["sub"], "acme:alice");
}
