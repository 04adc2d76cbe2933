//! Replicas that share a real Redis.

use crate::support::*;

async fn log_out(gateway: &Gateway, token: &str) -> Reply {
    gateway.call("POST", "/_auth/logout", token).await
}

async fn published(gateway: &Gateway) -> String {
    gateway.request("GET", "/_auth/jwks.json").reply().await.text
}

async fn pair(redis: &RedisServer, more: &str) -> (World, Gateway) {
    let world = World::start(&(shared_store(redis) + more)).await;
    let other = world.site.serve().await;
    (world, other)
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn revocations_grants_and_keys_are_shared() {
    let redis = RedisServer::start("").await;
    let (world, other) = pair(&redis, CLIENT).await;
    let token = world.token(json!({}));
    other.get("/", &token).await.ok();
    let exchanged = world.gateway.exchanged("billing", &token).await;
    assert!(other.is_active(&exchanged).await);
    assert_eq!(
        other.get("/_auth/grants", &token).await.json()["grants"][0]["id"],
        claims_of(&exchanged)["jti"]
    );

    assert_eq!(world.gateway.revoke_user("acme", "alice").await.ok().json()["deleted"], 1);
    other.comes_to(&token, "token_revoked").await;
    assert!(!other.is_active(&exchanged).await);
    world.site.serve().await.get("/", &token).await.refused("token_revoked");
    assert!(!world.site.path("keys").exists() && !world.site.path("data").exists());
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn replicas_that_start_together_agree_on_one_key() {
    let redis = RedisServer::start("").await;
    let site = Site::new(&shared_store(&redis));
    let replicas = futures_util::future::join_all((0..4).map(|_| site.serve())).await;
    let first = published(&replicas[0]).await;
    assert_eq!(first.matches("kid").count(), 1);
    for replica in &replicas {
        assert_eq!(published(replica).await, first);
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn while_redis_is_away_traffic_is_served_for_a_time_and_revoking_is_not() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&format!(
        "{}max_staleness = \"8s\"\n[upstreams.orders]\nurl = \"{}\"",
        shared_store(&redis),
        echo_server().await
    ))
    .await;
    let (gateway, token) = (&world.gateway, world.token(json!({})));
    let mut socket = Socket::with_token(gateway, "/", &token).await;

    // A paused server takes connections and never answers.
    signal(redis.id(), "STOP");
    gateway.get("/_auth/me", &world.token(json!({ "sub": "new" }))).await.ok();
    assert!(socket.echoes().await);
    log_out(gateway, &token).await.refused("store_unavailable");
    eventually("staleness", async || {
        gateway.get("/_auth/me", &token).await.code() == "store_unavailable"
    })
    .await;
    gateway.admin("GET", "/readyz").reply().await.refused("store_unavailable");
    assert!(socket.is_closed_by_the_gateway().await);
    assert!(gateway.metric("claimgate_revocation_lag_seconds").await >= 8.0);

    redis.restart().await;
    eventually("readiness", async || gateway.admin("GET", "/readyz").reply().await.status == 200)
        .await;
    gateway.get("/_auth/me", &token).await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn replicas_write_back_what_an_empty_or_older_redis_has_lost() {
    let mut redis = RedisServer::start("").await;
    let world = World::start(&shared_store(&redis)).await;
    let (keys, mut revoked) = (published(&world.gateway).await, Vec::new());
    for loss in ["flushed", "restarted empty", "hash deleted", "restarted older"] {
        if loss == "restarted older" {
            redis.ask::<()>(&["SAVE"]);
        }
        revoked.push(world.token(json!({})));
        eventually("a logout", async || {
            [200, 401].contains(&log_out(&world.gateway, revoked.last().unwrap()).await.status)
        })
        .await;
        match loss {
            "flushed" => redis.ask::<()>(&["FLUSHALL"]),
            "hash deleted" => redis.ask::<()>(&["DEL", "claimgate:revocations"]),
            _ => redis.restart().await,
        }
        let has_keys = || redis.ask::<bool>(&["EXISTS", "claimgate:record:signing_keys:keyring"]);
        eventually(loss, async || {
            redis.ask::<usize>(&["HLEN", "claimgate:revocations"]) == 2 * revoked.len() + 1
                && has_keys()
        })
        .await;

        let newcomer = world.site.serve().await;
        assert_eq!(published(&newcomer).await, keys, "{loss}");
        for token in &revoked {
            newcomer.get("/", token).await.refused("token_revoked");
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_replica_behind_a_trimmed_stream_catches_up() {
    let redis = RedisServer::start("").await;
    let (world, behind) = pair(&redis, "").await;
    let tokens: Vec<_> = (0..5).map(|_| world.token(json!({}))).collect();
    behind.get("/", &tokens[0]).await.ok();
    behind.signal("STOP");
    for token in &tokens {
        log_out(&world.gateway, token).await.ok();
    }
    redis.ask::<()>(&["XTRIM", "claimgate:log", "MAXLEN", "1"]);
    behind.signal("CONT");
    for token in &tokens {
        behind.comes_to(token, "token_revoked").await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn data_of_a_newer_format_is_refused_untouched() {
    let redis = RedisServer::start("").await;
    redis.ask::<()>(&["HSET", "claimgate:revocations", "format", "2"]);
    let site = Site::new(&shared_store(&redis));
    for command in [&["serve"][..], &["keys", "rotate"]] {
        assert_contains(&site.run(command).await.exited(1).err, &["format 2", "upgrade Claimgate"]);
    }
    assert_eq!(
        (redis.ask::<usize>(&["DBSIZE"]), redis.ask::<usize>(&["HLEN", "claimgate:revocations"])),
        (1, 1)
    );
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn records_are_sealed_and_the_secret_can_be_rotated() {
    const NEW: &str = "another-store-secret-made-for-tests";
    let redis = RedisServer::start("").await;
    let site = Site::new(&shared_store(&redis));
    let keys = published(&site.serve().await).await;
    let sealed: Vec<u8> = redis.ask(&["HGET", "claimgate:record:signing_keys:keyring", "sealed"]);
    assert!(!String::from_utf8_lossy(&sealed).contains("private_key"));

    let with_secrets = |secrets: String| {
        site.configure(&shared_store(&redis).replace(&format!("\"{STORE_SECRET}\""), &secrets))
    };
    with_secrets(format!("\"{NEW}\""));
    assert_contains(&site.run(&["serve"]).await.exited(1).err, &["sealed with another secret"]);
    for secrets in [format!("[\"{NEW}\", \"{STORE_SECRET}\"]"), format!("\"{NEW}\"")] {
        with_secrets(secrets);
        assert_eq!(published(&site.serve().await).await, keys);
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn tls_and_a_password_are_used_and_never_shown() {
    let (stage, pki) = (Stage::new().await, Pki::new());
    for (name, text) in [
        ("ca.pem", &pki.authority),
        ("other.pem", &Pki::new().authority),
        ("cert.pem", &pki.certificate),
        ("key.pem", &pki.key),
    ] {
        stage.site.write(name, text);
    }
    let (certificate, key) = (stage.site.path("cert.pem"), stage.site.path("key.pem"));
    let redis = RedisServer::start(&format!("port 0\ntls-port $port\ntls-auth-clients no\ntls-cert-file {certificate:?}\ntls-key-file {key:?}\nrequirepass \"p@ss/w%rd\"")).await;
    let settings = |ca, password| {
        format!(
            "{}ca_file = \"{ca}\"\npassword = \"{password}\"",
            shared_store(&redis).replace("redis://", "rediss://")
        )
    };

    for (ca, password, cause) in
        [("other.pem", "p@ss/w%rd", "certificate"), ("ca.pem", "p@ss/wrong", "WRONGPASS")]
    {
        stage.configure(&settings(ca, password));
        let error = stage.site.run(&["serve"]).await.exited(1).err;
        assert!(
            error.contains(cause) && !error.contains("ss/w") && !error.contains("p%40"),
            "{error}"
        );
    }
    let world = stage.start(&settings("ca.pem", "p@ss/w%rd")).await;
    log_out(&world.gateway, &world.token(json!({}))).await.ok();
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn sentinel_leads_to_the_new_master_after_a_failover() {
    let mut master = RedisServer::start("repl-diskless-sync-delay 0").await;
    let replica = RedisServer::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
    eventually("replication", async || {
        replica.ask::<String>(&["INFO", "replication"]).contains("master_link_status:up")
    })
    .await;
    let sentinel = RedisServer::start(&format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000", master.port)).await;
    eventually("the sentinel's view", async || {
        sentinel.ask::<String>(&["INFO"]).contains("slaves=1")
    })
    .await;

    let store = shared_store(&master).replace(&master.url(), "redis://main");
    let world = World::start(&format!(
        "{store}sentinels = [\"redis://127.0.0.1:{}\", \"{}\"]",
        free_port(),
        sentinel.url()
    ))
    .await;
    let (other, before, after) =
        (world.site.serve().await, world.token(json!({})), world.token(json!({})));
    log_out(&world.gateway, &before).await.ok();
    master.kill();

    eventually("a logout", async || {
        other.get("/", &world.token(json!({ "sub": "bob" }))).await.ok();
        [200, 401].contains(&log_out(&world.gateway, &after).await.status)
    })
    .await;
    other.comes_to(&after, "token_revoked").await;
    other.comes_to(&before, "token_revoked").await;
    eventually("both in the new master", async || {
        replica.ask::<usize>(&["HLEN", "claimgate:revocations"]) == 2 * 2 + 1
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn the_stores_password_goes_to_a_sentinel_that_wants_one() {
    let master = RedisServer::start("requirepass hush").await;
    let monitor =
        format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main hush", master.port);
    for own in ["", "requirepass hush"] {
        let sentinel = RedisServer::start(&format!("{own}\n{monitor}")).await;
        let store = shared_store(&master).replace(&master.url(), "redis://main");
        let world = World::start(&format!(
            "{store}password = \"hush\"\nsentinels = \"{}\"",
            sentinel.url()
        ))
        .await;
        log_out(&world.gateway, &world.token(json!({}))).await.ok();
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn check_warns_of_settings_that_lose_data() {
    let mut redis = RedisServer::start("maxmemory-policy allkeys-lru").await;
    let site = Site::new(&shared_store(&redis));
    assert_contains(
        &site.run(&["check"]).await.exited(0).out,
        &["set `appendonly yes`", "set `appendfsync always`", "set `maxmemory-policy noeviction`"],
    );
    redis.ask::<()>(&[
        "CONFIG",
        "SET",
        "appendonly",
        "yes",
        "appendfsync",
        "always",
        "maxmemory-policy",
        "noeviction",
    ]);
    assert_eq!(site.run(&["check", "--json"]).await.exited(0).json()["warnings"], json!([]));
    assert_eq!(redis.ask::<usize>(&["DBSIZE"]), 0);
    redis.kill();
    assert_contains(&site.run(&["check"]).await.exited(1).out, &["Redis at 127.0.0.1"]);
    site.run(&["check", "--offline"]).await.exited(0);
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_move_from_sqlite_keeps_the_revocations() {
    let (redis, mut world) = (RedisServer::start("").await, World::start("").await);
    let token = world.token(json!({}));
    log_out(&world.gateway, &token).await.ok();
    world.gateway.kill().await;
    let settings = std::fs::read_to_string(world.site.path("claimgate.toml")).unwrap();
    let store = format!("[store]\nurl = \"{}\"\nsecret = \"{STORE_SECRET}\"", redis.url());
    world.site.write("claimgate.toml", format!("{settings}\n{store}"));
    world.gateway = world.site.serve().await;
    world.refuses(&token, "token_revoked").await;

    std::fs::remove_dir_all(world.site.path("data")).unwrap();
    world.restart().await;
    world.refuses(&token, "token_revoked").await;
    world.allows(&world.token(json!({}))).await;
}
