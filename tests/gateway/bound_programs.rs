//! Bound tokens, step-up and `revoke_by` with oidc-provider, openid-client, curl, nginx and Envoy.

use crate::support::*;

/// `top` goes before the tables, and `tenant` into the tenant's.
async fn with_real_provider(stage: Stage, top: &str, tenant: &str) -> (World, NodeServer) {
    let address = format!("127.0.0.1:{}", free_port());
    let provider =
        NodeServer::start("bound-provider.mjs", json!({ "site": format!("http://{address}") }))
            .await;
    let pay = ROUTE.replace("routes.all", "routes.pay").replace("/{*rest}", "/pay")
        + "step_up = { acr = \"mfa\", max_age = \"5m\" }";
    let settings = format!(
        "listen = \"{address}\"\n{top}\n{}{tenant}\n{ROUTE}{pay}",
        TENANT.replace("$issuer", &provider.url)
    );
    (stage.start(&settings).await, provider)
}

#[tokio::test]
#[ignore = "needs npm's oidc-provider and openid-client, which tests/run installs"]
async fn openid_client_proves_its_key_steps_up_and_cannot_refresh_its_way_back() {
    let (world, provider) =
        with_real_provider(Stage::new().await, "", "dpop_nonce = true\nrevoke_by = \"auth_time\"")
            .await;
    let expected = json!({
        "holder": 200,
        "thiefAsBearer": "bearer invalid_token",
        "thiefWithOwnKey": "dpop invalid_token",
        "weakLogin": "dpop insufficient_user_authentication",
        "steppedUp": 200,
        "revocation": 200,
        "refreshed": "dpop insufficient_user_authentication",
        "bySingleSignOn": "dpop insufficient_user_authentication",
        "loggedInAgain": 200,
    });
    assert_eq!(
        node("bound-client.mjs", json!({ "site": world.gateway.url, "provider": provider.url }))
            .await,
        expected
    );
}

#[tokio::test]
#[ignore = "needs npm's oidc-provider, which tests/run installs"]
async fn a_browser_steps_up_and_must_really_log_in_after_a_revocation() {
    let (world, provider) =
        with_real_provider(Stage::new().await, "", &format!("revoke_by = \"auth_time\"\n{LOGIN}"))
            .await;
    let (browser, url) = (Browser::new(), world.url("/pay"));
    let logins = async || browser.fetch(&format!("{}/logins", provider.url)).await.json();
    browser.visit(&format!("{}?return_to=/pay", world.url("/_auth/login"))).await.1.ok();
    browser.fetch(&url).await.ok();
    assert_eq!(logins().await, 1);

    world.gateway.revoke_user("acme", "alice").await.ok();
    assert_eq!(browser.visit(&url).await.1.ok().text, "from the backend");
    assert_eq!(logins().await, 2);
}

/// `front` gives the command of the proxy that ends TLS, from its folder, its port and the gateway's.
async fn certificates_behind(source: &str, front: impl Fn(&Site, u16, &str) -> Vec<&'static str>) {
    let top = format!("trusted_proxies = \"127.0.0.1\"\nclient_certificates = {{ {source} }}");
    let (world, provider) = with_real_provider(Stage::new().await, &top, "").await;
    let (folder, pki, port) = (Site::empty(), Pki::new(), free_port());
    folder.write("ca.pem", &pki.authority);
    folder.write("server.pem", format!("{}{}", pki.certificate, pki.key));
    let [holder, _] = ["holder.pem", "thief.pem"].map(|name| {
        let key = Signer::new("ES256", "k");
        let certificate = key.certificate();
        folder.write(
            name,
            pem("CERTIFICATE", certificate.clone()) + &pem("PRIVATE KEY", key.pkcs8()),
        );
        certificate
    });
    let command = front(&folder, port, world.gateway.url.rsplit(':').next().unwrap());
    let _front = Program::start(&folder, port, &command).await;

    let request = Browser::new().request("POST", &format!("{}/token", provider.url));
    let request =
        request.basic_auth("with-certificate", Some("hush")).header("x-certificate", b64(&holder));
    let token = request.form(&[("grant_type", "client_credentials")]).reply().await.ok().json();
    let authorization =
        format!("Authorization: Bearer {}", token["access_token"].as_str().unwrap());
    let escaped = percent_encoding::utf8_percent_encode(
        &pem("CERTIFICATE", holder.clone()),
        percent_encoding::NON_ALPHANUMERIC,
    )
    .to_string();
    let hash: String =
        unb64(&sha256_b64(&holder)).iter().map(|byte| format!("{byte:02x}")).collect();
    let forged =
        [format!("X-Client-Cert: {escaped}"), format!("X-Forwarded-Client-Cert: Hash={hash}")];
    let url = format!("https://127.0.0.1:{port}/orders/7");
    for (certificate, answer) in [
        (&["--cert", "holder.pem"][..], "from the backend"),
        (&["--cert", "thief.pem"], "another client certificate"),
        (&[], "none came"),
    ] {
        let curl = [
            "curl",
            "-sS",
            "--cacert",
            "ca.pem",
            "-H",
            &authorization,
            "-H",
            &forged[0],
            "-H",
            &forged[1],
            &url,
        ];
        assert_contains(
            &run_program(&folder, &[&curl, certificate].concat()).await.exited(0).out,
            &[answer],
        );
    }
}

fn recipe(name: &str, port: u16, gateway_port: &str) -> String {
    let text = std::fs::read_to_string(repository("deploy").join(name)).unwrap();
    text.replace("8443", "<front>")
        .replace("8080", gateway_port)
        .replace("<front>", &port.to_string())
}

#[tokio::test]
#[ignore = "needs nginx, curl and npm's oidc-provider, which tests/run installs"]
async fn certificates_behind_nginx() {
    certificates_behind(
        "source = \"nginx\", header = \"X-Client-Cert\"",
        |folder, port, gateway| {
            folder.write("nginx.conf", recipe("nginx-client-certificates.conf", port, gateway));
            vec!["nginx", "-e", "stderr", "-p", ".", "-c", "nginx.conf"]
        },
    )
    .await;
}

#[tokio::test]
#[ignore = "needs Envoy, curl and npm's oidc-provider, which tests/run installs"]
async fn certificates_behind_envoy() {
    certificates_behind("source = \"envoy\"", |folder, port, gateway| {
        folder.write("envoy.yaml", recipe("envoy-client-certificates.yaml", port, gateway));
        vec!["envoy", "-c", "envoy.yaml", "--disable-hot-restart", "--concurrency", "1"]
    })
    .await;
}
