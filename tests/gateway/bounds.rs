//! No settings or policy file aborts a gateway, and memory grows with the sum of the input.

use futures_util::future::join_all;

use crate::support::*;

fn permit_when(condition: &str) -> String {
    format!("permit (principal, action, resource) when {{ {condition} }};")
}

#[tokio::test]
async fn a_long_policy_works_and_no_policy_aborts_a_gateway() {
    let world = World::start(BY_POLICY).await;
    let (alices, bobs) = (world.token(json!({})), world.token(json!({ "sub": "bob" })));
    let (alice, nobody) = (r#"principal.subject == "alice""#, r#"principal.subject == "nobody""#);
    for policy in [
        permit_when(&format!("{}{alice}", format!("{nobody} || ").repeat(500))),
        permit_when(&format!(
            "{}{alice}",
            "principal.email == context.params.rest || ".repeat(1000)
        )),
        permit_when(&format!("{}{alice}", "true && ".repeat(4000))),
        permit_when(&format!("{}{alice}", format!("if {nobody} then false else ").repeat(2000))),
        permit_when(&format!("{}1 > 0 && {alice}", "1 + ".repeat(500))),
        permit_when(&format!("{}{alice}{}", "(".repeat(30), ")".repeat(30))),
        format!(
            "permit (principal, action, resource) {} when {{ {alice} }};",
            "unless { false } ".repeat(4000)
        ),
    ] {
        world.site.write("policies/a.cedar", &policy);
        world.gateway.reload().await;
        let codes = (
            world.gateway.get("/", &alices).await.code(),
            world.gateway.get("/", &bobs).await.code(),
        );
        assert_eq!(codes, (String::new(), "forbidden".into()), "{policy:.80}");
    }
    for (policy, cause) in [
        (permit_when(&format!("{}true", "true || ".repeat(100_000))), "put the values in a set"),
        (
            permit_when(&format!("{}true", "if true then true else ".repeat(100_000))),
            "put the values in a set",
        ),
        (
            permit_when(&format!("principal{} == 1", ".a".repeat(100_000))),
            "put the values in a set",
        ),
        (permit_when(&format!("context has a{}", ".a".repeat(100_000))), "nest too deeply"),
        (
            permit_when(&format!("context{} == 1", "[\"a\"]".repeat(5000))),
            "put the values in a set",
        ),
        (permit_when(&format!("context{} == 1", "[\"a\"]".repeat(500))), "not found"),
        (
            permit_when(&format!(
                "{}principal{} == principal",
                "(if ".repeat(20),
                " is User in Tenant::\"acme\" then principal else principal)".repeat(20)
            )),
            "nest too deeply",
        ),
        (
            permit_when(&format!("({}", "true || ".repeat(4000)).repeat(30)),
            "put the values in a set",
        ),
        (permit_when(&"true || ".repeat(4000)), "unexpected token"),
        (permit_when(&format!("{}1", "false || ".repeat(4000))), "expected Bool"),
    ] {
        world.site.write("policies/a.cedar", &policy);
        assert_contains(
            &world.site.run(&["check", "--offline"]).await.exited(2).err,
            &["a.cedar:1", cause],
        );
    }
    world.gateway.logged(&["the old ones stay in force", "expected Bool"]).await;
    world.allows(&alices).await;
}

#[tokio::test]
async fn no_settings_file_aborts_a_gateway() {
    let world = World::start("").await;
    for (settings, cause) in [
        (ROUTE.replace("/{*rest}", &"/a".repeat(200_000)), "more than 256 segments"),
        (
            format!("{TENANT}claims.roles = \"{}\"", "/0".repeat(200_000)),
            "deeper than a token can nest",
        ),
        (format!("workers = {}", "[".repeat(200_000)), "recurs"),
        (format!("{}a = 1", "a.".repeat(200_000)), "recurs"),
    ] {
        let failures =
            async || world.gateway.metric("claimgate_reloads_total{result=\"failed\"}").await;
        let before = failures().await;
        world.configure(&settings);
        eventually("the reload", async || failures().await > before).await;
        world.gateway.logged(&["the old ones stay in force", cause]).await;
    }
    world.allows(&world.token(json!({}))).await;
}

#[tokio::test]
async fn routes_and_policies_take_memory_by_their_sum() {
    let stage = Stage::new().await;
    let policy = |n| {
        format!(
            "permit (principal in Role::\"r{n}\", action == Action::\"GET\", resource) when {{ context.params.p{n} != \"\" }};\n"
        )
    };
    stage.site.write("policies/a.cedar", (0..1000).map(policy).collect::<String>());
    let route = |n| format!("[routes.r{n}]\npath = \"/r{n}/{{p{n}}}\"\nupstream = \"orders\"\n");
    let world = stage.start(&(0..1000).map(route).collect::<String>()).await;
    let token = world.token(json!({ "roles": "r999" }));
    world.allows_at("/r999/a", &token).await;
    world.refuses_at("/r998/a", &token, "forbidden").await;
    assert!(world.gateway.peak_megabytes() < 150, "{} MB", world.gateway.peak_megabytes());
}

#[tokio::test]
async fn the_cache_stays_within_twice_its_size_whatever_shape_the_claims_have() {
    let objects: Vec<_> = (0..50).map(|n| json!({ "a": n })).collect();
    for values in [json!(objects), json!((0..200).collect::<Vec<_>>())] {
        let stage = Stage::new().await;
        stage.site.write(
            "policies/a.cedar",
            permit_when("!principal.attributes.list.isEmpty() && false"),
        );
        let settings = format!(
            "cache.size = \"8MB\"\nlog.decisions = \"none\"\n{TENANT}attributes.list = \"list\"\n{BY_POLICY}"
        );
        let world = stage.start(&settings).await;
        let twice = async |_| {
            let token = world.token(json!({ "list": values }));
            for _ in 0..2 {
                assert_eq!(world.gateway.get("/", &token).await.status, 403);
            }
        };
        join_all((0..10).map(twice)).await;
        let before = world.gateway.peak_megabytes();
        for _ in 0..150 {
            join_all((0..10).map(twice)).await;
        }
        let grown = world.gateway.peak_megabytes() - before;
        assert!(grown <= 16, "{grown} MB");
    }
}

#[tokio::test]
async fn an_exchange_narrows_thousands_of_scopes() {
    let world = World::start(CLIENT).await;
    let scopes =
        |step| (0..3000).step_by(step).map(|n| format!("{n:04}")).collect::<Vec<_>>().join(" ");
    let token = world.token(json!({ "scope": scopes(1) }));
    assert_eq!(
        world.gateway.exchange("billing", &token, &[("scope", &scopes(2))]).await.ok().json()["scope"],
        scopes(2)
    );
}
