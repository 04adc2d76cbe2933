//! Making answers in the form that a caller reads: pages, redirects to a login, gRPC statuses, CORS.
//! The problem document itself is in `refusal`, since backends make it too.

pub mod browser;
pub mod challenge;
pub mod cors;
pub mod grpc;
pub mod pages;
