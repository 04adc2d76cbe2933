//! What a person at a browser sees of a refusal, and their ways on.

use crate::support::*;

const ROUTES: &str = r#"
[upstreams.orders]
url = "$backend"
[upstreams.gone]
url = "http://127.0.0.1:1"
[routes.admin]
path = "/admin"
upstream = "orders"
allow = { roles = "secret-role" }
[routes.gone]
path = "/gone"
methods = "GET"
upstream = "gone"
allow = "authenticated"
[routes.home]
path = "/"
upstream = "orders"
allow = "authenticated"
"#;

#[tokio::test]
async fn a_navigation_gets_a_page_with_the_problems_status_and_a_program_gets_the_problem() {
    let (world, provider) = login_world(ROUTES).await;
    provider.script().id_claims = json!({ "email": "<i>zoë\n@example.com" });
    let browser = world.logged_in().await;
    for (method, path, code) in [
        ("GET", "/admin", "forbidden"),
        ("GET", "/nowhere", "route_unknown"),
        ("GET", "/_auth/nowhere", "route_unknown"),
        ("GET", "/_auth/login?return_to=//evil.example", "request_invalid"),
        ("GET", "/a%2fb", "path_ambiguous"),
        ("GET", "/gone", "upstream_unreachable"),
        ("POST", "/gone", "method_not_allowed"),
        ("POST", "/", "cross_site_request"),
        ("POST", "/_auth/logout", "cross_site_request"),
    ] {
        let request = || browser.request(method, &world.url(path));
        let status = request().reply().await.refused(code).status;
        for accept in
            ["application/json, text/html", "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"]
        {
            request().header("accept", accept).reply().await.refused(code);
        }
        let page = request().header("sec-fetch-mode", "navigate").reply().await;
        let id = page.header("x-request-id");
        assert_page(
            &page,
            status,
            &["&lt;i&gt;zo&#235;&#10;@example.com", "Use another account", "Log out", id],
        );
        assert!(!page.text.contains("role") && !page.text.contains("evil"), "{}", page.text);
        assert!(method == "GET" || !page.text.contains("Try again"));
        assert_eq!(world.gateway.logged(&[id]).await["code"], code);
    }

    world.backend.on("/", |_| {
        (http::StatusCode::FORBIDDEN, [("content-type", "application/problem+json")], "{}")
    });
    assert_eq!(browser.step(&world.url("/")).await.text, "{}");
}

#[tokio::test]
async fn without_a_login_a_page_offers_none_and_keeps_the_challenge() {
    let world = World::start("").await;
    let page = Browser::new().step(&world.url("/")).await;
    assert_page(&page, 401, &["You are not logged in"]);
    assert!(
        page.header("www-authenticate").starts_with("Bearer") && !page.text.contains("/_auth/")
    );
}

#[tokio::test]
async fn a_login_that_the_provider_cannot_renew_can_still_be_left() {
    let (world, provider) = login_world("").await;
    provider.script().expires_in = 1;
    provider.script().refresh_failure = Some((500, json!({})));
    let (browser, url) = (world.logged_in().await, world.url("/a"));
    next_second().await;
    let page = browser.step(&url).await;
    assert_page(&page, 503, &["<b>alice</b>", "Try again"]);
    assert_eq!(page.header("retry-after"), "5");

    let logout = link_on(&page, &url, "Log out");
    assert_page(&browser.step(&logout).await, 200, &["<form method=\"post\">", "<b>alice</b>"]);
    assert_eq!(browser.step(&url).await.status, 503, "a GET ends nothing");
    browser.send("POST", &logout).await.ok();
    assert_page(&browser.step(&logout).await, 200, &["You are logged out", "Log in"]);
}

#[tokio::test]
async fn a_dead_token_that_counts_before_the_login_causes_no_loop() {
    let (world, _provider) = login_world(&format!(
        "{TENANT}token_header = \"x-token\"\n{LOGIN}{ROUTE}token_from = \"basic\""
    ))
    .await;
    let (browser, expired) = (world.logged_in().await, world.token(json!({ "exp": now() - 600 })));
    let request = || browser.request("GET", &world.url("/")).header("accept", "text/html");
    for request in
        [request().header("x-token", &expired), request().basic_auth("me", Some(&expired))]
    {
        assert_page(&request.reply().await, 401, &["Log out"]);
    }
}

#[tokio::test]
async fn an_account_that_the_tenant_does_not_admit_is_named_and_can_be_changed() {
    let (world, provider) = login_world(&format!(
        "{TENANT}provider = \"google\"\nrequire.hd = \"acme.example\"\n{LOGIN}"
    ))
    .await;
    provider.script().id_claims = json!({ "email": "private@mail.example" });
    let (browser, wanted) = (Browser::new(), world.url("/a?b"));
    let (url, page) = browser.visit(&wanted).await;
    assert_page(&page, 400, &["private@mail.example", "Log that account out"]);
    assert!(!page.text.contains("`hd`") && !page.text.contains("acme.example"));

    provider.script().id_claims = json!({ "hd": "acme.example" });
    assert_eq!(browser.visit(&link_on(&page, &url, "Use another account")).await.0, wanted);
    assert_contains(&world.provider.last_asked()["prompt"], &["select_account"]);
}

#[tokio::test]
async fn another_account_at_another_tenant_takes_the_first_ones_place() {
    let other = TENANT.replace("acme", "other").replace("\"api\"", "\"other\"");
    let (world, provider) = login_world(&format!("{TENANT}{LOGIN}{other}{LOGIN}{ROUTES}")).await;
    let (browser, url) = (Browser::new(), world.url("/admin"));
    world.log_in(&browser, "?tenant=acme").await;
    let page = browser.step(&url).await;
    assert_page(&page, 403, &["alice (acme)"]);
    provider.script().id_claims = json!({ "roles": "secret-role" });
    let choice = browser.step(&link_on(&page, &url, "Use another account")).await;
    browser.visit(&link_on(&choice, &url, "other")).await.1.ok();
    assert_eq!(world.backend.last().claims()["sub"], "other:alice");
}

#[tokio::test]
async fn a_page_offers_only_what_can_work() {
    let services = TENANT.replace("acme", "services").replace("\"api\"", "\"other\"")
        + "token_header = \"x-token\"\n";
    let route = ROUTE.replace("routes.all", "routes.jobs").replace("/{*rest}", "/jobs")
        + "tenants = \"services\"\n";
    let (world, _provider) = login_world(&format!("{TENANT}{LOGIN}{services}{ROUTE}{route}")).await;
    let browser = world.logged_in().await;
    let page = browser.step(&world.url("/jobs")).await;
    assert_page(&page, 401, &["not for browsers", "<b>alice</b>"]);
    assert!(!page.text.contains("not logged in") && !page.text.contains("jobs"));
    assert_page(
        &browser.step(&world.url("/_auth/logout?tenant=typo")).await,
        400,
        &["no such tenant"],
    );

    let navigate =
        |method, path| world.gateway.request(method, path).header("sec-fetch-mode", "navigate");
    let behind_proxy =
        navigate("GET", "/_auth/logout").header("x-token", world.token(json!({ "aud": "other" })));
    assert_page(&behind_proxy.reply().await, 200, &["You cannot log out here"]);
    let form = navigate("POST", "/save").header("referer", world.url("/form?a=b")).reply().await;
    assert_eq!(query_of(&link_on(&form, &world.url("/"), "Log in"))["return_to"], "/form?a=b");
}

#[tokio::test]
async fn a_logout_of_several_logins_leads_to_each_provider() {
    let other = TENANT.replace("acme", "other").replace("\"api\"", "\"other\"");
    let (world, _provider) = login_world(&format!("{TENANT}{LOGIN}{other}{LOGIN}")).await;
    let (browser, url) = (Browser::new(), world.url("/_auth/logout"));
    for tenant in ["?tenant=acme", "?tenant=other"] {
        world.log_in(&browser, tenant).await;
    }
    assert_page(&browser.step(&url).await, 200, &["all 2 of your logins"]);
    let posted = browser
        .request("POST", &url)
        .header("sec-fetch-mode", "navigate")
        .header("sec-fetch-site", "same-origin");
    assert_contains(
        &posted.reply().await.ok().text,
        &["Log out of acme", "Log out of other", "/end_session?"],
    );
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
}
