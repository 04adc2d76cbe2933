//! Kills, full disks and failing servers. No request is wrongly allowed, and the gateway recovers.

use std::sync::Mutex;
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use crate::support::*;

/// `None` once the gateway is gone.
async fn status(request: reqwest::RequestBuilder) -> Option<u16> {
    Some(request.send().await.ok()?.status().as_u16())
}

async fn try_login(world: &World) -> Option<Browser> {
    let (browser, mut url) = (Browser::new(), world.url("/_auth/login"));
    for _ in 0..3 {
        let response = browser.request("GET", &url).send().await.ok()?;
        let reply = browser.keep_cookies(Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: String::new(),
        });
        assert!(matches!(reply.status, 302 | 303), "{reply:?}");
        url = reply.header("location").to_owned();
    }
    Some(browser)
}

/// `CLAIMGATE_CRASH_ROUNDS` sets the number of rounds; `tests/endurance` runs 100.
#[tokio::test]
async fn nothing_acknowledged_is_lost_to_a_kill_at_any_moment() {
    let rounds =
        std::env::var("CLAIMGATE_CRASH_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap());
    let (mut world, provider) = login_world("mint = { ttl = 1, rotate_every = 2 }").await;
    provider.script().expires_in = 2;
    let (mut random, mut revoked, mut logins) =
        (fastrand::Rng::with_seed(1), Vec::new(), Vec::<Browser>::new());
    let (mut login_count, mut checked) = (0, 0);
    for round in 0..rounds {
        let (new_logins, new_revocations) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
        let revoke = async |path: &str, method: &str| {
            for number in 0..10_000 {
                let token = world.token(json!({ "sub": format!("{round} {path} {number}") }));
                assert_eq!(
                    status(world.gateway.request(method, path).bearer_auth(&token)).await?,
                    200
                );
                new_revocations.lock().unwrap().push(token);
            }
            Some(())
        };
        let log_in = async {
            for number in 0..10_000 {
                provider.script().id_claims =
                    json!({ "sub": "alice", "sid": format!("{round} {number}") });
                let browser = try_login(&world).await?;
                new_logins.lock().unwrap().push(browser);
                tokio::time::sleep(Duration::from_millis(40)).await;
            }
            Some(())
        };
        let refresh = async {
            for browser in logins.iter().cycle().take(10_000) {
                // A login whose refresh was killed half way waits out its lease.
                let _ = tokio::time::timeout(
                    Duration::from_millis(100),
                    browser.request("GET", &world.url("/")).send(),
                )
                .await;
            }
        };
        let mut rotation = world.site.command(&["keys", "rotate", "--now"]).spawn().unwrap();
        let kill = async {
            tokio::time::sleep(Duration::from_millis(random.u64(..60))).await;
            let _ = rotation.kill().await;
            tokio::time::sleep(Duration::from_millis(random.u64(100..900))).await;
            world.gateway.signal("KILL");
        };
        tokio::select! {
            _ = async { tokio::join!(revoke("/_auth/logout", "POST"), revoke("/_auth/grants", "DELETE"), log_in, kill) } => {}
            () = async { refresh.await; std::future::pending().await } => {}
        }

        world.restart().await;
        world.allows(&world.token(json!({ "sub": "bystander" }))).await;
        revoked.extend(new_revocations.into_inner().unwrap());
        for token in &revoked[checked..] {
            world.gateway.get("/", token).await.refused("token_revoked");
        }
        checked = revoked.len();
        let new_logins = new_logins.into_inner().unwrap();
        for browser in &new_logins {
            browser.fetch(&world.url("/_auth/grants")).await.ok();
        }
        login_count += new_logins.len();
        logins = new_logins;
    }
    // One user's oldest logins end when there are too many, and each of those is a revocation too.
    assert!(
        world.site.count_rows("revocations") >= revoked.len() as i64
            && !revoked.is_empty()
            && login_count > 0
    );
    let store = rusqlite::Connection::open(world.site.path("data/claimgate.db")).unwrap();
    assert_eq!(
        store.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0)).unwrap(),
        "ok"
    );
    println!(
        "{rounds} kills: {} revocations, {login_count} logins, {} refreshes",
        revoked.len(),
        provider.counts().0
    );
}

/// A limit on file size makes the kernel fail writes as a full disk does, and needs no privileges.
#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_disk_that_takes_no_more_gives_503_and_never_a_false_200() {
    let stage = Stage::new().await;
    LoginProvider::add_to(&stage.provider);
    let mut world = stage.start(&format!("{TENANT}{LOGIN}{CLIENT}")).await;
    world.gateway.kill().await;
    let mut command = tokio::process::Command::new("sh");
    command
        .args(["-c", "trap '' XFSZ; exec \"$0\" serve", env!("CARGO_BIN_EXE_claimgate")])
        .current_dir(world.site.path(""));
    command.stderr(std::process::Stdio::piped()).kill_on_drop(true);
    world.gateway = Gateway::start(command).await;
    let limit = |bytes| {
        let process = world.gateway.process.id().unwrap() as i32;
        rlimit::prlimit(process, rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None)
            .unwrap();
    };

    let mut acknowledged = Vec::new();
    // First the disk fills up part way, and then it takes no write at all.
    for bytes in [50_000, 0] {
        limit(bytes);
        let failed = loop {
            let token = world.token(json!({}));
            match world.gateway.call("POST", "/_auth/logout", &token).await {
                reply if reply.status == 200 && acknowledged.len() < 500 => {
                    acknowledged.push(token)
                }
                reply => break (reply.refused("store_unavailable"), token).1,
            }
        };
        // What reached the log and not the file is in force all the same: a 503 promises nothing.
        if bytes == 0 {
            world.allows(&failed).await;
        }
        world.allows(&world.token(json!({}))).await;
    }
    assert_eq!(world.gateway.exchange("billing", &world.token(json!({})), &[]).await.status, 503);
    assert_eq!(world.log_in(&Browser::new(), "").await.status, 503);

    limit(rlimit::INFINITY);
    acknowledged.push(world.token(json!({})));
    world.gateway.call("POST", "/_auth/logout", acknowledged.last().unwrap()).await.ok();
    world.restart().await;
    assert!(acknowledged.len() > 2);
    for token in &acknowledged {
        world.refuses(token, "token_revoked").await;
    }
}

#[tokio::test]
async fn a_store_that_is_damaged_inside_stops_the_start_and_stays() {
    let mut world = World::start("").await;
    for _ in 0..200 {
        world.gateway.call("POST", "/_auth/logout", &world.token(json!({}))).await.ok();
    }
    world.gateway.kill().await;
    // Each token is revoked by its id and by its digest.
    assert_eq!(world.site.count_rows("revocations"), 2 * 200);
    let whole = std::fs::read(world.site.path("data/claimgate.db")).unwrap();
    for damaged in [
        whole[..whole.len() / 2].to_vec(),
        [&whole[..4096], &vec![0xff; whole.len() - 4096]].concat(),
        Vec::new(),
    ] {
        world.site.write("data/claimgate.db", &damaged);
        assert_contains(&world.site.run(&["serve"]).await.exited(1).err, &["claimgate.db"]);
        assert!(std::fs::read(world.site.path("data/claimgate.db")).unwrap() == damaged);
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn under_load_redis_is_killed_paused_and_emptied() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&shared_store(&redis)).await;
    let (other, good) = (world.site.serve().await, world.token(json!({ "sub": "bob" })));
    let revoked = Mutex::new(Vec::<String>::new());
    let load = async {
        for number in 0..100_000 {
            let token = world.token(json!({ "sub": number.to_string() }));
            match world.gateway.call("POST", "/_auth/logout", &token).await {
                reply if reply.status == 200 => revoked.lock().unwrap().push(token),
                reply => drop(reply.refused("store_unavailable")),
            }
            let latest = revoked.lock().unwrap().last().cloned();
            if let Some(token) = latest {
                world.gateway.get("/", &token).await.refused("token_revoked");
            }
            other.get("/", &good).await.ok();
        }
    };
    let faults = async {
        for fault in ["kill", "pause", "empty", "none"] {
            let before = revoked.lock().unwrap().len();
            eventually("recovery", async || revoked.lock().unwrap().len() > before + 10).await;
            match fault {
                "kill" => redis.restart().await,
                "pause" => redis.ask::<()>(&["CLIENT", "PAUSE", "4000"]),
                "empty" => redis.ask::<()>(&["FLUSHALL"]),
                _ => {}
            }
        }
    };
    tokio::select! {
        () = load => panic!("the load ended first"),
        () = faults => {}
    }
    for token in &revoked.into_inner().unwrap() {
        other.comes_to(token, "token_revoked").await;
    }
}

#[tokio::test]
async fn a_backend_that_resets_or_half_closes_never_yields_a_whole_looking_answer() {
    let (world, listener) = with_socket_backend(&[UPSTREAM, PUBLIC].concat()).await;
    for start in
        ["Content-Length: 100\r\n\r\npart", "Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n"]
    {
        for resets in [true, false] {
            let answer = async {
                let mut backend = next_request(&listener).await;
                backend.write_all(format!("HTTP/1.1 200 OK\r\n{start}").as_bytes()).await.unwrap();
                backend
            };
            let (response, mut backend) =
                tokio::join!(world.gateway.request("GET", "/").send(), answer);
            let _still_reading = if resets {
                socket2::SockRef::from(&backend).set_linger(Some(Duration::ZERO)).unwrap();
                drop(backend);
                None
            } else {
                Some((backend.shutdown().await, backend))
            };
            assert!(!response.unwrap().text().await.unwrap_err().is_timeout());
        }
    }
    let whole = async {
        next_request(&listener).await.write_all(b"HTTP/1.0 200 OK\r\n\r\nuntil the close").await
    };
    assert_eq!(
        tokio::join!(world.gateway.request("GET", "/").reply(), whole).0.ok().text,
        "until the close"
    );
    eventually("no request left", async || {
        world.gateway.metric("claimgate_requests_in_flight").await == 1.0
    })
    .await;
}

#[tokio::test]
async fn what_has_run_out_is_swept_and_nothing_else() {
    let mut world =
        World::start(&format!("mint.ttl = 1\n{TENANT}max_token_lifetime = \"1h\"\n{CLIENT}")).await;
    let token = world.token(json!({ "sid": "s" }));
    for changes in [json!({ "exp": now() + 4000 }), json!({ "iat": null })] {
        world.refuses(&world.token(changes), "claim_invalid").await;
    }
    world.gateway.exchanged("billing", &world.token(json!({ "sub": "bob" }))).await;
    world.gateway.call("POST", "/_auth/logout", &token).await.ok();
    assert_eq!(
        world.site.count_rows(&format!(
            "revocations WHERE keep_until BETWEEN {} AND {}",
            now() + 3600,
            now() + 7200
        )),
        3
    );

    let store = rusqlite::Connection::open(world.site.path("data/claimgate.db")).unwrap();
    store.execute("INSERT INTO revocations (mark, issued_until, keep_until) VALUES (randomblob(16), 1, 2)", []).unwrap();
    next_second().await;
    next_second().await;
    world.restart().await;
    eventually("the sweep", async || {
        (
            world.site.count_rows("revocations"),
            world.site.count_rows("records WHERE kind = 'grant'"),
        ) == (3, 0)
    })
    .await;
    eventually("memory's sweep", async || {
        world.gateway.metric("claimgate_revocations ").await == 3.0
    })
    .await;
    world.refuses(&token, "token_revoked").await;
}
