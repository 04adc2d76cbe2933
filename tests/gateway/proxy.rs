//! What crosses the gateway, and how backends' failures show.

use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn method_body_status_and_headers_pass_through_on_one_pooled_connection() {
    let world = World::start("workers = 1").await;
    world.backend.on("*", |seen| {
        (
            http::StatusCode::CREATED,
            axum::response::AppendHeaders([("set-cookie", "a=1"), ("set-cookie", "b=2")]),
            seen.body,
        )
    });
    let (token, body) = (world.token(json!({})), "0123456789".repeat(300_000));
    for _ in 0..5 {
        let reply = world
            .gateway
            .request("PUT", "/a?b=c")
            .bearer_auth(&token)
            .header("x-app", "1")
            .body(body.clone())
            .reply()
            .await;
        assert_eq!((reply.status, reply.headers.get_all("set-cookie").iter().count()), (201, 2));
        assert!(reply.text == body);
    }
    let seen = world.backend.last();
    assert_eq!((&*seen.method, &*seen.target, seen.header("x-app")), ("PUT", "/a?b=c", Some("1")));
    assert_eq!(seen.header("host"), world.backend.url.strip_prefix("http://"));
    assert_eq!(world.backend.connections(), 1);
}

#[tokio::test]
async fn bodies_stream_in_both_directions() {
    let (world, listener) = with_socket_backend(&[UPSTREAM, PUBLIC].concat()).await;
    let mut client = connect(&world.gateway.url).await;
    client
        .write_all(
            b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n",
        )
        .await
        .unwrap();
    let mut backend = next_request(&listener).await;
    read_until(&mut backend, "first").await;
    backend
        .write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nearly\r\n")
        .await
        .unwrap();
    read_until(&mut client, "early").await;
    client.write_all(b"4\r\nlast\r\n0\r\nAuthorization: smuggled\r\n\r\n").await.unwrap();
    assert!(read_until(&mut backend, "\r\n\r\n").await.ends_with("last\r\n0\r\n\r\n"));
}

#[tokio::test]
async fn hop_by_hop_and_override_headers_are_removed() {
    let world = World::start("").await;
    world.backend.on("*", |_| {
        [("connection", "x-inner"), ("x-inner", "1"), ("keep-alive", "timeout=5"), ("x-kept", "1")]
    });
    let removed = [
        "Connection: x-one, X-Forwarded-For",
        "Connection: x-two",
        "X-One: 1",
        "X-Two: 2",
        "Keep-Alive: 1",
        "TE: gzip",
        "Upgrade: h2c",
        "HTTP2-Settings: AA",
        "Proxy-Authorization: Basic YTpi",
        "Proxy: a",
        "X_HTTP_Method_Override: DELETE",
        "X-Claimgate-Token: forged",
        "X_Original_URL: /admin",
    ];
    let authorization = format!("Authorization: Bearer {}", world.token(json!({})));
    let reply = world
        .gateway
        .raw("GET /", &[&removed[..], &[&authorization, "Connection: authorization"]].concat())
        .await
        .ok();

    let seen = world.backend.last();
    let mut names: Vec<_> = seen.headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(
        names,
        ["authorization", "host", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"]
    );
    assert_eq!(["x-inner", "keep-alive", "x-kept"].map(|name| reply.header(name)), ["", "", "1"]);
}

const FORWARDED: [&str; 7] = [
    "X-Forwarded-For: 203.0.113.9, 198.51.100.7",
    "X-Forwarded-For: 192.0.2.1:4711",
    "X-Forwarded-Host: outer.example",
    "X-Forwarded-Proto: https",
    "X-Forwarded-Port: 443",
    "X_Forwarded_For: 203.0.113.9",
    "Forwarded: for=203.0.113.9",
];

fn forwarded(seen: &Seen) -> [Option<&str>; 6] {
    [
        "x-forwarded-for",
        "x-forwarded-host",
        "x-forwarded-proto",
        "x-forwarded-port",
        "x_forwarded_for",
        "forwarded",
    ]
    .map(|name| seen.header(name))
}

#[tokio::test]
async fn forwarded_headers_from_strangers_are_replaced() {
    let world = World::start(&format!("trusted_proxies = [\"192.0.2.0/24\"]\n{PUBLIC}")).await;
    world.gateway.raw("GET /", &FORWARDED).await.ok();
    assert_eq!(
        forwarded(&world.backend.last()),
        [Some("127.0.0.1"), Some("gateway.test"), Some("http"), None, None, None]
    );
}

#[tokio::test]
async fn forwarded_headers_from_trusted_proxies_are_believed_up_to_the_client() {
    let world =
        World::start(&format!("trusted_proxies = [\"127.0.0.1\", \"192.0.2.0/24\"]\n{PUBLIC}"))
            .await;
    world.gateway.raw("GET /", &FORWARDED).await.ok();
    let expected = [
        Some("198.51.100.7, 192.0.2.1, 127.0.0.1"),
        Some("outer.example"),
        Some("https"),
        Some("443"),
        None,
        None,
    ];
    assert_eq!(forwarded(&world.backend.last()), expected);
    world.stops(world.gateway.raw("GET /", &["X-Forwarded-For: unknown"]), "request_invalid").await;
}

#[tokio::test]
async fn the_callers_authorization_reaches_a_backend_only_as_configured_and_verified() {
    for credential in ["internal", "original", "none"] {
        let outsider = "[tenants.outsider]\nissuer = \"outsider\"\naudience = \"api\"\njwks_url = \"$issuer/keys\"\n";
        let world = World::start(&format!(
            "{TENANT}{outsider}{UPSTREAM}credential = \"{credential}\"\n{PUBLIC}tenants = \"acme\""
        ))
        .await;
        let token = world.token(json!({}));
        world.gateway.get("/", &token).await.ok();
        let seen = world.backend.last();
        match credential {
            "internal" => assert_eq!(seen.claims()["sub"], "acme:alice"),
            "original" => assert_eq!(seen.token(), token),
            _ => assert_eq!(seen.header("authorization"), None),
        }

        world.gateway.call("POST", "/_auth/logout", &token).await.ok();
        let bearer = [
            token,
            world.token(json!({ "exp": 1 })),
            world.token(json!({ "iss": "outsider" })),
            "junk".into(),
        ];
        for value in
            bearer.iter().map(|token| format!("Bearer {token}")).chain(["Basic YTpi".into()])
        {
            world.gateway.raw("GET /", &[&format!("Authorization: {value}")]).await.ok();
            assert_eq!(world.backend.last().header("authorization"), None);
        }
    }
}

#[tokio::test]
async fn a_backend_that_is_down_or_breaks_off_gives_502() {
    let (world, listener) = with_socket_backend(&[UPSTREAM, PUBLIC].concat()).await;
    for answer in [
        "",
        "not http\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: h2c\r\nConnection: upgrade\r\n\r\n",
    ] {
        let backend =
            async { next_request(&listener).await.write_all(answer.as_bytes()).await.unwrap() };
        tokio::join!(world.gateway.raw("POST /", &[]), backend).0.refused("upstream_unreachable");
    }
    drop(listener);
    world.gateway.raw("GET /", &[]).await.refused("upstream_unreachable");
}

#[tokio::test]
async fn a_silent_backend_gives_504_or_a_broken_body() {
    let (world, listener) =
        with_socket_backend(&format!("{UPSTREAM}timeout = \"500ms\"\n{PUBLIC}")).await;
    let (reply, mut backend) =
        tokio::join!(world.gateway.raw("GET /", &[]), next_request(&listener));
    reply.refused("upstream_timeout");
    assert_eq!(read_to_close(&mut backend).await, "");

    let stall = async {
        let mut backend = next_request(&listener).await;
        backend
            .write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n")
            .await
            .unwrap();
        backend
    };
    let (response, _backend) = tokio::join!(world.gateway.request("GET", "/").send(), stall);
    assert!(!response.unwrap().text().await.unwrap_err().is_timeout());
}

#[tokio::test]
async fn requests_cannot_be_smuggled_inside_others() {
    let world = World::start(PUBLIC).await;
    let hidden = "GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n";
    let chunked = format!("{:x}\r\n{hidden}\r\n0\r\n\r\n", hidden.len());
    for (method, framing, body) in [
        ("POST", "Content-Length: 4\r\nTransfer-Encoding: chunked".to_owned(), chunked.as_str()),
        ("GET", "Transfer-Encoding: chunked".to_owned(), &chunked),
        ("GET", format!("Content-Length: {}\r\nConnection: content-length", hidden.len()), hidden),
    ] {
        let request = format!(
            "{method} /outer HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{framing}\r\n\r\n{body}"
        );
        Reply::parse(&raw_exchange(&world.gateway.url, request.as_bytes()).await).ok();
        assert_eq!(
            (world.backend.last().target.as_str(), &world.backend.last().body[..]),
            ("/outer", hidden.as_bytes())
        );
    }
    for framing in [
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: xchunked",
        "Content-Length: 1\r\nContent-Length: 2",
    ] {
        let request = format!(
            "POST /outer HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{framing}\r\n\r\n{chunked}"
        );
        assert_eq!(
            Reply::parse(&raw_exchange(&world.gateway.url, request.as_bytes()).await).status,
            400
        );
    }
    assert_eq!(world.backend.seen().len(), 3);
}
