//! What the tests are built from.

mod browser;
mod client;
mod console;
mod gateway;
mod holder;
mod login_provider;
mod mock;
mod node;
mod program;
mod provider;
mod redis_server;
mod signer;
mod sockets;
mod transmitter;
mod world;

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
pub use serde_json::{Value, json};

pub use self::browser::*;
pub use self::client::*;
pub use self::console::*;
pub use self::gateway::*;
pub use self::holder::*;
pub use self::login_provider::*;
pub use self::mock::*;
pub use self::node::*;
pub use self::program::*;
pub use self::provider::*;
pub use self::redis_server::*;
pub use self::signer::*;
pub use self::sockets::*;
pub use self::transmitter::*;
pub use self::world::*;

/// How long a test waits for what should happen soon. It bounds the test and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let asked_at = std::panic::Location::caller();
    async move {
        let started = Instant::now();
        while !holds().await {
            assert!(started.elapsed() < PATIENCE, "never happened: {what} ({asked_at})");
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    }
}

/// Waits until a token issued now is later than all that was revoked so far.
pub async fn next_second() {
    let second = now();
    eventually("the next second", async || now() > second).await;
}

pub fn b64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn unb64(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text).unwrap()
}

pub fn header_of(token: &str) -> Value {
    serde_json::from_slice(&unb64(token.split('.').next().unwrap())).unwrap()
}

pub fn claims_of(token: &str) -> Value {
    serde_json::from_slice(&unb64(token.split('.').nth(1).unwrap())).unwrap()
}

/// `base` with the members of `changes`; a `null` removes one.
pub fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    for (name, value) in changes.as_object().unwrap() {
        match value {
            Value::Null => members.remove(name),
            _ => members.insert(name.clone(), value.clone()),
        };
    }
    base
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[track_caller]
pub fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| {
        rest.split_once(part)
            .unwrap_or_else(|| panic!("{part:?} is not in its place in:\n{text}"))
            .1
    });
}

/// A file of the repository.
pub fn repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Such as `TERM`.
pub fn signal(process: u32, name: &str) {
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -{name} {process}")])
            .status()
            .unwrap()
            .success()
    );
}
