//! Answers that come before an upload has ended, and HTTP's rarer corners.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

const MIB: usize = 1 << 20;

async fn start_upload(world: &World, path: &str, token: &str, length: usize) -> TcpStream {
    let mut client = connect(&world.gateway.url).await;
    let head = format!(
        "PUT {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}\r\n\r\n"
    );
    client.write_all(head.as_bytes()).await.unwrap();
    client
}

/// How many were taken before the gateway closed.
async fn send_megabytes(client: &mut TcpStream, count: usize) -> usize {
    let chunk = vec![b'x'; MIB];
    for sent in 0..count {
        if tokio::time::timeout(PATIENCE, client.write_all(&chunk)).await.unwrap().is_err() {
            return sent;
        }
    }
    count
}

#[tokio::test]
async fn a_client_that_reads_only_after_its_upload_gets_the_refusal() {
    let world = World::start(&format!("{ROUTE}max_body = \"1MB\"")).await;
    let (good, expired) = (world.token(json!({})), world.token(json!({ "exp": now() - 600 })));
    for (path, token, status) in
        [("/", &expired, 401), ("/", &good, 413), ("/a%2fb", &good, 400), ("/_auth/me", &good, 405)]
    {
        let mut client = start_upload(&world, path, token, 20 * MIB).await;
        assert_eq!(send_megabytes(&mut client, 20).await, 20, "{status}");
        assert_eq!(Reply::parse(&read_until(&mut client, "}\n").await).status, status);
    }
    assert!(world.backend.seen().is_empty());
}

#[tokio::test]
async fn draining_is_bounded_in_bytes_silence_and_number() {
    let world = World::start("workers = 1").await;
    let mut endless = start_upload(&world, "/", "bad", 1000 * MIB).await;
    assert!((64..100).contains(&send_megabytes(&mut endless, 1000).await));

    let mut silent = Vec::new();
    for _ in 0..64 {
        let mut client = start_upload(&world, "/", "bad", 20 * MIB).await;
        read_until(&mut client, "}\n").await;
        silent.push(client);
    }
    let mut one_more = start_upload(&world, "/", "bad", 40 * MIB).await;
    assert!(send_megabytes(&mut one_more, 40).await < 40);
    world.allows(&world.token(json!({}))).await;

    for client in &mut silent {
        assert_eq!(read_to_close(client).await, "");
    }
    let mut later = start_upload(&world, "/", "bad", 20 * MIB).await;
    assert_eq!(send_megabytes(&mut later, 20).await, 20);
}

#[tokio::test]
async fn a_trickling_upload_is_not_drained_for_ever() {
    let world = World::start("").await;
    let mut client = start_upload(&world, "/", "bad", MIB).await;
    for _ in 0..120 {
        if client.write_all(b"x").await.is_err() {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    }
    panic!("the connection is still open");
}

#[tokio::test]
async fn a_backends_answer_arrives_though_it_closes_during_the_upload() {
    let (world, backend) = with_socket_backend(UPSTREAM).await;
    for _ in 0..12 {
        let mut client = start_upload(&world, "/", &world.token(json!({})), 8 * MIB).await;
        let refuse = async {
            let mut request = next_request(&backend).await;
            read_until(&mut request, &"x".repeat(8)).await;
            let answer =
                "HTTP/1.1 413 Too Large\r\nContent-Length: 8\r\nConnection: close\r\n\r\ntoo much";
            request.write_all(answer.as_bytes()).await.unwrap();
        };
        tokio::join!(refuse, send_megabytes(&mut client, 8));
        assert_contains(&read_until(&mut client, "\r\n").await, &["413"]);
        read_until(&mut client, "too much").await;
    }
}

#[tokio::test]
#[ignore = "needs curl, which tests/run installs"]
async fn curl_gets_the_body_of_a_refusal_though_it_stops_sending_at_the_head() {
    let (world, backend) = with_socket_backend(&format!("{UPSTREAM}{PUBLIC}")).await;
    world.site.write("large", vec![b'x'; 20 * MIB]);
    let url = world.url("/");
    for rest in ["too much".to_owned(), "x".repeat(20_000)] {
        let refuse = async {
            let mut request = next_request(&backend).await;
            let head =
                "HTTP/1.1 413 Too Large\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n";
            request.write_all(head.as_bytes()).await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            let body = format!("{:x}\r\n{rest}\r\n0\r\n\r\n", rest.len());
            request.write_all(body.as_bytes()).await.unwrap();
            request
        };
        let curl = ["curl", "-s", "--http2-prior-knowledge", "--data-binary", "@large", &url];
        let (_open, curl) = tokio::join!(refuse, run_program(&world.site, &curl));
        assert_eq!(curl.exited(0).out, rest);
    }
}

#[tokio::test]
async fn a_refusal_of_an_upload_that_is_long_or_breaks_off_is_passed_on_as_it_is() {
    let (world, backend) = with_socket_backend(&format!("{UPSTREAM}{PUBLIC}")).await;
    for (declared, sent) in [(MIB, MIB), (100, 10)] {
        let refuse = async {
            let mut request = next_request(&backend).await;
            read_until(&mut request, "upload").await;
            let head = format!(
                "HTTP/1.1 400 Bad\r\nContent-Length: {declared}\r\nConnection: close\r\n\r\n"
            );
            request.write_all((head + &"x".repeat(sent)).as_bytes()).await.unwrap();
        };
        let ask =
            async { world.gateway.request("POST", "/").body("upload").send().await?.text().await };
        let ((), answer) = tokio::join!(refuse, ask);
        assert_eq!(answer.ok().map(|text| text.len()), (declared == sent).then_some(sent));
    }
}

#[tokio::test]
async fn trailers_pass_and_a_transfer_coding_that_would_lose_its_label_is_refused() {
    let (world, backend) = with_socket_backend(&format!("{UPSTREAM}{PUBLIC}")).await;
    let answered = async |answer: &str| {
        let play =
            async { next_request(&backend).await.write_all(answer.as_bytes()).await.unwrap() };
        tokio::join!(world.gateway.raw("GET /", &["TE: trailers"]), play).0
    };
    let head = "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding:";
    let reply = answered(&format!(
        "{head} chunked\r\nTrailer: X-Sum\r\n\r\n1\r\na\r\n0\r\nX-Sum: 7\r\n\r\n"
    ))
    .await;
    assert_contains(&reply.text, &["0\r\nx-sum: 7\r\n"]);
    let reply = answered(&format!("{head} gzip, chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")).await;
    assert_contains(&reply.refused("upstream_unreachable").text, &["transfer coding"]);
}

#[tokio::test]
async fn a_request_that_hyper_cannot_read_is_logged_with_its_cause() {
    let world = World::start("").await;
    assert_eq!(world.gateway.raw(r#"GET /?filter={"secret":1}"#, &[]).await.status, 400);
    world.gateway.logged(&["refused", "request_invalid", "must be percent-encoded"]).await;
    assert!(!world.gateway.log().contains("secret\\\""));
}

#[tokio::test]
async fn a_client_that_half_closes_is_answered_with_the_setting_that_the_log_names() {
    let world = World::start(PUBLIC).await;
    world.backend.on_async("*", async |_| {
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        "late"
    });
    let ask = async || {
        let mut client = connect(&world.gateway.url).await;
        client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
        client.shutdown().await.unwrap();
        read_to_close(&mut client).await
    };
    ask().await;
    world.gateway.logged(&["half_close = true"]).await;
    world.reconfigure(&format!("half_close = true\n{PUBLIC}")).await;
    eventually("an answer", async || ask().await.ends_with("late")).await;
}
