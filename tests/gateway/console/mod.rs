//! The console, and the routes that its tests share.

mod access;
mod browser;
mod explain;
mod refusals;
mod routes;
mod status;
mod users;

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
