//! A service behind the gateway. It believes nothing but the internal token.
//!
//! ```sh
//! cargo run --example backend --no-default-features --features backend -- \
//!   127.0.0.1:3000 http://127.0.0.1:8080 api
//! ```

use std::error::Error;

use axum::Router;
use axum::routing::get;
use claimgate::backend::{Identity, Verifier};
use tokio::net::TcpListener;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, public_url, audience] = &arguments[..] else {
        return Err(
            "give the address to listen on, the gateway's public_url, and the upstream's name"
                .into(),
        );
    };
    let app = Router::new()
        .route("/orders", get(orders))
        .route("/hello", get(hello))
        .with_state(Verifier::new(public_url, audience)?);
    let listener = TcpListener::bind(listen).await?;
    println!("listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

/// Without a valid internal token, the extractor answers 401.
async fn orders(caller: Identity) -> String {
    format!("the orders of {} at {}\n", caller.user_id, caller.tenant)
}

/// For a route that allows anyone.
async fn hello(caller: Option<Identity>) -> String {
    format!("hello, {}\n", caller.map_or("stranger".into(), |caller| caller.subject))
}
