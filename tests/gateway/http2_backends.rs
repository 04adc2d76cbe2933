//! Many callers' requests on the HTTP/2 connections to a backend.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

/// What the backend has seen, and which of its connections have died without a sign.
#[derive(Default)]
struct Backend {
    connections: AtomicUsize,
    dead_until: AtomicUsize,
    refusals_left: AtomicUsize,
    processed: AtomicUsize,
}

async fn start(max_streams: u32, more: &str) -> (World, Arc<Backend>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let backend = Arc::new(Backend::default());
    let shared = backend.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream, max_streams, shared.clone()));
        }
    });
    (world_before(&url, more).await, backend)
}

async fn world_before(url: &str, more: &str) -> World {
    let upstream = UPSTREAM.replace("$backend", url);
    World::start(&format!("workers = 1\n{upstream}http2 = true\n{more}\n{PUBLIC}")).await
}

async fn serve(stream: TcpStream, max_streams: u32, backend: Arc<Backend>) -> Option<()> {
    let number = backend.connections.fetch_add(1, SeqCst);
    let mut connection = h2::server::Builder::new()
        .max_concurrent_streams(max_streams)
        .handshake(stream)
        .await
        .ok()?;
    loop {
        let next = std::future::poll_fn(|context| match number < backend.dead_until.load(SeqCst) {
            true => std::task::Poll::Pending,
            false => connection.poll_accept(context),
        });
        let (request, respond) = next.await?.ok()?;
        tokio::spawn(answer(request, respond, backend.clone()));
    }
}

async fn answer(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    backend: Arc<Backend>,
) -> Option<()> {
    let (head, mut body) = request.into_parts();
    let mut sent = Vec::new();
    while let Some(chunk) = body.data().await {
        let chunk = chunk.ok()?;
        body.flow_control().release_capacity(chunk.len()).ok()?;
        sent.extend(chunk);
    }
    if backend.refusals_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
        respond.send_reset(h2::Reason::REFUSED_STREAM);
        return None;
    }
    backend.processed.fetch_add(1, SeqCst);
    match head.uri.path() {
        "/crash" => {
            respond.send_reset(h2::Reason::INTERNAL_ERROR);
            return None;
        }
        "/slow" => tokio::time::sleep(Duration::from_secs(3)).await,
        _ => {}
    }
    let mut out = respond.send_response(Response::new(()), false).ok()?;
    match head.uri.path() {
        "/endless" => std::future::poll_fn(|context| out.poll_reset(context)).await.ok().map(drop),
        "/large" => out.send_data(vec![b'x'; 40 << 20].into(), true).ok(),
        _ => out.send_data(sent.into(), true).ok(),
    }
}

async fn opened(world: &World, path: &str) -> TcpStream {
    let mut client = connect(&world.gateway.url).await;
    client.write_all(format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes()).await.unwrap();
    assert_contains(&read_until(&mut client, "\r\n\r\n").await, &["200 OK"]);
    client
}

async fn echo(world: &World, method: &str, text: &str) -> Reply {
    world.gateway.request(method, "/").body(text.to_owned()).reply().await
}

#[tokio::test]
async fn paused_downloads_hold_up_nobody_else() {
    let (world, backend) = start(100, "timeout = \"20s\"").await;
    let _paused = join_all((0..6).map(|_| opened(&world, "/large"))).await;
    let whole = world.gateway.request("GET", "/large").reply().await;
    assert_eq!((whole.text.len(), backend.connections.load(SeqCst)), (40 << 20, 1));
}

#[tokio::test]
async fn streams_past_the_backends_limit_get_further_connections() {
    let (world, backend) = start(10, "").await;
    let _open = join_all((0..25).map(|_| opened(&world, "/endless"))).await;
    assert_eq!(echo(&world, "POST", "a").await.text, "a");
    assert_eq!(backend.connections.load(SeqCst), 3);
}

#[tokio::test]
async fn a_connection_that_died_without_a_sign_is_given_up() {
    let (world, backend) = start(100, "timeout = \"2s\"").await;
    echo(&world, "POST", "a").await.ok();
    backend.dead_until.store(1, SeqCst);
    echo(&world, "POST", "a").await.refused("upstream_timeout");
    echo(&world, "POST", "a").await.ok();
}

#[tokio::test]
async fn an_unanswered_ping_ends_a_connection_before_the_routes_timeout() {
    let (world, backend) = start(100, "timeout = \"1h\"").await;
    echo(&world, "PUT", "a").await.ok();
    backend.dead_until.store(1, SeqCst);
    let reply = world.gateway.request("PUT", "/").timeout(3 * PATIENCE).body("b").reply().await;
    assert_eq!((&*reply.text, backend.connections.load(SeqCst)), ("b", 2));
}

#[tokio::test]
async fn an_old_connection_gets_no_new_request_and_keeps_its_streams() {
    let (world, backend) = start(100, "max_connection_age = \"1s\"").await;
    let slow = world.gateway.request("POST", "/slow").body("kept").reply();
    let renewed = eventually("a new connection", async || {
        echo(&world, "POST", "a").await.ok().text == "a" && backend.connections.load(SeqCst) > 1
    });
    assert_eq!(tokio::join!(slow, renewed).0.text, "kept");

    let world =
        World::start(&format!("workers = 1\n{UPSTREAM}max_connection_age = \"1s\"\n{PUBLIC}"))
            .await;
    eventually("a new HTTP/1 connection", async || {
        echo(&world, "POST", "a").await.status == 200 && world.backend.connections() > 2
    })
    .await;
}

#[tokio::test]
async fn only_what_the_backend_did_not_process_is_sent_again() {
    let (world, backend) = start(100, "").await;
    let parts = ["a".repeat(200_000), "b".repeat(200_000)];
    backend.refusals_left.store(3, SeqCst);
    let body =
        reqwest::Body::wrap_stream(futures_util::stream::iter(parts.clone().map(Ok::<_, String>)));
    assert!(world.gateway.request("POST", "/").body(body).reply().await.text == parts.concat());

    world.gateway.request("POST", "/crash").body("a").reply().await.refused("upstream_unreachable");
    let overridden =
        world.gateway.request("GET", "/crash").header("x-http-method-override", "POST");
    overridden.reply().await.refused("upstream_unreachable");
    assert_eq!(backend.processed.load(SeqCst), 3);

    backend.refusals_left.store(1, SeqCst);
    echo(&world, "POST", &"x".repeat(2 << 20)).await.refused("upstream_unreachable");
    backend.refusals_left.store(100, SeqCst);
    echo(&world, "POST", "a").await.refused("upstream_unreachable");
    assert_eq!((backend.refusals_left.load(SeqCst), backend.processed.load(SeqCst)), (91, 3));
}

#[tokio::test]
async fn a_grpc_call_may_be_silent_for_its_own_timeout() {
    let (world, _) = start(100, "timeout = \"1s\"").await;
    let client = client_builder().http2_prior_knowledge().build().unwrap();
    let call =
        || client.post(world.url("/slow")).header("content-type", "application/grpc").body("a");
    assert_eq!(call().header("grpc-timeout", "1M").reply().await.text, "a");
    for cut in [call(), call().header("grpc-timeout", "1500m"), call().header("grpc-timeout", "x")]
    {
        assert_contains(cut.reply().await.header("grpc-message"), &["upstream_timeout"]);
    }
}

#[tokio::test]
#[ignore = "needs nginx, which tests/run installs"]
async fn no_post_is_lost_or_doubled_when_nginx_sends_goaway() {
    let (folder, port, app) = (Site::empty(), free_port(), Mock::start().await);
    app.on("*", |seen| seen.body);
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    let server = format!(
        "listen 127.0.0.1:{port} http2; keepalive_requests 100; location / {{ proxy_pass {}; }}",
        app.url
    );
    folder.write("nginx.conf", format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {} server {{ {server} }} }}",
        paths.concat()
    ));
    let nginx =
        Program::start(&folder, port, &["nginx", "-e", "stderr", "-p", ".", "-c", "nginx.conf"])
            .await;
    let world = world_before(&nginx.url, "").await;
    let post = async |n: usize| {
        let text = n.to_string().repeat(if n.is_multiple_of(50) { 30_000 } else { 1 });
        assert!(echo(&world, "POST", &text).await.ok().text == text);
    };
    futures_util::stream::iter(0..3000).for_each_concurrent(32, post).await;
    assert_eq!(app.seen().len(), 3000);
}
