//! The official MCP client and server, with the settings of docs/mcp.md.

use crate::support::*;

/// `example` is which of the guide's settings to take.
async fn a_client_discovers_logs_in_calls_and_refreshes(
    example: usize,
    path: &str,
    moved_to: &str,
) {
    let provider = NodeServer::start("mcp-provider.mjs", json!({ "tokenSeconds": 8 })).await;
    let server = NodeServer::start("mcp-server.mjs", json!({})).await;
    let address = format!("127.0.0.1:{}", free_port());
    let guide = std::fs::read_to_string(repository("docs/mcp.md")).unwrap();
    let settings = guide.split("```toml\n").nth(1 + example).unwrap().split("```").next().unwrap();
    let settings = settings
        .replace(&format!("{path}\""), &format!("{moved_to}\""))
        .replace("https://tools.example.com", &format!("http://{address}"))
        .replace("\"https://login.acme.example\"", &format!("\"{}\"\nclock_skew = 0", provider.url))
        .replace("http://127.0.0.1:3000", &server.url);
    let world = World::start(&format!("listen = \"{address}\"\n{settings}")).await;
    let url = world.url(moved_to);
    let expected = json!({ "calls": ["acme:alice", "acme:alice"], "aud": url, "scope": "tools", "logins": 1, "refreshed": true });
    assert_eq!(node("mcp-client.mjs", json!({ "url": url })).await, expected);
}

#[tokio::test]
#[ignore = "needs npm's MCP SDK and oidc-provider, which tests/run installs"]
async fn over_streamable_http() {
    a_client_discovers_logs_in_calls_and_refreshes(0, "/mcp", "/mcp").await;
}

#[tokio::test]
#[ignore = "needs npm's MCP SDK and oidc-provider, which tests/run installs"]
async fn at_the_root() {
    a_client_discovers_logs_in_calls_and_refreshes(0, "/mcp", "/").await;
}

#[tokio::test]
#[ignore = "needs npm's MCP SDK and oidc-provider, which tests/run installs"]
async fn over_server_sent_events() {
    a_client_discovers_logs_in_calls_and_refreshes(1, "/sse", "/sse").await;
}
