//! `{ prefix }`, wherever a claim's value is matched.

use crate::support::*;

fn allowing(rule: &str) -> String {
    ROUTE.replace("\"authenticated\"", rule)
}

#[tokio::test]
async fn a_prefix_matches_in_require_in_roles_and_in_allow() {
    let world =
        World::start(&format!("{TENANT}require.ref = [\"main\", {{ prefix = \"refs/heads/\" }}]"))
            .await;
    for value in ["main", "refs/heads/", "refs/heads/a/b"] {
        world.allows(&world.token(json!({ "ref": value }))).await;
    }
    for value in ["main2", "refs/heads", "x/refs/heads/a", "REFS/heads/a"] {
        world.refuses(&world.token(json!({ "ref": value })), "claim_invalid").await;
    }

    let table =
        "roles.engineer = { groups = { prefix = \"eng-\" }, roles = [{ prefix = \"Eng.\" }] }\n";
    for (tenant, rule, claim, good) in [
        (table, "{ roles = \"engineer\" }", "groups", "eng-web"),
        (table, "{ roles = { prefix = \"engi\" } }", "roles", "Eng.Lead"),
        ("", "{ roles = [{ prefix = \"eng-\" }] }", "roles", "eng-web"),
        ("", "{ groups = [{ prefix = \"acme:eng-\" }] }", "groups", "eng-web"),
    ] {
        world.reconfigure(&format!("{TENANT}{tenant}{}", allowing(rule))).await;
        world.allows(&world.token(json!({ claim: ["a", good, "z"] }))).await;
        world
            .refuses(&world.token(json!({ claim: ["eng", "x-eng-web", "enh-"] })), "forbidden")
            .await;
        world
            .refuses(&world.token(json!({ claim: { "unreadable": 1 } })), "groups_unresolved")
            .await;
    }
}

#[tokio::test]
async fn a_forbid_on_a_role_by_prefix_is_not_escaped_by_an_odd_claim() {
    let stage = Stage::new().await;
    let policies = "permit (principal, action, resource);\nforbid (principal in Role::\"outsider\", action, resource);";
    stage.site.write("policies/a.cedar", policies);
    let world = stage
        .start(&format!("{TENANT}roles.outsider.groups = {{ prefix = \"ext-\" }}\n{BY_POLICY}"))
        .await;
    world.allows(&world.token(json!({ "groups": "staff,next-year" }))).await;
    world.refuses(&world.token(json!({ "groups": ["ext-a"] })), "forbidden").await;
    for odd in [json!("staff,ext-a"), json!([{ "name": "ext-a" }])] {
        world.refuses(&world.token(json!({ "groups": odd })), "groups_unresolved").await;
    }
}

#[tokio::test]
async fn a_prefix_does_not_name_an_owner_unless_it_reaches_the_slash() {
    let stage = Stage::new().await;
    for (require, status) in [
        ("repository = { prefix = \"acme/\" }", 0),
        ("repository = { prefix = \"acme\" }", 2),
        ("repository_owner_id = { prefix = \"1\" }", 2),
        ("repository = { prefix = \"\" }", 2),
    ] {
        stage.configure(&format!("{TENANT}provider = \"github-actions\"\nrequire.{require}"));
        stage.site.run(&["check", "--strict"]).await.exited(status);
    }
}

#[tokio::test]
async fn a_star_gets_a_warning_whose_mends_both_work() {
    let settings =
        |value: &str| format!("{TENANT}require.ref = {value}\nroles.r.groups = [{value}]\n");
    let world = World::start(&settings("\"eng-*\"")).await;
    let report = world.site.run(&["check", "--strict"]).await.exited(1).out;
    assert_eq!(report.matches("star is no wildcard").count(), 2);
    for (mend, value) in [("{ prefix = \"eng-\" }", "eng-web"), ("{ exact = \"eng-*\" }", "eng-*")]
    {
        assert_contains(&report, &[mend]);
        world.reconfigure(&settings(mend)).await;
        world.site.run(&["check", "--strict"]).await.exited(0);
        assert_eq!(
            world.allows(&world.token(json!({ "ref": value, "groups": [value] }))).await["roles"],
            json!(["r"])
        );
    }
}
