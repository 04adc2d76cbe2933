//! The store is moved, copied, removed, replaced or demoted, and no acknowledged revocation is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const FILE: &str = "data/claimgate.db";

async fn logged_out(world: &World) -> String {
    let token = world.token(json!({}));
    eventually("a logout", async || world.gateway.revoke_token(&token).await.status == 200).await;
    token
}

#[tokio::test]
async fn the_file_alone_holds_all_that_was_acknowledged() {
    for end in ["KILL", "TERM", "STOP"] {
        let (mut world, _provider) = login_world(CLIENT).await;
        let (token, browser) = (logged_out(&world).await, world.logged_in().await);
        let last = logged_out(&world).await;
        world.gateway.signal(end);
        let copy = std::fs::read(world.site.path(FILE)).unwrap();
        world.gateway.kill().await;
        std::fs::remove_dir_all(world.site.path("data")).unwrap();
        world.site.write(FILE, copy);
        world.gateway = world.site.serve().await;
        world.refuses(&token, "token_revoked").await;
        world.refuses(&last, "token_revoked").await;
        browser.fetch(&world.url("/")).await.ok();
    }
}

#[tokio::test]
async fn a_revocation_that_a_reader_keeps_out_of_the_file_is_not_acknowledged() {
    let world = World::start(CLIENT).await;
    logged_out(&world).await;
    let reader = rusqlite::Connection::open(world.site.path(FILE)).unwrap();
    reader.execute_batch("BEGIN; SELECT * FROM revocations").unwrap();
    assert_eq!(world.gateway.revoke_token(&world.token(json!({}))).await.status, 503);
    world.gateway.logged(&["keeps a read open"]).await;
    drop(reader);
    logged_out(&world).await;
}

#[tokio::test]
async fn a_stale_log_is_never_paired_with_a_new_file() {
    let stage = Stage::new().await;
    stage.site.write("data/claimgate.db-wal", "the log of a file that was moved away");
    let world = stage.start("").await;
    let kept = world.gateway.logged(&["set aside"]).await["file"].as_str().unwrap().to_owned();
    assert_eq!(world.site.read(&kept), "the log of a file that was moved away");
}

#[tokio::test]
async fn a_file_that_is_removed_or_replaced_under_a_gateway_is_written_back() {
    for fault in [
        "folder removed",
        "file removed",
        "log removed",
        "older file moved in",
        "older file copied over",
    ] {
        let mut world = World::start(CLIENT).await;
        let (path, mut revoked) = (world.site.path(FILE), vec![logged_out(&world).await]);
        let older = std::fs::read(&path).unwrap();
        revoked.push(logged_out(&world).await);
        match fault {
            "folder removed" => std::fs::remove_dir_all(world.site.path("data")).unwrap(),
            "file removed" => std::fs::remove_file(&path).unwrap(),
            "log removed" => {
                std::fs::remove_file(world.site.path("data/claimgate.db-wal")).unwrap()
            }
            "older file moved in" => world.site.write(FILE, older),
            _ => std::fs::write(&path, older).unwrap(),
        }
        revoked.push(logged_out(&world).await);
        world.gateway.logged(&["written back"]).await;
        let by_command = world.token(json!({}));
        world.site.run(&["revoke", "--token", &by_command]).await.exited(0);
        world.comes_to(&by_command, "token_revoked").await;
        world.restart().await;
        for token in &revoked {
            assert_eq!(world.gateway.get("/", token).await.code(), "token_revoked", "{fault}");
        }
    }
}

#[tokio::test]
async fn a_file_that_is_replaced_by_junk_gives_503_and_is_left_alone() {
    let world = World::start(CLIENT).await;
    world.site.write(FILE, "junk".repeat(2000));
    eventually("not ready", async || {
        world.gateway.admin("GET", "/readyz").reply().await.status == 503
    })
    .await;
    assert_eq!(world.gateway.revoke_token(&world.token(json!({}))).await.status, 503);
    assert_eq!(world.site.read(FILE), "junk".repeat(2000));
}

async fn assert_makes_no_store(site: &Site) {
    let commands = [
        &["revoke", "--tenant", "acme", "--all"][..],
        &["revoke", "--token", "a"],
        &["keys", "rotate", "--now"],
    ];
    for command in commands {
        assert_contains(
            &site.run(command).await.exited(1).err,
            &["the settings file that the gateway uses"],
        );
    }
    assert_contains(&site.run(&["grants", "list"]).await.exited(0).err, &["there is no store yet"]);
    assert!(!site.path("data").exists() && !site.path("keys").exists());
}

#[tokio::test]
async fn no_command_but_serve_makes_a_store() {
    let (world, elsewhere) = (World::start("").await, Site::empty());
    elsewhere.write("claimgate.toml", world.site.read("claimgate.toml"));
    assert_makes_no_store(&elsewhere).await;
    let done = world.site.run(&["revoke", "--tenant", "acme", "--all"]).await.exited(0);
    assert_contains(&done.out, &[world.site.path(FILE).to_str().unwrap()]);
    assert!(!done.err.contains("warning"), "{}", done.err);

    for name in [FILE, "data/claimgate.db.lock"] {
        elsewhere.write(name, std::fs::read(world.site.path(name)).unwrap());
    }
    assert_contains(
        &elsewhere.run(&["revoke", "--tenant", "acme", "--all"]).await.err,
        &["no gateway is running"],
    );
}

#[tokio::test]
async fn a_stop_writes_back_what_was_removed_a_moment_before() {
    let mut world = World::start(CLIENT).await;
    let token = logged_out(&world).await;
    world.gateway.signal("STOP");
    std::fs::remove_dir_all(world.site.path("data")).unwrap();
    world.gateway.signal("TERM");
    world.gateway.signal("CONT");
    assert!(world.gateway.process.wait().await.unwrap().success());
    world.gateway = world.site.serve().await;
    world.refuses(&token, "token_revoked").await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn no_command_makes_a_store_under_a_prefix_that_no_gateway_uses() {
    let (redis, stage) = (RedisServer::start("").await, Stage::new().await);
    stage.configure(&shared_store(&redis));
    assert_makes_no_store(&stage.site).await;
    assert_eq!(redis.ask::<usize>(&["DBSIZE"]), 0);
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn only_a_master_counts_as_current() {
    for settings in ["", "user default on nopass ~* &* +@all -role -info", "replica-read-only no"] {
        let redis = RedisServer::start(settings).await;
        let world =
            World::start(&format!("{}max_staleness = 2\n{CLIENT}", shared_store(&redis))).await;
        let token = world.token(json!({}));
        world.allows(&token).await;
        redis.ask::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
        assert_eq!(world.gateway.revoke_user("acme", "bob").await.status, 503, "{settings}");
        world.comes_to(&token, "store_unavailable").await;
        assert_eq!(world.gateway.admin("GET", "/readyz").reply().await.status, 503);
        assert!(world.gateway.metric("claimgate_revocation_lag_seconds").await >= 2.0);
        world.gateway.logged(&["only a master counts"]).await;
        redis.ask::<()>(&["REPLICAOF", "NO", "ONE"]);
        world.comes_to(&token, "").await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn the_signing_keys_have_no_expiry_that_would_let_redis_evict_them() {
    let redis = RedisServer::start("").await;
    let mut world = World::start(&shared_store(&redis)).await;
    let lives = || {
        redis
            .ask::<Vec<String>>(&["KEYS", "*signing_keys*"])
            .iter()
            .map(|key| redis.ask(&["TTL", key]))
            .collect::<Vec<i64>>()
    };
    world.site.run(&["keys", "rotate"]).await.exited(0);
    assert_eq!(lives(), [-1; 3]);
    // As the first release leaves it.
    redis.ask::<()>(&["EXPIREAT", "claimgate:record:signing_keys:keyring", "253402300799"]);
    world.restart().await;
    eventually("no expiry", async || lives() == [-1; 3]).await;
}

/// Passes bytes to Redis and back. Once armed, it holds back the answer to the next write of a login.
async fn late_once(redis: &RedisServer, is_armed: Arc<AtomicBool>) -> String {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), redis.port);
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let relay = move |client: TcpStream, is_armed: Arc<AtomicBool>| async move {
        let (mut from_client, mut to_client) = client.into_split();
        let (mut from_redis, mut to_redis) =
            TcpStream::connect(("127.0.0.1", port)).await?.into_split();
        let (mut asked, mut answered) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        loop {
            tokio::select! {
                read = from_client.read(&mut asked) => {
                    let asked = &asked[..read?];
                    to_redis.write_all(asked).await?;
                    if asked.is_empty() {
                        return std::io::Result::Ok(());
                    }
                    if String::from_utf8_lossy(asked).contains("index:grant:") && is_armed.swap(false, Ordering::Relaxed) {
                        tokio::time::sleep(Duration::from_millis(3500)).await;
                    }
                }
                read = from_redis.read(&mut answered) => match read? {
                    0 => return Ok(()),
                    length => to_client.write_all(&answered[..length]).await?,
                },
            }
        }
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, is_armed.clone()));
        }
    });
    url
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_refresh_finds_its_own_lease_after_a_late_answer() {
    let (redis, is_armed) = (RedisServer::start("").await, Arc::<AtomicBool>::default());
    let store =
        shared_store(&redis).replace(&redis.url(), &late_once(&redis, is_armed.clone()).await);
    let (world, provider) = login_world(&store).await;
    provider.script().expires_in = 1;
    let browser = world.logged_in().await;
    provider.script().expires_in = 600;
    next_second().await;
    is_armed.store(true, Ordering::Relaxed);
    browser.fetch(&world.url("/")).await.ok();
    assert_eq!((is_armed.load(Ordering::Relaxed), provider.counts()), (false, (1, 0)));
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_logout_by_sid_alone_opens_no_other_users_grant() {
    // So set, Redis counts each use of a key.
    let redis =
        RedisServer::start("maxmemory-policy volatile-lfu\nlfu-log-factor 0\nlfu-decay-time 0")
            .await;
    let (world, provider) = login_world(&format!("{}{CLIENT}", shared_store(&redis))).await;
    provider.script().id_claims = json!({ "sid": "s" });
    let browser = world.logged_in().await;
    let exchanged = world.gateway.exchanged("billing", &world.token(json!({ "sub": "bob" }))).await;
    let bobs = claims_of(&exchanged)["jti"].as_str().unwrap().to_owned();
    let reads_of_bobs = || {
        redis.ask::<i64>(&[
            "OBJECT",
            "FREQ",
            &redis.ask::<Vec<String>>(&["KEYS", &format!("*:{bobs}")])[0],
        ])
    };
    let before = reads_of_bobs();

    back_channel(&world, &world.logout_token(json!({ "sub": null, "sid": "s" }))).await.ok();
    world.stops(browser.fetch(&world.url("/")), "token_revoked").await;
    assert_eq!(reads_of_bobs(), before);
    world.site.run(&["grants", "list"]).await.exited(0);
    assert!(reads_of_bobs() > before);
}
