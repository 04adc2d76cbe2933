//! Entra's group overage.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::response::IntoResponse;
use http::StatusCode;

use crate::support::*;

const MEMBER_OF: &str = "/v1.0/users/object/transitiveMemberOf";
const GRAPH: &str = "graph = { url = \"$issuer\", client_id = \"app\", client_secret = \"hush\" }";
const RULES: &str = r#"
[tenants.acme.roles]
reader = { groups = "g-last" }
approver = { roles = "Approver" }
[upstreams.orders]
url = "$backend"
claims = "groups"
[routes]
orders = { path = "/orders/{*rest}", upstream = "orders", allow = { roles = "reader" } }
group = { path = "/group", upstream = "orders", allow = { groups = "acme:g-last" } }
approve = { path = "/approve", upstream = "orders", allow = { roles = ["approver", "reader"] } }
anybody = { path = "/anybody", upstream = "orders", allow = "authenticated" }
permits = { path = "/permits", upstream = "orders" }
forbids = { path = "/forbids", upstream = "orders" }
# [routes.
"#;
const POLICIES: &str = r#"
permit (principal in Role::"approver", action, resource);
permit (principal in Group::"acme:g-last", action, resource == Route::"permits");
forbid (principal in Group::"acme:banned", action, resource == Route::"forbids");
"#;

async fn entra(graph: &str) -> World {
    let stage = Stage::new().await;
    stage
        .provider
        .server
        .json("/token", json!({ "access_token": "for-graph", "expires_in": "3599" }));
    stage.site.write("policies/groups.cedar", POLICIES);
    stage.start(&format!("{TENANT}provider = \"entra\"\n{graph}\n{RULES}")).await
}

fn overage(world: &World, changes: Value) -> String {
    let source =
        json!({ "src1": { "endpoint": format!("{}/from-the-token", world.provider.url) } });
    world.token(merged(
        json!({ "oid": "object", "_claim_names": { "groups": "src1" }, "_claim_sources": source }),
        changes,
    ))
}

fn page(ids: &[&str]) -> Value {
    let groups = ids.iter().map(|id| json!({ "@odata.type": "#microsoft.graph.group", "id": id }));
    json!({ "value": groups.chain([json!({ "@odata.type": "#microsoft.graph.directoryRole", "id": "a-role" })]).collect::<Vec<_>>() })
}

#[tokio::test]
async fn groups_are_fetched_page_by_page_and_cached() {
    let world = entra(GRAPH).await;
    let server = &world.provider.server;
    server.json(
        MEMBER_OF,
        merged(
            page(&["g-first"]),
            json!({ "@odata.nextLink": format!("{}/next?$skiptoken=1", server.url) }),
        ),
    );
    server.json("/next", page(&["g-last"]));

    let claims = world.allows(&overage(&world, json!({}))).await;
    assert_eq!(
        (&claims["groups"], &claims["roles"]),
        (&json!(["g-first", "g-last"]), &json!(["reader"]))
    );
    world.allows(&world.token(json!({ "oid": "object", "hasgroups": true }))).await;

    let form = server.calls("/token")[0].form();
    assert_eq!((&*form["grant_type"], &*form["client_secret"]), ("client_credentials", "hush"));
    assert_eq!(form["scope"], format!("{}/.default", server.url));
    assert_eq!(server.calls("/next")[0].token(), "for-graph");
    assert_eq!(
        [MEMBER_OF, "/next", "/token", "/from-the-token"].map(|path| server.calls(path).len()),
        [1, 1, 1, 0]
    );
}

#[tokio::test]
async fn a_next_link_to_another_origin_is_not_followed() {
    let (world, elsewhere) = (entra(GRAPH).await, Mock::start().await);
    world
        .provider
        .server
        .json(MEMBER_OF, merged(page(&["g-last"]), json!({ "@odata.nextLink": elsewhere.url })));
    world.refuses(&overage(&world, json!({})), "groups_unresolved").await;
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_short_retry_after_is_waited_out() {
    let (world, calls) = (entra(GRAPH).await, AtomicUsize::new(0));
    world.provider.server.on(MEMBER_OF, move |_| match calls.fetch_add(1, Ordering::Relaxed) {
        0 => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response(),
        _ => axum::Json(page(&["g-last"])).into_response(),
    });
    world.allows(&overage(&world, json!({}))).await;
    assert_eq!(world.provider.server.calls(MEMBER_OF).len(), 2);
}

#[tokio::test]
async fn a_long_retry_after_pauses_all_look_ups() {
    let world = entra(GRAPH).await;
    world.provider.server.on("*", |_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "600")]));
    for user in ["one", "two", "three"] {
        world.refuses(&overage(&world, json!({ "oid": user })), "groups_unresolved").await;
    }
    assert_eq!(
        world.provider.server.seen().iter().filter(|seen| seen.target.starts_with("/v1.0")).count(),
        1
    );
}

#[tokio::test]
async fn a_failed_look_up_is_tried_again_for_the_same_token() {
    let world = entra(GRAPH).await;
    let token = overage(&world, json!({}));
    world.refuses(&token, "groups_unresolved").await;
    world.provider.server.json(MEMBER_OF, page(&["g-last"]));
    world.comes_to(&token, "").await;
}

#[tokio::test]
async fn unknown_groups_refuse_only_the_decisions_that_depend_on_them() {
    let world = entra("").await;
    let (plain, approver) =
        (overage(&world, json!({})), overage(&world, json!({ "roles": ["Approver"] })));
    for path in ["/orders/7", "/group", "/approve", "/permits", "/forbids"] {
        world.refuses_at(path, &plain, "groups_unresolved").await;
    }
    world.allows_at("/approve", &approver).await;
    world.allows_at("/permits", &approver).await;
    world.refuses_at("/forbids", &approver, "groups_unresolved").await;

    let claims = world.allows_at("/anybody", &plain).await;
    assert_eq!((claims.get("groups"), &claims["groups_unresolved"]), (None, &json!(true)));
    world.refuses(&world.token(json!({ "oid": "object", "groups": [] })), "forbidden").await;
}

#[tokio::test]
async fn roles_and_attributes_that_read_the_groups_claim_are_unknown_too() {
    for (mapping, condition) in [
        ("claims.roles = \"groups\"", "principal in Role::\"contractors\""),
        ("attributes.teams = \"/groups\"", "principal.attributes.teams.contains(\"contractors\")"),
    ] {
        let stage = Stage::new().await;
        stage.provider.server.json("/token", json!({ "access_token": "for-graph" }));
        stage.site.write("policies/a.cedar", format!("permit (principal, action, resource); forbid (principal, action, resource) when {{ {condition} }};"));
        let world = stage.start(&format!("{TENANT}{mapping}\n{GRAPH}\n[routes.all]\npath = \"/{{*rest}}\"\nupstream = \"orders\"")).await;
        world.refuses(&overage(&world, json!({ "oid": "unknown" })), "groups_unresolved").await;
        world.provider.server.json(MEMBER_OF, page(&["contractors"]));
        world.refuses(&overage(&world, json!({})), "forbidden").await;
    }
}

#[tokio::test]
async fn graphs_ids_cannot_answer_a_rule_on_a_groups_name() {
    const ID: &str = "11111111-1111-1111-1111-111111111111";
    for (forbidden, code) in
        [("Contractors", "groups_unresolved"), (ID, "forbidden"), (&ID.replace('1', "2"), "")]
    {
        let stage = Stage::new().await;
        stage.provider.server.json("/token", json!({ "access_token": "for-graph" }));
        stage.provider.server.json(MEMBER_OF, page(&[ID]));
        let forbid =
            format!("forbid (principal in Group::\"acme:{forbidden}\", action, resource);");
        stage
            .site
            .write("policies/a.cedar", format!("permit (principal, action, resource); {forbid}"));
        let world =
            stage.start(&format!("{TENANT}provider = \"entra\"\n{GRAPH}\n{BY_POLICY}")).await;
        assert_eq!(
            world.gateway.get("/", &overage(&world, json!({}))).await.code(),
            code,
            "{forbidden}"
        );
    }
}

#[tokio::test]
async fn an_apps_token_without_idtyp_is_looked_up_as_a_service_principal() {
    let world = entra(GRAPH).await;
    let server = &world.provider.server;
    for app in ["app", "odd-app"] {
        server
            .json(&format!("/v1.0/servicePrincipals/{app}/transitiveMemberOf"), page(&["g-last"]));
    }
    world.allows(&overage(&world, json!({ "oid": "app", "sub": "app" }))).await;
    assert!(server.seen().iter().all(|seen| !seen.target.contains("/users/")));
    world.allows(&overage(&world, json!({ "oid": "odd-app" }))).await;
}

#[tokio::test]
async fn an_entry_that_graph_does_not_describe_leaves_the_groups_unknown() {
    let world = entra(GRAPH).await;
    world.provider.server.json(MEMBER_OF, json!({ "value": [{ "id": "banned" }] }));
    world.refuses_at("/group", &overage(&world, json!({})), "groups_unresolved").await;
}
