//! What every store must do, run against SQLite and a real redis-server.

use std::sync::Arc;

use super::{Access, Expect, Location, Record, RecordKind, RedisSettings, Store, open};
use crate::base::clock::{self, NEVER};
use crate::grant::{Mark, Revocation, Revocations};

#[path = "../../../tests/gateway/support/redis_server.rs"]
#[expect(dead_code, reason = "the integration tests use the rest")]
mod redis_server;

#[tokio::test]
async fn sqlite_keeps_the_contract() {
    let folder = tempfile::tempdir().unwrap();
    contract(&Location::Sqlite(folder.path().join("store.db"))).await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn redis_keeps_the_contract() {
    let server = redis_server::RedisServer::start("").await;
    contract(&redis_at(&server, false)).await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn a_redis_cluster_keeps_the_contract() {
    let nodes = redis_server::start_cluster(3, 0).await;
    let holder = redis_server::holder_of(&nodes, "{test}");
    contract(&redis_at(&nodes[(holder + 1) % 3], true)).await;
}

fn redis_at(server: &redis_server::RedisServer, cluster: bool) -> Location {
    Location::Redis(Box::new(RedisSettings {
        url: server.url().parse().unwrap(),
        sentinels: vec![],
        cluster,
        authorities: None,
        prefix: "test".into(),
    }))
}

async fn contract(location: &Location) {
    let open = async |access| open(location, access).await.unwrap();
    assert_eq!(everything_in(&*open(Access::ReadOnly).await).await, []);
    assert!(super::open(location, Access::Write).await.is_err());
    let (one, other) = (open(Access::Create).await, open(Access::Create).await);
    revocations_spread_and_only_widen(&*one, &*other).await;
    records_are_replaced_only_as_expected(&*one, &*other).await;
    one_of_many_writers_wins(&*one, &*other).await;

    one.sweep(150).await.unwrap();
    let kept = everything_in(&*open(Access::ReadOnly).await).await;
    assert_eq!((kept.len(), kept[0]), (1201, revocation(1, 20, NEVER)));
}

fn revocation(number: u128, issued_until: i64, keep_until: i64) -> Revocation {
    Revocation { mark: Mark(number.to_be_bytes()), issued_until, keep_until }
}

fn sorted(memory: &Revocations) -> Vec<Revocation> {
    let mut all: Vec<_> = memory.all().collect();
    all.sort_by_key(|revocation| revocation.mark.0);
    all
}

async fn everything_in(store: &dyn Store) -> Vec<Revocation> {
    let memory = Arc::default();
    store.catch_up(&memory).await.unwrap();
    sorted(&memory)
}

async fn revocations_spread_and_only_widen(one: &dyn Store, other: &dyn Store) {
    let memory = Arc::default();
    other.catch_up(&memory).await.unwrap();
    one.append(&[revocation(1, 20, 100), revocation(2, NEVER, 100)]).await.unwrap();
    other.catch_up(&memory).await.unwrap();
    assert_eq!(sorted(&memory), [revocation(1, 20, 100), revocation(2, NEVER, 100)]);

    one.append(&[revocation(1, 10, NEVER)]).await.unwrap();
    one.append(&(10..1210).map(|number| revocation(number, 5, 200)).collect::<Vec<_>>())
        .await
        .unwrap();
    other.wait_for_changes().await;
    other.catch_up(&memory).await.unwrap();
    assert_eq!((memory.count(), sorted(&memory)[0]), (1202, revocation(1, 20, NEVER)));
}

fn record(id: &str, owner: &str, version: &str, life: i64) -> Record {
    let expires_at = (clock::now() + life).min(NEVER);
    Record {
        kind: RecordKind::Grant,
        id: id.into(),
        owner: owner.into(),
        version: version.into(),
        expires_at,
        sealed: vec![0, 255, 10],
    }
}

async fn records_are_replaced_only_as_expected(one: &dyn Store, other: &dyn Store) {
    let put = async |record, expect| one.put(record, expect).await.unwrap();
    let first = record("a", "acme:alice", "1", 600);
    assert!(!put(first.clone(), Expect::Version("0")).await);
    assert!(put(first.clone(), Expect::Absent).await);
    assert!(!put(record("a", "acme:alice", "2", 600), Expect::Absent).await);
    assert!(!put(record("a", "acme:alice", "2", 600), Expect::Version("0")).await);
    assert_eq!(other.get(RecordKind::Grant, "a").await.unwrap(), Some(first));
    assert_eq!(other.get(RecordKind::KeySet, "a").await.unwrap(), None);
    assert!(put(record("a", "acme:alice", "2", NEVER), Expect::Version("1")).await);
    assert!(put(record("b", "acme:bob", "1", 600), Expect::Anything).await);

    assert!(put(record("old", "acme:alice", "1", -5), Expect::Anything).await);
    assert_eq!(other.get(RecordKind::Grant, "old").await.unwrap(), None);
    assert!(!put(record("old", "acme:alice", "2", 600), Expect::Version("1")).await);
    let listed = async |owner| other.list(RecordKind::Grant, owner).await.unwrap().len();
    assert_eq!(
        (listed(Some("acme:alice")).await, listed(Some("acme")).await, listed(None).await),
        (1, 0, 2)
    );
    assert_eq!(other.count(RecordKind::Grant, "acme:alice").await.unwrap(), 1);

    assert!(other.delete(RecordKind::Grant, "a").await.unwrap());
    assert!(!other.delete(RecordKind::Grant, "a").await.unwrap());
    assert!(!put(record("a", "acme:alice", "3", 600), Expect::Version("2")).await);
    assert_eq!(
        (listed(None).await, other.count(RecordKind::Grant, "acme:alice").await.unwrap()),
        (1, 0)
    );
}

async fn one_of_many_writers_wins(one: &dyn Store, other: &dyn Store) {
    let attempts = (0..20).map(|n| {
        [one, other][n % 2]
            .put(record("b", "acme:bob", &format!("v{n}"), 600), Expect::Version("1"))
    });
    let outcomes = futures_util::future::try_join_all(attempts).await.unwrap();
    assert_eq!(outcomes.iter().filter(|won| **won).count(), 1);
}
