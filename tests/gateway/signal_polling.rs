//! Shared Signals by poll (RFC 8936).

use std::sync::{Arc, Mutex};

use serde_json::Map;

use crate::support::*;

type ById = Map<String, Value>;

/// The events that wait at `/poll`, until they are acknowledged or refused.
#[derive(Clone, Default)]
struct Queue(Arc<Mutex<(ById, ById)>>);

impl Queue {
    fn add_to(provider: &Provider) -> Self {
        let queue = Self::default();
        let shared = queue.clone();
        provider.server.on("/poll", move |seen| {
            let asked: Value = serde_json::from_slice(&seen.body).unwrap();
            let (waiting, errors) = &mut *shared.0.lock().unwrap();
            errors.extend(asked["setErrs"].as_object().cloned().unwrap_or_default());
            waiting.retain(|id, _| {
                !errors.contains_key(id)
                    && !asked["ack"].as_array().is_some_and(|ids| ids.contains(&json!(id)))
            });
            axum::Json(json!({ "sets": waiting }))
        });
        queue
    }

    fn add(&self, id: &str, token: String) {
        self.0.lock().unwrap().0.insert(id.into(), token.into());
    }

    async fn empties(&self) {
        eventually("an empty queue", async || self.0.lock().unwrap().0.is_empty()).await;
    }
}

const POLL: &str = "poll = { url = \"$issuer/poll\", token = \"hush\", interval = 1 }";

async fn polls(gateway: &Gateway) -> f64 {
    gateway.metric("claimgate_signal_polls_total{result=\"ok\"}").await
}

#[tokio::test]
async fn events_are_acknowledged_once_stored_and_bad_ones_are_reported() {
    let stage = Stage::new().await;
    let (transmitter, queue) =
        (Transmitter::add_to(&stage.provider), Queue::add_to(&stage.provider));
    stage.provider.server.json("/token", json!({ "access_token": "for-polls", "expires_in": 600 }));
    stage.provider.server.status("/signal-keys", 500);
    let client = "poll = { url = \"$issuer/poll\", client_id = \"a\", client_secret = \"b\", token_url = \"$issuer/token\", scopes = \"ssf.read\", interval = 1 }";
    let world = stage.start(&with_signals(client)).await;
    let token = world.token(json!({}));
    queue.add("good", transmitter.disabling("alice", json!({})));
    queue.add("bad", transmitter.disabling("bob", json!({ "aud": "other" })));
    eventually("a second delivery", async || {
        world.gateway.metric("claimgate_signals_total{result=\"failed\"}").await > 2.0
    })
    .await;
    assert_eq!(queue.0.lock().unwrap().0.len(), 2);

    world.provider.server.json("/signal-keys", json!({ "keys": [transmitter.signer.jwk()] }));
    queue.empties().await;
    world.refuses(&token, "token_revoked").await;
    let errors = Value::Object(queue.0.lock().unwrap().1.clone());
    assert_eq!(
        (errors.as_object().unwrap().len(), &errors["bad"]["err"]),
        (1, &json!("invalid_audience"))
    );
    assert_eq!(world.provider.server.calls("/poll")[0].token(), "for-polls");
    assert_eq!(world.provider.server.calls("/token")[0].form()["scope"], "ssf.read");

    world.provider.server.json("/poll", json!({}));
    world.gateway.logged(&["ERROR", "cannot poll for signals", "no `sets`"]).await;
}

async fn one_polls_at_a_time(store: &str) {
    let stage = Stage::new().await;
    let (transmitter, queue) =
        (Transmitter::add_to(&stage.provider), Queue::add_to(&stage.provider));
    let mut world = stage.start(&format!("{store}{}", with_signals(POLL))).await;
    eventually("the first poll", async || polls(&world.gateway).await > 0.0).await;
    let second = world.site.serve().await;
    world.gateway.reload().await;
    let before = polls(&world.gateway).await;
    eventually("more polls", async || polls(&world.gateway).await > before + 2.0).await;
    assert_eq!(polls(&second).await, 0.0);

    let token = world.token(json!({}));
    world.gateway.kill().await;
    queue.add("event", transmitter.disabling("alice", json!({})));
    queue.empties().await;
    second.get("/", &token).await.refused("token_revoked");
}

#[tokio::test]
async fn one_process_polls_and_another_takes_over_after_a_kill() {
    one_polls_at_a_time("").await;
}

#[tokio::test]
#[ignore = "needs redis-server, which tests/run installs"]
async fn one_replica_polls_and_another_takes_over_after_a_kill() {
    let redis = RedisServer::start("").await;
    one_polls_at_a_time(&shared_store(&redis)).await;
}
