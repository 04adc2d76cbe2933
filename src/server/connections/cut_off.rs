//! Cuts off WebSockets, streams and transfers whose caller is revoked, or that a new request with
//! their credential could no longer open.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::tracker::ConnectionTracker;
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::gate::{Gate, OpenRequest, Phase};
use crate::refusal::Refusal;

/// A burst of revocations costs one look at the open requests in this time, not one each.
const REVOCATION_PAUSE: Duration = Duration::from_millis(10);
const LOOK_FOR_CHANGES_EVERY: Duration = Duration::from_millis(250);

/// An open request that is to be decided again.
struct DueRequest {
    admitted: Arc<OpenRequest>,
    phase: Phase,
    key: usize,
}

/// Never returns. `gate` gives the one that is in force.
pub async fn when_revoked(tracker: Arc<ConnectionTracker>, gate: impl Fn() -> Arc<Gate>) {
    let mut revocations = gate().registry.revocations.subscribe();
    while revocations.changed().await.is_ok() {
        cut_revoked(&tracker, &gate(), clock::now());
        tokio::time::sleep(REVOCATION_PAUSE).await;
    }
}

/// Follows the settings, keys, introspection, refreshes and the time. Never returns.
pub async fn when_no_longer_allowed(tracker: Arc<ConnectionTracker>, gate: impl Fn() -> Arc<Gate>) {
    let introspections = Arc::new(Semaphore::new(limits::INTROSPECTIONS_FOR_STREAMS));
    loop {
        tokio::time::sleep(LOOK_FOR_CHANGES_EVERY).await;
        let (gate, now) = (gate(), clock::now());
        // A revocation could no longer reach what is open.
        if !gate.registry.revocations.are_current(now) {
            cut_revoked(&tracker, &gate, now);
        }
        for due in take_due(&tracker, &gate, now) {
            tokio::spawn(decide_again(due, tracker.clone(), gate.clone(), introspections.clone()));
        }
    }
}

fn cut_revoked(tracker: &ConnectionTracker, gate: &Gate, now: UnixTime) {
    for (_, request) in &mut tracker.table().requests {
        let Some(caller) = request.admitted.as_ref().and_then(|admitted| admitted.caller()) else {
            continue;
        };
        let Err(refusal) = gate.check_not_revoked(&caller, now) else { continue };
        match &request.waiting {
            Some(waiting) if request.only_waits_for_backend() => {
                request.refusal = Some(Box::new(refusal));
                waiting.wake_by_ref();
            }
            _ => request.task.cut(),
        }
    }
}

/// Unless it is a stream, one that only waits for its backend is left to get its answer, so that a
/// reload loses no request.
fn take_due(tracker: &ConnectionTracker, gate: &Gate, now: UnixTime) -> Vec<DueRequest> {
    let mut due = Vec::new();
    for (key, request) in &mut tracker.table().requests {
        let Some(admitted) = &request.admitted else { continue };
        admitted.release_request_buffer();
        let phase = if request.is_stream { Phase::Stream } else { Phase::Transfer };
        if (request.is_stream || !request.only_waits_for_backend())
            && !request.is_being_decided
            && admitted.is_due(gate, phase, now)
        {
            request.is_being_decided = true;
            due.push(DueRequest { admitted: admitted.clone(), phase, key });
        }
    }
    due
}

async fn decide_again(
    due: DueRequest,
    tracker: Arc<ConnectionTracker>,
    gate: Arc<Gate>,
    introspections: Arc<Semaphore>,
) {
    // New requests need the provider too, and must not be crowded out after a reload.
    let _permit =
        if due.admitted.has_opaque_token() { introspections.acquire().await.ok() } else { None };
    let outcome = due.admitted.decide_again(&gate, due.phase).await;
    let Some(refusal) = apply(&tracker, &due, outcome, clock::now()) else { return };
    let caller = due.admitted.caller();
    let profile = caller.as_ref().map(|caller| caller.identity.profile());
    tracing::info!(
        tenant = profile.map(|profile| profile.tenant.name.as_str()),
        subject = profile.map(|profile| profile.subject.as_str()),
        code = refusal.code.name(),
        detail = &*refusal.detail,
        "cut an open request"
    );
}

/// Gives the refusal if the request was cut off for it.
fn apply(
    tracker: &ConnectionTracker,
    due: &DueRequest,
    outcome: Result<(), Refusal>,
    now: UnixTime,
) -> Option<Refusal> {
    let mut table = tracker.table();
    let request = table.requests.get_mut(due.key)?;
    // The request may be over, and its key another's.
    if !Arc::ptr_eq(request.admitted.as_ref()?, &due.admitted) {
        return None;
    }
    request.is_being_decided = false;
    let Err(refusal) = outcome else {
        request.undecided_since = None;
        return None;
    };
    let undecided_for = now - *request.undecided_since.get_or_insert(now);
    if refusal.is_server_error() && undecided_for < limits::RECHECK_GRACE_SECONDS {
        return None;
    }
    request.admitted = None;
    request.task.cut();
    Some(refusal)
}
