//! The store in one SQLite file, which several processes on one machine may share.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Row, TransactionBehavior, params};

use super::{Access, Expect, FORMAT_VERSION, Kind, Record, Store, StoreError};
use crate::clock::{self, UnixTime};
use crate::grant::{Mark, Revocation, Revocations};
use crate::locks::lock;
use crate::{limits, private_file};

/// "CLGT", which tells this store from another program's database.
const APPLICATION_ID: i64 = 0x434c_4754;
const POLL_EVERY: Duration = Duration::from_millis(50);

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

const SELECT_RECORDS: &str = "SELECT id, owner, version, expires_at, sealed FROM records WHERE kind = ?1 AND expires_at > ?2";

pub struct Sqlite {
    path: PathBuf,
    /// Two connections, so that reading never queues behind a write that waits for the disk.
    reader: Shared,
    writer: Shared,
    last_seen: Arc<AtomicI64>,
}

type Shared = Arc<Mutex<Connection>>;

impl Sqlite {
    pub fn open(path: &Path, access: Access) -> Result<Self, StoreError> {
        let fault = |cause: &dyn std::fmt::Display| StoreError::at(path.display(), cause);
        let share = |connection| Arc::new(Mutex::new(connection));
        let (reader, writer) = if access == Access::ReadWrite {
            create_if_missing(path).map_err(|error| fault(&*error))?;
            let writer = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            // FULL syncs the log at each commit, so an acknowledged revocation survives a power cut.
            writer.execute_batch("PRAGMA synchronous = FULL").map_err(|error| fault(&error))?;
            let reader = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            (share(reader), share(writer))
        } else {
            let reader = share(open_unchanged(path)?);
            (reader.clone(), reader)
        };
        Ok(Self { path: path.to_owned(), reader, writer, last_seen: Arc::default() })
    }

    async fn run<T: Send + 'static>(
        &self,
        connection: &Shared,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (connection, queued_at) = (connection.clone(), std::time::Instant::now());
        let outcome = tokio::task::spawn_blocking(move || {
            let mut connection = lock(&connection);
            if queued_at.elapsed() > limits::STORE_CALL_TIME {
                return Err("it has been busy for too long".to_owned());
            }
            work(&mut connection).map_err(|error| error.to_string())
        });
        let outcome = outcome.await.unwrap_or_else(|error| Err(error.to_string()));
        outcome.map_err(|cause| StoreError::at(self.path.display(), cause))
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn append(&self, revocations: &[Revocation]) -> Result<(), StoreError> {
        // Replacing gives the row a new sequence number, which is how other processes notice it.
        const WIDEN: &str = "
            INSERT OR REPLACE INTO revocations (mark, issued_until, keep_until)
            SELECT ?1, max(?2, coalesce(max(issued_until), 0)), max(?3, coalesce(max(keep_until), 0))
            FROM revocations WHERE mark = ?1";
        let revocations = revocations.to_vec();
        self.run(&self.writer, move |connection| {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            for Revocation { mark, issued_until, keep_until } in revocations {
                transaction.prepare_cached(WIDEN)?.execute(params![
                    mark.0,
                    issued_until,
                    keep_until
                ])?;
            }
            transaction.commit()
        })
        .await
    }

    async fn catch_up(&self, memory: &Arc<Revocations>) -> Result<(), StoreError> {
        const NEWER: &str = "
            SELECT sequence, mark, issued_until, keep_until FROM revocations
            WHERE sequence > ?1 ORDER BY sequence LIMIT 10000";
        let (memory, last_seen) = (memory.clone(), self.last_seen.clone());
        let read = |row: &Row<'_>| {
            let revocation = Revocation {
                mark: Mark(row.get(1)?),
                issued_until: row.get(2)?,
                keep_until: row.get(3)?,
            };
            Ok((row.get::<_, i64>(0)?, revocation))
        };
        self.run(&self.reader, move |connection| {
            let mut newer = connection.prepare_cached(NEWER)?;
            loop {
                let rows: Vec<_> = newer
                    .query_map([last_seen.load(Ordering::Relaxed)], read)?
                    .collect::<Result<_, _>>()?;
                let Some((last, _)) = rows.last() else { return Ok(()) };
                memory.apply(rows.iter().map(|(_, revocation)| *revocation));
                last_seen.store(*last, Ordering::Relaxed);
            }
        })
        .await
    }

    async fn wait_for_news(&self) {
        tokio::time::sleep(POLL_EVERY).await;
    }

    async fn get(&self, kind: Kind, id: &str) -> Result<Option<Record>, StoreError> {
        let id = id.to_owned();
        self.run(&self.reader, move |connection| {
            let mut select = connection.prepare_cached(&format!("{SELECT_RECORDS} AND id = ?3"))?;
            select
                .query_row(params![kind.name(), clock::now(), id], |row| record(kind, row))
                .optional()
        })
        .await
    }

    async fn put(&self, record: Record, expect: Expect<'_>) -> Result<bool, StoreError> {
        const PUT: &str = "
            INSERT OR REPLACE INTO records (kind, id, owner, version, expires_at, sealed)
            SELECT ?1, ?2, ?3, ?4, ?5, ?6 WHERE ?7 IS NULL OR ?7 = coalesce(
                (SELECT version FROM records WHERE kind = ?1 AND id = ?2 AND expires_at > ?8), '')";
        let expected = expect.version().map(String::from);
        let Record { kind, id, owner, version, expires_at, sealed } = record;
        self.run(&self.writer, move |connection| {
            let values = params![
                kind.name(),
                id,
                owner,
                version,
                expires_at,
                sealed,
                expected,
                clock::now()
            ];
            Ok(connection.prepare_cached(PUT)?.execute(values)? > 0)
        })
        .await
    }

    async fn delete(&self, kind: Kind, id: &str) -> Result<bool, StoreError> {
        const DELETE: &str = "DELETE FROM records WHERE kind = ?1 AND id = ?2 AND expires_at > ?3";
        let id = id.to_owned();
        self.run(&self.writer, move |connection| {
            Ok(connection.execute(DELETE, params![kind.name(), id, clock::now()])? > 0)
        })
        .await
    }

    async fn list(&self, kind: Kind, owner: Option<&str>) -> Result<Vec<Record>, StoreError> {
        let owner = owner.map(String::from);
        let of_owner = if owner.is_some() { "owner = ?3" } else { "?3 IS NULL" };
        self.run(&self.reader, move |connection| {
            let mut select =
                connection.prepare_cached(&format!("{SELECT_RECORDS} AND {of_owner}"))?;
            select
                .query_map(params![kind.name(), clock::now(), owner], |row| record(kind, row))?
                .collect()
        })
        .await
    }

    async fn count(&self, kind: Kind, owner: &str) -> Result<usize, StoreError> {
        const COUNT: &str =
            "SELECT count(*) FROM records WHERE kind = ?1 AND owner = ?2 AND expires_at > ?3";
        let owner = owner.to_owned();
        let count = move |connection: &mut Connection| {
            connection.query_row(COUNT, params![kind.name(), owner, clock::now()], |row| {
                row.get::<_, u32>(0)
            })
        };
        Ok(self.run(&self.reader, count).await? as usize)
    }

    async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        self.run(&self.writer, move |connection| {
            connection.execute("DELETE FROM revocations WHERE keep_until < ?1", [now])?;
            connection.execute("DELETE FROM records WHERE expires_at < ?1", [now]).map(drop)
        })
        .await
    }
}

fn record(kind: Kind, row: &Row<'_>) -> rusqlite::Result<Record> {
    Ok(Record {
        kind,
        id: row.get(0)?,
        owner: row.get(1)?,
        version: row.get(2)?,
        expires_at: row.get(3)?,
        sealed: row.get(4)?,
    })
}

/// The file appears whole or not at all, so an empty one can only be a damaged one.
fn create_if_missing(path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let _one_at_a_time = private_file::lock_folder(path.parent().unwrap_or(Path::new("")))?;
    if path.try_exists()? {
        return Ok(());
    }
    private_file::replace_with(path, |draft| {
        let header = format!(
            "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
        );
        let statements =
            ["PRAGMA journal_mode = OFF;", SCHEMA, &header, "PRAGMA journal_mode = WAL;"].concat();
        Connection::open(draft)
            .and_then(|new| new.execute_batch(&statements))
            .map_err(std::io::Error::other)
    })?;
    Ok(())
}

fn open_unchanged(path: &Path) -> Result<Connection, StoreError> {
    if path.exists() {
        return connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY);
    }
    let empty =
        Connection::open_in_memory().and_then(|empty| empty.execute_batch(SCHEMA).map(|()| empty));
    empty.map_err(|error| StoreError::at(path.display(), error))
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
