//! Ends streams and transfers that a new request with their credential could no longer open.
//! Revocations are the watch's job, since they need no waiting.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::watch::{Due, Watch};
use crate::clock;
use crate::gate::Gate;
use crate::limits;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Never returns. `gate` gives the settings that are in force.
pub async fn follow_changes(watch: Arc<Watch>, gate: impl Fn() -> Arc<Gate>) {
    let introspections = Arc::new(Semaphore::new(limits::INTROSPECTIONS_FOR_STREAMS));
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let gate = gate();
        for due in watch.take_due(&gate, clock::now()) {
            tokio::spawn(decide_again(due, watch.clone(), gate.clone(), introspections.clone()));
        }
    }
}

async fn decide_again(
    due: Due,
    watch: Arc<Watch>,
    gate: Arc<Gate>,
    introspections: Arc<Semaphore>,
) {
    // New requests need the provider too, and must not be crowded out after a reload.
    let _turn =
        if due.request.has_opaque_token() { introspections.acquire().await.ok() } else { None };
    let outcome = due.request.decide_again(&gate, due.phase).await;
    if let Some(refusal) = watch.settle(&due, outcome, clock::now()) {
        let caller = due.request.caller();
        let profile = caller.as_ref().map(|caller| caller.identity.profile());
        tracing::info!(
            tenant = profile.map(|profile| profile.tenant.name.as_str()),
            subject = profile.map(|profile| profile.subject.as_str()),
            code = refusal.code.name(),
            detail = &*refusal.detail,
            "cut an open request"
        );
    }
}
