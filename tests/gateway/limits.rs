//! Past each limit comes a clear refusal, and others are still served.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::support::*;

/// The kernel refuses the gateway more than this much private memory, thread stacks included.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn oversized_input_is_refused_under_a_cap_on_memory() {
    const CAP: u64 = 300 << 20;
    let stage = Stage::new().await;
    // The allocator would otherwise reserve a gigabyte that it never touches.
    stage.site.set_variable("MIMALLOC_ARENA_RESERVE", "32MiB");
    let world = stage.start(&format!("workers = 2\n{CLIENT}")).await;
    rlimit::prlimit(
        world.gateway.process.id().unwrap() as i32,
        rlimit::Resource::DATA,
        Some((CAP, CAP)),
        None,
    )
    .unwrap();
    let token = world.token(json!({}));
    let form = "POST /_auth/token HTTP/1.1\r\nHost: a\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 9000000000\r\n\r\n";
    for (start, filler, status) in [
        ("GET /", "a", [414, 431]),
        ("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ", "a", [431; 2]),
        ("GET / HTTP/1.1\r\nHost: a\r\n", "A: b\r\n", [431; 2]),
        (form, "a", [400; 2]),
    ] {
        let flood = async || {
            let (mut reader, mut writer) = connect(&world.gateway.url).await.into_split();
            let block = filler.repeat(60_000);
            let send = async {
                writer.write_all(start.as_bytes()).await?;
                for _ in 0..2000 {
                    writer.write_all(block.as_bytes()).await?;
                }
                std::io::Result::Ok(())
            };
            let mut answer = [0; 12];
            let (sent, read) =
                tokio::join!(send, tokio::io::AsyncReadExt::read_exact(&mut reader, &mut answer));
            assert!(sent.is_err(), "the gateway read all of it");
            read.ok().map(|_| String::from_utf8_lossy(&answer[9..]).parse::<u16>().unwrap())
        };
        // A reset may overtake some of the answers.
        let answers: Vec<u16> =
            join_all((0..40).map(|_| flood())).await.into_iter().flatten().collect();
        assert!(
            !answers.is_empty() && answers.iter().all(|answer| status.contains(answer)),
            "{start}: {answers:?}"
        );
    }
    // More than the cap goes through, so it cannot have been held.
    world.backend.on("/large", |_| {
        axum::body::Body::from_stream(futures_util::stream::iter(
            (0..400).map(|_| Ok::<_, String>(vec![0; 1 << 20])),
        ))
    });
    let (mut download, mut length) =
        (world.gateway.request("GET", "/large").bearer_auth(&token).send().await.unwrap(), 0);
    while let Some(chunk) = download.chunk().await.unwrap() {
        length += chunk.len();
    }
    assert_eq!(length, 400 << 20);
}

#[tokio::test]
async fn overload_is_shed_with_503_and_health_still_answers() {
    for limits in ["requests = 3", "connections = 3"] {
        let (world, listener) =
            with_socket_backend(&format!("workers = 1\nlimits.{limits}\n{UPSTREAM}{PUBLIC}")).await;
        let mut held = Vec::new();
        for _ in 0..3 {
            let mut client = connect(&world.gateway.url).await;
            client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
            held.push((client, next_request(&listener).await));
        }
        assert_eq!(
            world.gateway.raw("GET /", &[]).await.refused("overloaded").header("retry-after"),
            "5"
        );
        world.gateway.admin("GET", "/healthz").reply().await.ok();
        held.clear();
        eventually("room", async || {
            world.gateway.raw("GET /_auth/jwks.json", &[]).await.status == 200
        })
        .await;
    }
}

#[tokio::test]
async fn stalled_clients_do_not_keep_others_out() {
    let world = World::start(&format!(
        "workers = 1\nlimits = {{ connections = 20, requests = 5, idle = \"1h\" }}\n{PUBLIC}"
    ))
    .await;
    let stall = async |start: &str| {
        let mut client = connect(&world.gateway.url).await;
        let _ = client.write_all(start.as_bytes()).await;
        client
    };
    let _silent =
        join_all((0..300).map(|n| stall(["", "P", "GET / HTTP/1.1\r\nHos"][n % 3]))).await;
    world.gateway.raw("GET /", &[]).await.ok();

    let _never_finishing = join_all(
        (0..5).map(|_| stall("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 100\r\n\r\na")),
    )
    .await;
    eventually("all places taken", async || {
        world.gateway.metric("claimgate_requests_in_flight").await == 6.0
    })
    .await;
    world.gateway.raw("GET /", &[]).await.refused("overloaded");
    eventually("room", async || world.gateway.raw("GET /", &[]).await.status == 200).await;
}

#[tokio::test]
async fn a_client_that_sends_or_reads_nothing_is_closed() {
    let (world, listener) =
        with_socket_backend(&format!("limits.idle = 1\n{UPSTREAM}{PUBLIC}")).await;
    for start in [
        "",
        "GET / HTTP/1.1\r\nHos",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        "GET /_auth/me HTTP/1.1\r\nHost: a\r\n\r\n",
    ] {
        raw_exchange(&world.gateway.url, start.as_bytes()).await;
    }
    let mut not_reading = connect(&world.gateway.url).await;
    not_reading.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
    let mut backend = next_request(&listener).await;
    backend.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    eventually("the backend's release", async || {
        tokio::time::timeout(PATIENCE, backend.write_all(&vec![0; 1 << 20])).await.unwrap().is_err()
    })
    .await;
}

#[tokio::test]
async fn logging_out_in_a_loop_does_not_fill_the_store() {
    let world = World::start("").await;
    let log_out = async |n: usize| {
        world
            .gateway
            .call(
                "POST",
                "/_auth/logout",
                &world.token(json!({ "iat": now() + 20, "sid": n.to_string() })),
            )
            .await
    };
    for batch in 0..110 {
        join_all((0..10).map(|n| log_out(batch * 10 + n))).await;
    }
    assert_eq!(world.site.count_rows("revocations"), 3 * 1000 + 1);
    world.allows(&world.token(json!({ "sub": "bob" }))).await;
}

#[tokio::test]
async fn a_users_grants_and_logins_are_capped() {
    let (world, _provider) = login_world(&format!("mint.ttl = \"10m\"\n{CLIENT}")).await;
    let first = world.logged_in().await;
    next_second().await;
    for _ in 0..100 {
        world.logged_in().await;
    }
    world.stops(first.fetch(&world.url("/")), "token_revoked").await;
    let token = world.token(json!({}));
    for _ in 0..90 {
        join_all((0..10).map(|_| world.gateway.exchanged("billing", &token))).await;
    }
    let reply = world.gateway.exchange("billing", &token, &[]).await;
    assert_eq!(
        (reply.status, reply.code(), world.site.count_rows("records WHERE kind = 'grant'")),
        (503, "overloaded".into(), 1000)
    );
    world.gateway.exchanged("billing", &world.token(json!({ "sub": "bob" }))).await;
}
