//! The routes page, and `claimgate routes`.

use super::{POLICY, with_routes};
use crate::support::*;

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
