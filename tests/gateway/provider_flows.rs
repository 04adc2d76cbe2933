//! One table of flows, against each real provider as far as it offers them.

use crate::support::*;

struct Real {
    world: World,
    control: Program,
    facts: Value,
    settings: String,
    _home: Site,
}

async fn run_flows(name: &str, expected: &[&str]) {
    let real = Real::start(name).await;
    assert_eq!(real.facts["offers"], json!(expected));
    let report = real.world.site.run(&["check", "--strict"]).await.exited(0).out;
    assert_contains(&report, &[&real.world.url("/_auth/callback"), &real.world.url("/goodbye")]);
    for flow in expected {
        match *flow {
            "bearer" => real.bearer().await,
            "introspection" => real.introspection().await,
            "login" => _ = real.log_in().await,
            "refresh" => real.refresh().await,
            "dead_refresh_token" => real.dead_refresh_token().await,
            "logout" => real.logout().await,
            "back_channel_logout" => real.back_channel_logout().await,
            other => panic!("there is no flow {other}"),
        }
    }
}

impl Real {
    async fn start(name: &str) -> Self {
        let (home, address, port) =
            (Site::empty(), format!("127.0.0.1:{}", free_port()), free_port());
        let script = repository("tests/python/providers/serve.py");
        let words = [
            "python3",
            script.to_str().unwrap(),
            name,
            ".",
            &port.to_string(),
            &format!("http://{address}"),
        ];
        let control = Program::start(&home, port, &words).await;
        let facts = Browser::new().fetch(&format!("{}/facts", control.url)).await.ok().json();
        let goodbye =
            "[routes.goodbye]\npath = \"/goodbye\"\nupstream = \"orders\"\nallow = \"anyone\"\n";
        let tenant = facts["settings"].as_str().unwrap();
        let settings = format!("listen = \"{address}\"\n{tenant}\n{ROUTE}{goodbye}");
        Self { world: World::start(&settings).await, control, facts, settings, _home: home }
    }

    async fn order(&self, path: &str, body: Value) -> Value {
        let url = format!("{}{path}", self.control.url);
        Browser::new().request("POST", &url).body(body.to_string()).reply().await.ok().json()
    }

    async fn admitted_token(&self, kind: &str) -> String {
        let issued = self.order("/token", json!({ "kind": kind })).await;
        let token = issued["token"].as_str().unwrap();
        assert_eq!(self.world.allows(token).await["user_id"], issued["subject"]);
        token.to_owned()
    }

    async fn bearer(&self) {
        let token = self.admitted_token("jwt").await;
        let site = Site::empty();
        site.run_with_input(&["init", "--token", "-"], &token).await.exited(0);
        site.run(&["explain", "--path", "/", "--token", &token]).await.exited(0);
    }

    async fn introspection(&self) {
        self.admitted_token("opaque").await;
        let revoked = self.order("/token", json!({ "kind": "opaque" })).await;
        self.order("/revoke", revoked.clone()).await;
        self.world.refuses(revoked["token"].as_str().unwrap(), "token_revoked").await;
    }

    async fn log_in(&self) -> Browser {
        let (browser, page) = (Browser::new(), self.world.url("/orders/7"));
        let login = browser.step(browser.step(&page).await.header("location")).await;
        let back = self.order("/authorize", json!({ "url": login.header("location") })).await;
        let (url, reply) = browser.visit(back["callback"].as_str().unwrap()).await;
        assert_eq!((url, reply.text), (page, "from the backend".into()));
        browser
    }

    async fn me(&self, browser: &Browser) -> Reply {
        browser.fetch(&self.world.url("/_auth/me")).await
    }

    async fn comes_to(&self, browser: &Browser, status: u16) {
        eventually("the status", async || self.me(browser).await.status == status).await;
    }

    /// A wrong secret in between is the gateway's own fault, and must not end the login.
    async fn refresh(&self) {
        let browser = self.log_in().await;
        for _ in 0..2 {
            let earlier = self.me(&browser).await.ok().json()["expires_at"].as_i64();
            eventually("a refresh", async || {
                self.me(&browser).await.ok().json()["expires_at"].as_i64() > earlier
            })
            .await;
        }
        self.world.reconfigure(&self.settings.replace("hush", "wrong")).await;
        self.comes_to(&browser, 503).await;
        self.world.gateway.logged(&["refused the client"]).await;
        self.world.reconfigure(&self.settings).await;
        self.comes_to(&browser, 200).await;
    }

    async fn dead_refresh_token(&self) {
        let browser = self.log_in().await;
        // A refresh that is under way may bring a live token after the others were killed.
        eventually("the end of the login", async || {
            self.order("/kill-refresh-tokens", json!({})).await;
            self.me(&browser).await.status == 401
        })
        .await;
        assert_contains(
            browser.step(&self.world.url("/orders/7")).await.header("location"),
            &["/_auth/login"],
        );
    }

    async fn logout(&self) {
        let browser = self.log_in().await;
        let cookie = format!("Cookie: {}", browser.cookie_header());
        let next = browser.send("POST", &self.world.url("/_auth/logout")).await.ok().json();
        let landed = self.order("/end-session", json!({ "url": next["logout_url"] })).await;
        assert_contains(landed["landed"].as_str().unwrap(), &[&self.world.url("/goodbye")]);
        let session = browser.fetch(&format!("{}/has-session", self.control.url)).await.ok().json();
        assert_eq!(session["has_session"], false);
        assert_eq!(self.world.gateway.raw("GET /", &[&cookie]).await.status, 401);
    }

    async fn back_channel_logout(&self) {
        let browser = self.log_in().await;
        let logouts = || self.world.gateway.log().matches("back-channel logout").count();
        let before = logouts();
        self.order("/log-out", json!({})).await;
        eventually("the provider's call", async || logouts() > before).await;
        self.comes_to(&browser, 401).await;
    }
}

const LOGIN_FLOWS: [&str; 4] = ["login", "refresh", "dead_refresh_token", "logout"];

#[tokio::test]
#[ignore = "needs Glewlwyd, which tests/run installs"]
async fn glewlwyd() {
    run_flows("glewlwyd", &[&["bearer"][..], &LOGIN_FLOWS, &["back_channel_logout"]].concat())
        .await;
}

#[tokio::test]
#[ignore = "needs LemonLDAP::NG, which tests/run installs"]
async fn lemonldap() {
    run_flows("lemonldap", &[&["bearer", "introspection"][..], &LOGIN_FLOWS].concat()).await;
}

#[tokio::test]
#[ignore = "needs django-oauth-toolkit, which tests/run installs"]
async fn django_oauth_toolkit() {
    run_flows("django", &[&["introspection"][..], &LOGIN_FLOWS].concat()).await;
}

#[tokio::test]
#[ignore = "needs npm's oidc-provider, which tests/run installs"]
async fn oidc_provider() {
    let flows = [&["bearer", "introspection"][..], &LOGIN_FLOWS, &["back_channel_logout"]];
    run_flows("oidc-provider", &flows.concat()).await;
}
