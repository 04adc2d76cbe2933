//! Which tokens are verified again, and which are kept.

use std::collections::HashSet;

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn the_cache_is_bounded_and_bad_signatures_push_nothing_out_of_it() {
    let world = World::start("cache.size = \"200KB\"").await;
    let (good, forger) = (world.token(json!({})), Signer::new("ES256", "first"));
    world.allows(&good).await;
    for _ in 0..500 {
        world.refuses(&forger.sign(&world.provider.claims(json!({}))), "signature_invalid").await;
    }
    world.allows(&good).await;
    assert_eq!(world.gateway.metric("claimgate_token_cache_total{result=\"hit\"}").await, 1.0);
    for _ in 0..500 {
        world.allows(&world.token(json!({}))).await;
    }
    assert!((1.0..100.0).contains(&world.gateway.metric("claimgate_cached_tokens").await));
}

#[tokio::test]
async fn a_token_stays_cached_only_if_it_comes_again() {
    const NEW_TOKENS_KEPT: usize = 256;
    const FLOOD: usize = NEW_TOKENS_KEPT + 64;
    let world = World::start("").await;
    let count = async |series| world.gateway.metric(series).await as usize;
    let misses = || count("claimgate_token_cache_total{result=\"miss\"}");
    let flood = async || {
        for _ in 0..FLOOD / 32 {
            let tokens = [(); 32].map(|()| world.token(json!({})));
            join_all(tokens.iter().map(|token| world.allows(token))).await;
        }
    };
    let [soon_again, late_again] = [(); 2].map(|()| world.token(json!({})));
    for token in [&soon_again, &soon_again, &late_again] {
        world.allows(token).await;
    }
    flood().await;
    // Now and then a new token is mistaken for one that was seen, and stays too.
    let kept = count("claimgate_cached_tokens").await;
    assert!((NEW_TOKENS_KEPT..NEW_TOKENS_KEPT + 8).contains(&kept), "{kept}");
    world.allows(&late_again).await;
    flood().await;
    let before = misses().await;
    world.allows(&soon_again).await;
    world.allows(&late_again).await;
    assert_eq!((before, misses().await), (2 * FLOOD + 3, before));
}

#[tokio::test]
async fn requests_that_come_together_share_one_verification_and_one_internal_token() {
    let world = World::start("workers = 1").await;
    world.allows(&world.token(json!({}))).await;
    let token = world.token(json!({}));
    // Stopped, the gateway finds all of them waiting at once.
    let mut clients = join_all([(); 16].map(|()| connect(&world.gateway.url))).await;
    for client in &mut clients {
        client.write_all(b"GET /_auth/me HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
        read_until(client, "}").await;
    }
    world.gateway.signal("STOP");
    let request =
        format!("GET /orders/1 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n");
    for client in &mut clients {
        client.write_all(request.as_bytes()).await.unwrap();
    }
    world.gateway.signal("CONT");
    for client in &mut clients {
        read_until(client, "from the backend").await;
    }
    let internal_tokens: HashSet<_> =
        world.backend.calls("/orders/1").iter().map(Seen::token).collect();
    assert_eq!(internal_tokens.len(), 1);
    assert_eq!(world.gateway.metric("claimgate_token_cache_total{result=\"miss\"}").await, 2.0);
}
