//! `claimgate keys list` and `claimgate keys rotate`.

use std::cmp::Ordering;
use std::path::Path;

use serde_json::json;

use super::{Failure, Outcome, Result, report};
use crate::base::clock::{self, rfc3339};
use crate::config::Config;
use crate::grant::GrantRegistry;
use crate::grant::store::{Access, Location};
use crate::mint::{Keyring, KeyringStore};

/// The subcommands of `claimgate keys`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// List the keys that sign internal tokens
    List {
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
    /// Publish a new key, which starts to sign after mint.publish_ahead
    Rotate {
        /// For a leak: withdraw every key at once, and sign with a new one
        #[arg(long)]
        now: bool,
        /// Report as JSON
        #[arg(long)]
        json: bool,
    },
}

pub async fn run(settings: &Path, command: &Command) -> Result {
    let (config, now) = (Config::load(settings)?, clock::now());
    let (ring, json) = match *command {
        Command::List { json } => {
            (keyring_store(&config, Access::ReadOnly).await?.read().await?, json)
        }
        Command::Rotate { now: at_once, json } => {
            let keyring_store = keyring_store(&config, Access::Write).await?;
            if at_once && keyring_store.read().await?.keys.is_empty() {
                return Err(Failure::Runtime(format!(
                    "nothing was withdrawn: there are no keys in {}; run this with the settings file that the gateway uses",
                    place_of_keys(&config)
                )));
            }
            let rotate = if at_once { Keyring::withdraw_all } else { Keyring::rotate };
            let ring = keyring_store.update(|ring| rotate(ring, &config.mint, now)).await?;
            eprintln!("Stored in {}.", place_of_keys(&config));
            (ring, json)
        }
    };
    let keys = ring.keys.iter().enumerate().map(|(index, key)| {
        let state = match index.cmp(&ring.signing_index(now)) {
            Ordering::Less => "retired",
            Ordering::Equal => "signing",
            Ordering::Greater => "next",
        };
        (key, state, ring.published_until(index))
    });
    if json {
        let described = keys.map(|(key, state, until)| {
            json!({ "kid": key.id, "algorithm": key.algorithm, "state": state, "signs_from": key.signs_from, "published_until": until })
        });
        report(format_args!("{:#}", json!({ "keys": described.collect::<Vec<_>>() })));
    } else if ring.keys.is_empty() {
        report("There are no keys yet; the gateway makes one at its first start.");
    } else {
        for (key, state, until) in keys {
            let until = until
                .map(|until| format!(", published until {}", rfc3339(until)))
                .unwrap_or_default();
            report(format!(
                "{state:<7}  {}  {:?}  signs from {}{until}",
                key.id,
                key.algorithm,
                rfc3339(key.signs_from)
            ));
        }
    }
    Ok(Outcome::Done)
}

async fn keyring_store(config: &Config, access: Access) -> Result<KeyringStore> {
    match config.store.location {
        Location::Sqlite(_) => Ok(KeyringStore::Folder(config.store.key_folder.clone())),
        Location::Redis(_) => {
            Ok(KeyringStore::Store(GrantRegistry::open(&config.store, access).await?.records))
        }
    }
}

fn place_of_keys(config: &Config) -> String {
    let folder = &config.store.key_folder;
    match &config.store.location {
        Location::Sqlite(_) => {
            std::path::absolute(folder).as_ref().unwrap_or(folder).display().to_string()
        }
        redis @ Location::Redis(_) => redis.to_string(),
    }
}
