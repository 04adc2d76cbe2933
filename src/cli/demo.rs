//! `claimgate demo`.

use super::serve::stop_signal;
use super::{Failure, Outcome, Result};
use crate::demo::{self, Demo};

/// The arguments of `claimgate demo`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Exit after the walk, with status 1 if an answer was wrong
    #[arg(long)]
    once: bool,
    /// The gateway's port on 127.0.0.1 [default: a free one]
    #[arg(long)]
    port: Option<u16>,
}

pub async fn run(arguments: Arguments) -> Result {
    let stopped = stop_signal()?;
    let demo = Demo::start(arguments.port.unwrap_or(0)).await.map_err(Failure::runtime)?;
    let all_right = demo::walk(&demo).await.map_err(Failure::runtime)?;
    if all_right && !arguments.once {
        demo::print_suggestions(&demo);
        tokio::select! {
            () = stopped => {}
            sent = demo.send_traffic() => sent.map_err(Failure::runtime)?,
        }
    }
    Ok(Outcome::of(all_right))
}
