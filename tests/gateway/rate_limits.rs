//! Rate limits, paced guesses, and what a flood of refusals costs.

use futures_util::future::join_all;

use crate::support::*;

fn limit(name: &str, per: &str, requests: u32) -> String {
    format!("[rate_limits.{name}]\nper = \"{per}\"\nrequests = {requests}\nevery = \"100h\"\n")
}

/// How many of so many requests at once get through.
async fn passed(gateway: &Gateway, token: &str, requests: usize) -> usize {
    let replies = join_all((0..requests).map(|_| gateway.get("/orders/7", token))).await;
    assert!(replies.iter().all(|reply| [200, 429].contains(&reply.status)));
    replies.iter().filter(|reply| reply.status == 200).count()
}

#[tokio::test]
async fn a_limit_is_exact_across_workers_says_what_is_left_and_survives_a_reload() {
    let settings = |requests| format!("workers = 4\n{}", limit("plan", "user", requests));
    let world = World::start(&settings(20)).await;
    let token = world.token(json!({}));
    let first = world.gateway.get("/", &token).await.ok();
    assert_eq!(first.header("ratelimit-policy"), "\"plan\";q=20;w=360000");
    assert_eq!(first.header("ratelimit"), "\"plan\";r=19;t=18000");
    assert_eq!(passed(&world.gateway, &token, 60).await, 19);

    let refused = world.refuses(&world.token(json!({})), "rate_limited").await;
    let wait: u32 = refused.header("retry-after").parse().unwrap();
    assert!(refused.status == 429 && (17_000..=18_000).contains(&wait));
    assert_eq!(refused.header("ratelimit"), format!("\"plan\";r=0;t={wait}"));
    assert_eq!(world.gateway.metric("claimgate_rate_limited_total{limit=\"plan\"}").await, 42.0);
    world.allows(&world.token(json!({ "sub": "bob" }))).await;
    assert_contains(&world.explain("/", &token).await, &["plan allows 20 every"]);
    let page = world
        .gateway
        .request("GET", "/")
        .bearer_auth(&token)
        .header("sec-fetch-mode", "navigate")
        .header("accept", "text/html");
    assert_page(&page.reply().await, 429, &["too many requests"]);

    world.gateway.reload().await;
    assert_eq!(passed(&world.gateway, &token, 5).await, 0);
    world.reconfigure(&settings(25)).await;
    assert_eq!(passed(&world.gateway, &token, 10).await, 5);
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
}

#[tokio::test]
async fn a_refused_request_uses_up_no_wider_limit_and_one_tenant_starves_no_other() {
    let stage = Stage::new().await;
    let globex = stage.provider.add_issuer("/globex", &stage.provider.signer);
    let tenants = format!("{TENANT}[tenants.globex]\nissuer = \"{globex}\"\naudience = \"api\"\n");
    let route = ROUTE.replace("\"authenticated\"", "{ scopes = \"orders\" }");
    let limits = limit("a", "tenant", 9) + &limit("b", "client", 5) + &limit("c", "user", 3);
    let world = stage.start(&(tenants + &route + &limits)).await;
    let token =
        |sub, client| world.token(json!({ "sub": sub, "client_id": client, "scope": "orders" }));
    for _ in 0..10 {
        world.refuses(&world.token(json!({})), "forbidden").await;
    }
    for (sub, client, expected) in [
        ("alice", "web", 3),
        ("bob", "web", 2),
        ("bob", "app", 1),
        ("carol", "cli", 3),
        ("dave", "tv", 0),
    ] {
        assert_eq!(passed(&world.gateway, &token(sub, client), 8).await, expected, "{sub}");
    }
    let of_globex = world.token(json!({ "iss": globex, "client_id": "web", "scope": "orders" }));
    assert_eq!(passed(&world.gateway, &of_globex, 8).await, 3);
}

#[tokio::test]
async fn routes_tenants_and_roles_narrow_a_limit_and_it_refills() {
    let other = ROUTE.replace("routes.all", "routes.other").replace("/{*rest}", "/other");
    let globex = "[tenants.globex]\nissuer = \"https://globex.example\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n";
    let narrow = limit("free", "user", 2)
        + "routes = \"all\"\ntenants = \"acme\"\nexcept_roles = [\"paid\"]\n";
    let world = World::start(&format!("{TENANT}{globex}{ROUTE}{other}{narrow}")).await;
    for (claims, expected) in [
        (json!({}), 2),
        (json!({ "roles": ["paid"] }), 4),
        (json!({ "iss": "https://globex.example" }), 4),
    ] {
        assert_eq!(passed(&world.gateway, &world.token(claims), 4).await, expected);
    }
    world.allows_at("/other", &world.token(json!({}))).await;
    world.reconfigure(&limit("free", "user", 2).replace("100h", "1s")).await;
    world.comes_to(&world.token(json!({})), "").await;
}

#[tokio::test]
async fn an_address_is_limited_before_any_signature_is_checked() {
    let world =
        World::start(&format!("trusted_proxies = \"127.0.0.1\"\n{}", limit("door", "ip", 2))).await;
    let forged = Signer::new("ES256", "first").sign(&world.provider.claims(json!({})));
    for (address, code) in [
        ("2001:db8:0:1::1", "signature_invalid"),
        ("2001:db8:0:1::2", "signature_invalid"),
        ("2001:db8:0:1:f::", "rate_limited"),
        ("2001:db8:0:2::1", "signature_invalid"),
    ] {
        let request = world.gateway.request("GET", "/").header("x-forwarded-for", address);
        world.stops(request.bearer_auth(&forged).reply(), code).await;
    }
    let own = |method, path| {
        world.gateway.request(method, path).header("x-forwarded-for", "2001:db8:0:1::1")
    };
    own("GET", "/_auth/me").bearer_auth(&forged).reply().await.refused("rate_limited");
    assert_eq!(world.gateway.metric("claimgate_token_cache_total{result=\"miss\"}").await, 3.0);
    own("POST", "/_auth/logout").bearer_auth(world.token(json!({}))).reply().await.ok();
}

#[tokio::test]
async fn a_wrong_limit_is_refused_at_load() {
    let stage = Stage::new().await;
    for (settings, advice) in [
        (limit("a", "ip", 1) + "except_roles = \"paid\"", "before it is known who calls"),
        (limit("a", "user", 1) + "routes = \"al\"", "did you mean `all`"),
        (limit("a", "user", 1) + "tenants = \"acne\"", "did you mean `acme`"),
        (limit("a", "user", 0), "out of range"),
        (limit("a", "user", 1).replace("100h", "1500ms"), "whole number of seconds"),
        (limit("a", "users", 1), "`user`"),
        (
            (0..=1000).map(|number| limit(&format!("l{number}"), "user", 1)).collect(),
            "limit of 1000",
        ),
    ] {
        stage.configure(&settings);
        assert_contains(&stage.site.run(&["check", "--offline"]).await.exited(2).err, &[advice]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn replicas_share_their_counts_and_count_alone_while_redis_is_away() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&(shared_store(&redis) + &limit("plan", "user", 10))).await;
    let (other, token) = (world.site.serve().await, world.token(json!({})));
    let knows_of = async |gateway: &Gateway, keys: f64| {
        eventually("the counts", async || {
            gateway.metric("claimgate_rate_limit_keys").await == keys
        })
        .await;
    };
    // The counts of one replica reach the others in order, so a later key shows that the earlier have come.
    let settle = async |from: &Gateway, to: &Gateway, keys: f64| {
        let in_redis = || redis.ask::<usize>(&["ZCARD", "claimgate:rates"]) as f64;
        for keys in [keys - 1.0, keys] {
            from.get("/", &world.token(json!({ "sub": format!("marker{keys}") }))).await.ok();
            eventually("Redis", async || in_redis() == keys).await;
        }
        knows_of(to, keys).await;
    };
    assert_eq!(passed(&world.gateway, &token, 4).await, 4);
    settle(&world.gateway, &other, 3.0).await;
    assert_eq!(passed(&other, &token, 3).await, 3);
    settle(&other, &world.gateway, 5.0).await;
    let newcomer = world.site.serve().await;
    knows_of(&newcomer, 5.0).await;

    redis.kill();
    world.gateway.logged(&["each replica counts alone"]).await;
    for gateway in [&world.gateway, &other, &newcomer] {
        assert_eq!(passed(gateway, &token, 8).await, 3);
    }
    redis.restart().await;
    world.gateway.logged(&["rate limits are shared again"]).await;
    assert_eq!(passed(&world.gateway, &token, 2).await, 0);
}

#[tokio::test]
async fn wrong_guesses_are_paced_and_the_owner_still_gets_in() {
    let world = World::start(&format!("trusted_proxies = \"127.0.0.1\"\n{CLIENT}")).await;
    let as_client = |secret: &str, address: &str| {
        let request =
            world.gateway.request("POST", "/_auth/introspect").header("x-forwarded-for", address);
        request.basic_auth("billing", Some(secret)).form(&[("token", "a.b.c")]).reply()
    };
    let as_admin = |token: &str| {
        world.gateway.admin("GET", "/tenants/acme/users/a/grants").bearer_auth(token).reply()
    };
    let flood = join_all((0..100).map(|_| as_client("wrong", "192.0.2.1")));
    let beside_the_stranger = async {
        world.gateway.logged(&["signature_invalid"]).await;
        as_client(CLIENT_SECRET, "192.0.2.1").await
    };
    let (guesses, elsewhere, beside) =
        tokio::join!(flood, as_client(CLIENT_SECRET, "192.0.2.2"), beside_the_stranger);
    assert_eq!((elsewhere.status, beside.status), (200, 200));
    for guesses in [guesses, join_all((0..100).map(|_| as_admin("wrong"))).await] {
        let (answered, paced): (Vec<_>, Vec<_>) =
            guesses.iter().partition(|reply| reply.status == 401);
        assert!((10..20).contains(&answered.len()), "{}", answered.len());
        assert!(
            paced
                .iter()
                .all(|reply| reply.status == 429 && !reply.header("retry-after").is_empty())
        );
    }
    as_client(CLIENT_SECRET, "192.0.2.1").await.ok();
    as_admin(ADMIN_TOKEN).await.ok();
}

#[tokio::test]
async fn only_a_refusal_that_is_final_is_remembered() {
    let world = World::start("").await;
    let looked_up = async |result| {
        world.gateway.metric(&format!("claimgate_token_cache_total{{result=\"{result}\"}}")).await
    };
    let (foreign, forged) = (
        world.token(json!({ "aud": "other" })),
        Signer::new("ES256", "first").sign(&world.provider.claims(json!({}))),
    );
    let (expired, early) = (
        world.token(json!({ "iat": now() - 900, "exp": now() - 600 })),
        world.token(json!({ "nbf": now() + 300 })),
    );
    for _ in 0..3 {
        for (token, code) in [
            (&expired, "token_expired"),
            (&foreign, "audience_mismatch"),
            (&forged, "signature_invalid"),
            (&early, "token_not_yet_valid"),
        ] {
            world.refuses(token, code).await;
        }
    }
    assert_eq!((looked_up("miss").await, looked_up("refused").await), (8.0, 4.0));
    assert_eq!(world.gateway.metric("claimgate_cached_tokens").await, 0.0);
    world.reconfigure(&TENANT.replace("\"api\"", "\"other\"")).await;
    world.allows(&foreign).await;
}

#[tokio::test]
async fn a_flood_of_refusals_gets_few_lines_and_a_count_and_hides_no_other() {
    let world = World::start("log.refusals_per_second = 2").await;
    join_all((0..200).map(|_| world.gateway.request("GET", "/").reply())).await;
    world.refuses("junk", "token_malformed").await;
    world.gateway.logged(&["token_malformed", "request_id"]).await;
    let counts = || -> Vec<u64> {
        let log = world.gateway.log();
        let lines = log.lines().filter(|line| line.contains("token_missing"));
        lines
            .map(|line| {
                serde_json::from_str::<Value>(line).unwrap()["skipped"].as_u64().unwrap_or(1)
            })
            .collect()
    };
    eventually("a word for each", async || counts().iter().sum::<u64>() == 200).await;
    assert!(counts().len() < 100);
}

#[tokio::test]
async fn a_method_override_counts_on_the_route_of_that_method() {
    let delete = ROUTE.replace("routes.all", "routes.delete") + "methods = \"DELETE\"\n";
    let world =
        World::start(&format!("{ROUTE}{delete}{}routes = \"delete\"", limit("few", "user", 1)))
            .await;
    let post = || world.gateway.request("POST", "/a").bearer_auth(world.token(json!({})));
    post().header("x-http-method-override", "DELETE").reply().await.ok();
    world.stops(post().header("x-http-method-override", "DELETE").reply(), "rate_limited").await;
    post().reply().await.ok();
}
