//! A backend's refusal of an upload. At its status, curl stops sending in a way that makes HTTP/2
//! reset the stream, so whatever of the answer comes later than its head is lost.

use axum::body::Body;
use axum::response::Response;
use bytes::BytesMut;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Body as _, Frame};
use tokio::time::{Instant, timeout_at};

use crate::base::limits;

pub fn stops_upload(status: StatusCode) -> bool {
    status.as_u16() >= 300
}

/// Waits for the body, within the limits, so that it goes out together with the head.
pub async fn with_body_at_hand(response: Response) -> Response {
    let (head, mut body) = response.into_parts();
    if body.is_end_stream() {
        return Response::from_parts(head, body);
    }
    let deadline = Instant::now() + limits::EARLY_ANSWER_TIME;
    let mut held = BytesMut::new();
    let mut trailers_or_error = None;
    while held.len() < limits::EARLY_ANSWER_BYTES && trailers_or_error.is_none() {
        let Ok(next) = timeout_at(deadline, body.frame()).await else { break };
        let Some(frame) = next else {
            return Response::from_parts(head, Body::from(held.freeze()));
        };
        match frame.map(Frame::into_data) {
            Ok(Ok(data)) => held.extend_from_slice(&data),
            Ok(Err(trailers)) => trailers_or_error = Some(Ok(trailers)),
            Err(error) => trailers_or_error = Some(Err(error)),
        }
    }
    let start = stream::iter([Ok(Frame::data(held.freeze()))].into_iter().chain(trailers_or_error));
    Response::from_parts(head, Body::new(StreamBody::new(start.chain(BodyStream::new(body)))))
}
