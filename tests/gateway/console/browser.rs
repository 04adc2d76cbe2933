//! The console in Chromium.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn the_demos_link_opens_the_console_and_each_page_works_by_keyboard() {
    let site = Site::empty();
    site.set_variable("TMPDIR", site.path("").to_str().unwrap());
    let mut demo = site.command(&["demo"]).spawn().unwrap();
    let (mut lines, mut printed) =
        (BufReader::new(demo.stdout.take().unwrap()).lines(), String::new());
    while !printed.contains("Ctrl-C") {
        printed += &(lines.next_line().await.unwrap().unwrap() + "\n");
    }
    let word_with =
        |part: &str| printed.split([' ', '\n', ')']).find(|word| word.contains(part)).unwrap();
    let input = json!({
        "link": word_with("/console"),
        "tokenUrl": word_with("/token/bob"),
        "screenshots": std::env::var("CLAIMGATE_SCREENSHOTS").ok(),
    });
    let seen = node("console.mjs", input).await;
    for (page, expected) in [
        ("overview", "This replica only"),
        ("tenants", "globex"),
        ("routes", "Role::\"analyst\""),
        ("refusal", "What to do"),
        ("explain", "no policy permits it"),
        ("confirmation", "Revoke acme:bob?"),
        ("revoked", "Revoked acme:bob"),
        ("explain-revoked", "token_revoked"),
        ("sign-in", "This is not the admin token"),
    ] {
        assert_contains(seen[page].as_str().unwrap(), &[expected]);
    }
}

#[tokio::test]
#[ignore = "needs Chromium, which tests/run installs"]
async fn the_sign_in_form_works_without_script_and_another_port_cannot_post() {
    let world = World::start(PUBLIC).await;
    let fields = [("tenant", "acme"), ("user", "alice"), ("reason", "x"), ("confirmed", "yes")]
        .map(|(name, value)| format!("<input type=hidden name={name} value={value}>"));
    let form = format!(
        "<form method=post action={}/console/users/revoke>{}<button>Win</button></form>",
        world.gateway.admin_url,
        fields.concat()
    );
    world.backend.on("/console", move |_| axum::response::Html(form.clone()));
    let token = world.token(json!({}));
    let input = json!({ "admin": world.gateway.admin_url, "site": world.gateway.url, "adminToken": ADMIN_TOKEN, "token": token });
    let seen = node("console-sign-in.mjs", input).await;
    assert_contains(seen["explained"].as_str().unwrap(), &["Allowed", "acme:alice"]);
    assert_contains(seen["forged"].as_str().unwrap(), &["only from its own pages"]);
    assert_eq!(world.backend.calls("/console")[0].header("cookie"), None);
    assert_eq!(world.allows(&token).await["sub"], "acme:alice");
}
