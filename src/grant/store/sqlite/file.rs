//! The SQLite file itself: making it, opening it, keeping it whole, and noticing when it is gone.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use crate::base::{clock, limits};
use crate::files::private_file;
use crate::grant::store::{Access, FORMAT_VERSION, StoreError};

/// "CLGT", which tells this store from another program's database.
const APPLICATION_ID: i64 = 0x434c_4754;
const CHECKPOINT_ATTEMPT: Duration = Duration::from_millis(20);
const IN_USE: &str = ".lock";
/// The database, its log, and the log's index.
const SUFFIXES: [&str; 3] = ["", "-wal", "-shm"];

const SCHEMA: &str = "
    CREATE TABLE revocations (
        sequence INTEGER PRIMARY KEY AUTOINCREMENT,
        mark BLOB NOT NULL UNIQUE,
        issued_until INTEGER NOT NULL,
        keep_until INTEGER NOT NULL
    ) STRICT;
    CREATE INDEX revocations_by_end ON revocations (keep_until);
    CREATE TABLE records (
        kind TEXT NOT NULL,
        id TEXT NOT NULL,
        owner TEXT NOT NULL,
        version TEXT NOT NULL,
        expires_at INTEGER NOT NULL,
        sealed BLOB NOT NULL,
        PRIMARY KEY (kind, id)
    ) STRICT;
    CREATE INDEX records_by_owner ON records (kind, owner);
    CREATE INDEX records_by_end ON records (expires_at);
";

/// A connection, with the files that it was opened on.
pub struct OpenFile {
    pub connection: Connection,
    path: PathBuf,
    inodes: Inodes,
}

/// The device and inode of each of `SUFFIXES`.
type Inodes = [Option<(u64, u64)>; 3];

impl OpenFile {
    pub fn open(path: &Path, access: Access) -> Result<Self, StoreError> {
        let fault = |cause: &dyn std::fmt::Display| StoreError::at(path.display(), cause);
        let [database, ..] = inodes(path);
        let connection = if access == Access::ReadOnly {
            connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?
        } else {
            let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            // FULL syncs at each commit, so an acknowledged revocation survives a power cut.
            connection.execute_batch("PRAGMA synchronous = FULL").map_err(|error| fault(&error))?;
            connection
        };
        let [_, log, index] = inodes(path);
        Ok(Self { connection, path: path.to_owned(), inodes: [database, log, index] })
    }

    /// Stands in for a store that does not exist.
    pub fn empty() -> rusqlite::Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self { connection, path: PathBuf::new(), inodes: Inodes::default() })
    }

    /// False once a file was removed or replaced. SQLite would go on with the old one, unseen by
    /// other processes and lost at a restart.
    pub fn is_in_place(&self) -> bool {
        self.inodes[0].is_none() || inodes(&self.path) == self.inodes
    }

    /// Forgets the pages that it has read, since a backup may have been copied over the file.
    pub fn forget_pages(&self) -> rusqlite::Result<()> {
        self.connection.release_memory()
    }

    /// Moves the log into the file and empties it, so that the file alone holds all that was
    /// committed. False if a reader kept it from that for `patience`.
    pub fn checkpoint(&self, patience: Duration) -> rusqlite::Result<bool> {
        let started = Instant::now();
        self.connection.busy_timeout(CHECKPOINT_ATTEMPT)?;
        let outcome = loop {
            let is_whole =
                self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| {
                    let (is_busy, logged, moved): (bool, i64, i64) =
                        (row.get(0)?, row.get(1)?, row.get(2)?);
                    Ok(!is_busy || logged >= 0 && logged == moved)
                });
            if !matches!(is_whole, Ok(false)) || started.elapsed() >= patience {
                break is_whole;
            }
            std::thread::sleep(Duration::from_millis(1));
        };
        self.connection.busy_timeout(limits::STORE_CALL_TIME)?;
        outcome
    }
}

/// A gateway holds this for as long as it uses the file. The database itself cannot be locked so:
/// closing any handle on it would drop SQLite's own locks.
pub fn mark_in_use(path: &Path) -> Option<File> {
    let mark = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(with_suffix(path, IN_USE))
        .ok()?;
    mark.lock_shared().is_ok().then_some(mark)
}

/// False also where it cannot be told, as under the first release, which made no mark.
pub fn is_unused(path: &Path) -> bool {
    File::open(with_suffix(path, IN_USE)).is_ok_and(|mark| mark.try_lock().is_ok())
}

pub fn exists(path: &Path) -> Result<bool, StoreError> {
    path.try_exists().map_err(|error| StoreError::at(path.display(), error))
}

/// The file appears whole or not at all, so an empty one can only be a damaged one.
pub fn create_if_missing(path: &Path) -> Result<(), StoreError> {
    let create = || {
        let _one_at_a_time = private_file::lock_folder(path.parent().unwrap_or(Path::new("")))?;
        if path.try_exists()? {
            return Ok(());
        }
        set_stale_log_aside(path)?;
        private_file::replace_with(path, |draft| {
            let header = format!(
                "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
            );
            let statements =
                ["PRAGMA journal_mode = OFF;", SCHEMA, &header, "PRAGMA journal_mode = WAL;"]
                    .concat();
            Connection::open(draft)
                .and_then(|new| new.execute_batch(&statements))
                .map_err(io::Error::other)
        })?;
        tracing::info!(store = %path.display(), "made a new, empty store");
        Ok(())
    };
    create().map_err(|error: io::Error| StoreError::at(path.display(), error))
}

/// A log that has outlived its database. The first release left revocations in it.
pub fn stale_log(path: &Path) -> Option<PathBuf> {
    let log = with_suffix(path, "-wal");
    (!path.exists() && log.metadata().is_ok_and(|log| log.len() > 0)).then_some(log)
}

/// SQLite would play the log into the new file, and damage it.
fn set_stale_log_aside(path: &Path) -> io::Result<()> {
    if let Some(log) = stale_log(path) {
        let kept = with_suffix(&log, &format!(".stale-{}", clock::now()));
        std::fs::rename(&log, &kept)?;
        tracing::warn!(
            file = %kept.display(),
            "the store's file is gone and its log was not; the log was set aside, and may hold revocations that the file lacks"
        );
    }
    for suffix in &SUFFIXES[1..] {
        match std::fs::remove_file(with_suffix(path, suffix)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn inodes(path: &Path) -> Inodes {
    SUFFIXES.map(|suffix| {
        with_suffix(path, suffix).metadata().ok().map(|file| (file.dev(), file.ino()))
    })
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// It only reads, so a file that is refused stays as it was. The revocations need no check here,
/// since all of them are read next.
fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, StoreError> {
    const HEADER: &str =
        "SELECT * FROM pragma_application_id, pragma_user_version, pragma_page_count";
    let damaged = |cause: &dyn std::fmt::Display| {
        StoreError::at(
            path.display(),
            format!(
                "{cause}; it was left as it is, so restore it from a backup, or remove it to forget all revocations"
            ),
        )
    };
    let connection = Connection::open_with_flags(path, flags)
        .map_err(|error| StoreError::at(path.display(), error))?;
    connection.busy_timeout(limits::STORE_CALL_TIME).map_err(|error| damaged(&error))?;
    let header = connection
        .query_row(HEADER, [], |row| Ok((row.get(0)?, row.get(1)?, row.get::<_, i64>(2)?)));
    match header.map_err(|error| damaged(&error))? {
        (APPLICATION_ID, FORMAT_VERSION, _) => {}
        (APPLICATION_ID, newer, _) => return Err(StoreError::newer_format(path.display(), newer)),
        (.., 0) => return Err(damaged(&"the file is empty")),
        _ => {
            return Err(StoreError::at(
                path.display(),
                "it is another program's database; choose another `store.url`",
            ));
        }
    }
    match connection.query_row("PRAGMA quick_check(records)", [], |row| row.get::<_, String>(0)) {
        Ok(verdict) if verdict == "ok" => Ok(connection),
        Ok(_) => Err(damaged(&"its records are damaged")),
        Err(error) => Err(damaged(&error)),
    }
}
