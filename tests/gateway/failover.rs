//! Revoking under load while the store changes its master, in a Redis Cluster and with Sentinel.

use std::cell::{Cell, RefCell};

use crate::support::*;

const REVOCATIONS: &str = "{claimgate}:revocations";
const MOST_USERS: usize = 20_000;

/// Two replicas revoke users, one after another, from before `trouble` until after it. A third that starts
/// afterwards, and so knows only the store, must refuse each user whose revocation was acknowledged.
async fn loses_nothing_through(world: &World, trouble: impl Future<Output = String>) {
    let other = world.site.serve().await;
    let issued_at = now();
    let (acknowledged, is_over) = (RefCell::new(Vec::new()), Cell::new(false));
    let revoke = async |gateway: &Gateway, name: &str| {
        for number in (0..MOST_USERS).take_while(|_| !is_over.get()) {
            let user = format!("{name}{number}");
            match gateway.revoke_user("acme", &user).await.status {
                200 => acknowledged.borrow_mut().push(user),
                status => assert_eq!(status, 503),
            }
            gateway.get("/", &world.token(json!({ "sub": "bystander" }))).await.ok();
        }
    };
    let twenty_more = async || {
        let before = acknowledged.borrow().len();
        eventually("twenty more revocations", async || acknowledged.borrow().len() >= before + 20)
            .await;
    };
    let script = async {
        twenty_more().await;
        let settings = trouble.await;
        twenty_more().await;
        is_over.set(true);
        settings
    };
    let ((), (), settings) = tokio::join!(revoke(&world.gateway, "a"), revoke(&other, "b"), script);

    world.configure(&settings);
    let newcomer = world.site.serve().await;
    for user in acknowledged.into_inner() {
        let token = world.token(json!({ "sub": user, "iat": issued_at }));
        for gateway in [&newcomer, &world.gateway, &other] {
            gateway.comes_to(&token, "token_revoked").await;
        }
    }
}

fn in_cluster(node: &RedisServer) -> String {
    shared_store(node) + "cluster = true\n"
}

/// The master acknowledges writes that its replica never gets, and then dies.
async fn die_ahead_of(master: &RedisServer, replica: &RedisServer, key: &str) {
    replica.ask::<()>(&["CONFIG", "SET", "masteruser", "nobody", "masterauth", "wrong"]);
    master.ask::<()>(&["CLIENT", "KILL", "TYPE", "replica"]);
    let stored = || master.ask::<usize>(&["HLEN", key]);
    let before = stored();
    eventually("writes that only the master has", async || stored() > before + 10).await;
    signal(master.id(), "KILL");
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn no_acknowledged_revocation_is_lost_in_a_clusters_failover() {
    let nodes = start_cluster(3, 3).await;
    let master = &nodes[holder_of(&nodes, REVOCATIONS)];
    let follows = |node: &&RedisServer| {
        node.ask::<String>(&["INFO", "replication"])
            .contains(&format!("master_port:{}", master.port))
    };
    let replica = nodes.iter().find(follows).unwrap();
    // The node in the settings is the one that dies.
    let world = World::start(&in_cluster(master)).await;
    loses_nothing_through(&world, async {
        die_ahead_of(master, replica, REVOCATIONS).await;
        in_cluster(replica)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn no_acknowledged_revocation_is_lost_while_the_slot_moves() {
    let nodes = start_cluster(3, 0).await;
    let holder = holder_of(&nodes, REVOCATIONS);
    let (from, to) = (&nodes[holder], &nodes[(holder + 1) % 3]);
    let [from_id, to_id] = [from, to].map(|node| node.ask::<String>(&["CLUSTER", "MYID"]));
    let slot = from.ask::<u16>(&["CLUSTER", "KEYSLOT", REVOCATIONS]).to_string();
    let world = World::start(&in_cluster(from)).await;
    loses_nothing_through(&world, async {
        to.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
        from.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
        while let Some(key) =
            from.ask::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "1"]).pop()
        {
            from.ask::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), &key, "0", "5000"]);
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        for node in [to, from] {
            node.ask::<()>(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]);
        }
        in_cluster(from)
    })
    .await;
    assert!(to.ask::<usize>(&["HLEN", REVOCATIONS]) > 40);
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn no_acknowledged_revocation_is_lost_in_a_sentinels_failover() {
    let master = RedisServer::start("repl-diskless-sync-delay 0").await;
    let replica = RedisServer::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
    eventually("replication", async || {
        replica.ask::<String>(&["INFO", "replication"]).contains("master_link_status:up")
    })
    .await;
    let sentinel = RedisServer::start(&format!("sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 3000", master.port)).await;
    eventually("the sentinel's view", async || {
        sentinel.ask::<String>(&["INFO"]).contains("slaves=1")
    })
    .await;
    let store = shared_store(&master).replace(&master.url(), "redis://main");
    let settings = format!("{store}sentinels = \"{}\"", sentinel.url());
    let world = World::start(&settings).await;
    loses_nothing_through(&world, async {
        die_ahead_of(&master, &replica, "claimgate:revocations").await;
        settings.clone()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn settings_that_do_not_fit_the_server_stop_the_start_and_say_why() {
    let (nodes, single, stage) =
        (start_cluster(3, 0).await, RedisServer::start("").await, Stage::new().await);
    nodes[holder_of(&nodes, "copied:revocations")].ask::<()>(&[
        "HSET",
        "copied:revocations",
        "format",
        "1",
    ]);
    for (settings, status, advice) in [
        (shared_store(&nodes[0]), 1, "set `store.cluster = true`"),
        (in_cluster(&single), 1, "cluster support disabled"),
        (
            in_cluster(&nodes[0]) + "prefix = \"copied\"",
            1,
            "rename each `copied:*` to `{copied}:*`",
        ),
        (in_cluster(&single) + "sentinels = \"redis://127.0.0.1:1\"", 2, "remove one of the two"),
        (in_cluster(&single).replace(&single.url(), "redis://127.0.0.1:1/2"), 2, "only one"),
    ] {
        stage.configure(&settings);
        assert_contains(&stage.site.run(&["serve"]).await.exited(status).err, &[advice]);
    }
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_master_that_is_cut_off_from_its_cluster_is_not_current() {
    let mut nodes = start_cluster(3, 0).await;
    let master = nodes.remove(holder_of(&nodes, REVOCATIONS));
    master.ask::<()>(&["CONFIG", "SET", "cluster-allow-reads-when-down", "yes"]);
    let world = World::start(&(in_cluster(&master) + "max_staleness = 3")).await;
    world.comes_to(&world.token(json!({})), "").await;
    drop(nodes);
    world.comes_to(&world.token(json!({})), "store_unavailable").await;
}
