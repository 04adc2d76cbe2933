//! WebSockets. No other upgrade is passed on: h2c, for one, would carry requests past the gate.

use std::sync::Arc;

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Method, Version};
use hyper::body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::upload::Upload;
use crate::base::headers::list_items;
use crate::server::connections::{AbortableTask, RequestSlot};

/// Each idle socket holds two of these.
const BUFFER_BYTES: usize = 4096;

/// The client's side of the socket, if the request is a WebSocket handshake.
pub fn requested(head: &mut Parts, upload: &Upload) -> Option<OnUpgrade> {
    let is_handshake = is_websocket(&head.headers)
        && (&head.method, head.version) == (&Method::GET, Version::HTTP_11)
        && list_items(&head.headers, CONNECTION).any(|item| item.eq_ignore_ascii_case(b"upgrade"))
        && upload.is_end_stream();
    if is_handshake { head.extensions.remove() } else { None }
}

pub fn is_websocket(headers: &HeaderMap) -> bool {
    headers
        .get(UPGRADE)
        .is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

pub fn open(client: OnUpgrade, backend: OnUpgrade, slot: &Arc<RequestSlot>) {
    let task = AbortableTask::default();
    slot.set_task(task.clone());
    slot.become_stream();
    let held = slot.clone();
    task.run(async move {
        let _held = held;
        let Ok((client, backend)) = tokio::try_join!(client, backend) else { return };
        let (mut from_client, mut to_client) = tokio::io::split(TokioIo::new(client));
        let (mut from_backend, mut to_backend) = tokio::io::split(TokioIo::new(backend));
        let mut from_client = tokio::io::BufReader::with_capacity(BUFFER_BYTES, &mut from_client);
        let mut from_backend = tokio::io::BufReader::with_capacity(BUFFER_BYTES, &mut from_backend);
        // WebSockets have no half-closed state, so either side's end is the end of both.
        tokio::select! {
            _ = tokio::io::copy_buf(&mut from_client, &mut to_backend) => {}
            _ = tokio::io::copy_buf(&mut from_backend, &mut to_client) => {}
        }
    });
}
