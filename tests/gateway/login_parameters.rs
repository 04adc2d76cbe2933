//! What `/_auth/login` passes on to the provider, and which host it starts from.

use crate::support::*;

#[tokio::test]
async fn passed_parameters_never_replace_the_gateways_or_weaken_the_settings() {
    let login = "client_auth = \"none\"\nauthorization_url = \"$issuer/authorization?p=fixed\"\nparams = { prompt = \"consent\", max_age = 60 }\npass_params = [\"ui_locales\", \"MAX_AGE\", \"p\"]";
    let (world, _provider) = login_world(&with_login(login)).await;
    let sent = async |query: &str| {
        let reply = Browser::new().step(&world.url(&format!("/_auth/login?{query}"))).await;
        let url = url::Url::parse(reply.header("location")).unwrap();
        assert_eq!(url.query_pairs().count(), query_of(url.as_str()).len(), "a name is repeated");
        merged(
            json!(query_of(url.as_str())),
            json!({ "state": null, "nonce": null, "code_challenge": null }),
        )
    };
    let plain = sent("").await;
    for query in [
        "prompt=none",
        "prompt=consent",
        "MAX_AGE=9999&max_age=9999",
        "p=other",
        "redirect_uri=https://evil.example&scope=admin&client_id=x&response_mode=form_post&request_uri=x&hd=x",
    ] {
        assert_eq!(sent(query).await, plain, "{query}");
    }
    world.gateway.logged(&["not in `login.pass_params`", "redirect_uri"]).await;
    let expected =
        json!({ "prompt": "consent login", "login_hint": "bob&scope=admin", "ui_locales": "de" });
    assert_eq!(
        sent("prompt=login+none&login_hint=bob%26scope%3Dadmin&ui_locales=de").await,
        merged(plain, expected)
    );
    for query in ["prompt=login&prompt=none".to_owned(), format!("login_hint={}", "a".repeat(2000))]
    {
        world
            .gateway
            .request("GET", &format!("/_auth/login?{query}"))
            .reply()
            .await
            .refused("request_invalid");
    }
    for own in ["state", "Redirect.URI", "return_to"] {
        world.configure(&with_login(&format!("client_auth = \"none\"\npass_params = \"{own}\"")));
        assert_contains(&world.site.run(&["check"]).await.exited(2).err, &["the gateway's own"]);
    }
}

#[tokio::test]
async fn the_page_that_lists_tenants_keeps_the_parameters() {
    let other = TENANT.replace("acme", "other").replace("\"api\"", "\"other\"");
    let (world, _provider) =
        login_world(&format!("{TENANT}{LOGIN}{other}provider = \"google\"\n{LOGIN}")).await;
    let (browser, url) =
        (Browser::new(), world.url("/_auth/login?login_hint=a%22b&another_account=true"));
    let page = browser.step(&url).await;
    for (tenant, prompt) in [("acme", "login"), ("other", "consent select_account")] {
        let asked = query_of(browser.step(&link_on(&page, &url, tenant)).await.header("location"));
        assert_eq!((&*asked["prompt"], &*asked["login_hint"]), (prompt, "a\"b"));
    }
}

#[tokio::test]
async fn a_login_on_another_name_for_the_gateway_goes_to_public_url_once() {
    let (world, _provider) = login_world("").await;
    let alias = world.gateway.url.replace("127.0.0.1", "localhost");
    let host = alias.replace("http://", "Host: ");
    let first = world
        .gateway
        .raw(&format!("GET /_auth/login?return_to={alias}/a?b&login_hint=bob"), &[&host])
        .await;
    assert_eq!(first.header("set-cookie"), "");
    let (url, reply) = Browser::new().visit(first.header("location")).await;
    assert_eq!((url, reply.status), (world.url("/a?b"), 200));
    assert_eq!(world.provider.last_asked()["login_hint"], "bob");

    let again = first.header("location").strip_prefix(&world.gateway.url).unwrap();
    assert_contains(
        world.gateway.raw(&format!("GET {again}"), &[&host]).await.header("location"),
        &["/authorization"],
    );
}
