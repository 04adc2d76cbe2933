//! Looking a user up, and revoking them.

use crate::support::*;

#[tokio::test]
async fn a_user_is_looked_up_and_revoked_with_a_reason_after_a_confirmation() {
    let world = World::start(CLIENT).await;
    let (alice, bob) =
        (world.token(json!({})), world.token(json!({ "sub": "u2", "email": "Bob@acme.example" })));
    let exchanged = world.gateway.exchanged("billing", &alice).await;
    let page = world.gateway.console("/users?tenant=acme&user=acme:alice").await;
    assert_contains(
        &page,
        &["No revocation under this name", "Grants 1 live", "Exchanged token billing"],
    );

    let revoke = async |tenant, user, more: &[(&str, &str)]| {
        let form = [&[("tenant", tenant), ("user", user)], more].concat();
        let reply = world.gateway.post_to_console("/users/revoke", &form).await;
        (reply.status, text_of(&reply.text))
    };
    let (reason, confirmed) = (("reason", "laptop\nstolen"), ("confirmed", "yes"));
    assert_eq!(revoke("acme", "alice", &[("reason", " "), confirmed]).await.0, 400);
    assert_eq!(revoke("acme", " ", &[reason, confirmed]).await.0, 400);
    assert_contains(
        &revoke("acmee", "alice", &[reason, confirmed]).await.1,
        &["no tenant", "nearest is acme"],
    );
    assert_contains(
        &revoke("acme", "alice", &[reason]).await.1,
        &["Revoke acme:alice?", "refresh token"],
    );
    world.allows(&alice).await;

    let (_, done) = revoke("acme", "alice", &[reason, confirmed]).await;
    assert_contains(
        &done,
        &["Revoked acme:alice. Grants ended: 1.", "issued to this subject until", "Grants 0 live"],
    );
    world.refuses(&alice, "token_revoked").await;
    assert!(!world.gateway.is_active(&exchanged).await);
    let line = world.gateway.logged(&["audit", "revoked", "alice"]).await;
    assert_eq!((&line["who"], &line["why"]), (&json!("console (127.0.0.1)"), &json!(reason.1)));

    world.allows(&bob).await;
    assert_contains(
        &revoke("acme", "bob@acme.example", &[reason]).await.1,
        &["carry this as their email"],
    );
    assert_contains(&revoke("acme", "acme:acme:x", &[reason]).await.1, &["would not revoke"]);
    let (_, done) =
        revoke("acme", "acme:bob@acme.example", &[reason, confirmed, ("as_email", "on")]).await;
    assert!(done.contains("as a subject and as an email") && !done.contains("Grants ended"));
    world.refuses(&bob, "token_revoked").await;
}
