//! Reads the settings again when asked, or when one of their files has changed.

use std::collections::HashSet;
use std::fs::DirEntry;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::Notify;

use super::restart_only::RestartOnlySettings;
use super::shared::{LastLoad, Shared};
use crate::base::clock;
use crate::config::Config;
use crate::files::diagnostic::Place;
use crate::files::text_file;
use crate::gate::Gate;
use crate::sync::locks::lock;

/// A change counts once it has stood for this long, so that a file being written is not read.
const LOOK_EVERY: Duration = Duration::from_millis(400);
/// Broken settings may name a file that is not watched yet, so they are tried again.
const LOOKS_BETWEEN_RETRIES: u32 = 10;

/// How each of the settings' files stands; `None` for one that is missing.
pub type FileStamps = Vec<(PathBuf, Option<FileStamp>)>;

/// What changes when a file does. Links are followed, so Kubernetes' swap shows too.
#[derive(Clone, PartialEq)]
pub struct FileStamp {
    inode: u64,
    bytes: u64,
    changed_at: (i64, i64),
}

/// `applied` is how the files stood when the running settings were read. Never returns.
pub async fn watch_settings(shared: Arc<Shared>, mut applied: FileStamps, asked: Arc<Notify>) {
    let (mut seen, mut looks, mut last_fault) = (FileStamps::new(), 0_u32, None);
    loop {
        let was_asked = tokio::time::timeout(LOOK_EVERY, asked.notified()).await.is_ok();
        let sources = shared.gate().config.sources.clone();
        let now = stamps(&sources);
        looks = looks.wrapping_add(1);
        let is_due = now != applied || last_fault.is_some() && looks % LOOKS_BETWEEN_RETRIES == 0;
        let has_settled = now == seen;
        seen = now;
        if !(was_asked || is_due && has_settled) {
            continue;
        }
        let (shared_for_load, path) = (shared.clone(), sources[0].clone());
        let load =
            move || Config::load(path).map(|config| shared_for_load.gate().with_settings(config));
        let outcome = tokio::task::spawn_blocking(load).await;
        let outcome =
            outcome.unwrap_or_else(|panic| Err(Place::file(&sources[0]).fault(panic.to_string())));
        if stamps(&sources) != seen {
            continue;
        }
        match outcome {
            Ok(gate) => {
                applied = stamps(&gate.config.sources);
                last_fault = None;
                shared.apply(gate);
            }
            Err(fault) => {
                let fault = fault.to_string();
                if was_asked || applied != seen || last_fault.as_ref() != Some(&fault) {
                    shared.reloads.failed.fetch_add(1, Ordering::Relaxed);
                    lock(&shared.last_load).fault = Some((clock::now(), fault.clone()));
                    tracing::error!(
                        error = fault,
                        "the settings cannot be loaded, so the old ones stay in force"
                    );
                }
                (applied, last_fault) = (seen.clone(), Some(fault));
            }
        }
        shared.reloads.settings_are_broken.store(last_fault.is_some(), Ordering::Relaxed);
    }
}

impl Shared {
    fn apply(&self, gate: Gate) {
        gate.config.log_warnings();
        warn_of_new_names(&self.gate(), &gate);
        let needs_restart = self.restart_only.differences(&RestartOnlySettings::of(&gate.config));
        if !needs_restart.is_empty() {
            tracing::warn!(settings = needs_restart.join(", "), "these changes need a restart");
        }
        if self.restart_only.has_tls && gate.config.server.tls.is_some() {
            self.tls.store(gate.config.server.tls.clone());
        }
        self.gates.send_replace(Arc::new(gate));
        *lock(&self.last_load) =
            LastLoad { reloaded_at: Some(clock::now()), needs_restart, fault: None };
        self.reloads.succeeded.fetch_add(1, Ordering::Relaxed);
        tracing::info!("settings reloaded");
    }
}

/// Users and tenants are revoked by name, so under other names they are not.
fn warn_of_new_names(before: &Gate, now: &Gate) {
    let gone =
        before.config.tenants.iter().filter(|table| now.directory.table(&table.name).is_none());
    let issuers_of_gone: HashSet<_> =
        gone.flat_map(|table| &table.issuers).map(|(issuer, _)| issuer).collect();
    for table in &now.config.tenants {
        let has_new_names = match before.directory.table(&table.name) {
            Some(earlier) => earlier.mapping.subject != table.mapping.subject,
            None => table.issuers.iter().any(|(issuer, _)| issuers_of_gone.contains(issuer)),
        };
        if has_new_names {
            tracing::warn!(
                tenant = table.name,
                help = format!("claimgate revoke --tenant {} --all", table.name),
                "the tenant's users have new names, which earlier revocations of users do not cover"
            );
        }
    }
}

pub fn stamps(sources: &[PathBuf]) -> FileStamps {
    let files = |source: &PathBuf| {
        if source.is_dir() { policy_files(source) } else { vec![source.clone()] }
    };
    let stamp = |path: &Path| {
        path.metadata().ok().map(|file| FileStamp {
            inode: file.ino(),
            bytes: file.size(),
            changed_at: (file.ctime(), file.ctime_nsec()),
        })
    };
    sources.iter().flat_map(files).map(|path| (path.clone(), stamp(&path))).collect()
}

/// With those one folder down, which are not read: the load that they cause warns of them.
fn policy_files(folder: &Path) -> Vec<PathBuf> {
    let is_visible_folder = |entry: &DirEntry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".") && entry.path().is_dir()
    };
    let below = folder
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter(is_visible_folder)
        .map(|entry| entry.path());
    let folders = below.chain([folder.to_owned()]);
    let mut files: Vec<_> =
        folders.flat_map(|folder| text_file::list(&folder, "cedar").unwrap_or_default()).collect();
    files.sort();
    files
}
