//! Drives the built binary over HTTP, on loopback and free ports.
#![expect(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail by panicking too")]

mod support;

mod bounds;
mod bypasses;
mod cache;
mod claims;
mod commands;
mod cookies;
mod decisions;
mod docs;
mod faults;
mod files;
mod forward_auth;
mod graph;
mod internal_tokens;
mod issuers;
mod key_sets;
mod limits;
mod login;
mod model;
mod oauth;
mod opaque_tokens;
mod operation;
mod paths;
mod presets;
mod protocols;
mod proxy;
mod readings;
mod real_provider;
mod rechecks;
mod refresh;
mod replicas;
mod revocation;
mod settings;
mod signing_keys;
mod soak;
mod store_faults;
mod stored_formats;
mod streams;
mod upgrade;
mod upstreams;
mod verification;
