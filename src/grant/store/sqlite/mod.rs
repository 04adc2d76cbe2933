//! The store in one SQLite file, which several processes on one machine may share.

mod file;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, Row, TransactionBehavior, params};

use self::file::OpenFile;
use super::{Access, Expect, Record, RecordKind, Store, StoreError};
use crate::base::clock::{self, UnixTime};
use crate::base::limits;
use crate::grant::{Mark, Revocation, Revocations};
use crate::sync::locks::lock;

const POLL_EVERY: Duration = Duration::from_millis(50);
/// A record that stays in the log a while is no reason to refuse a login.
const CHECKPOINT_TIME_FOR_RECORDS: Duration = Duration::from_millis(100);
const SELECT_RECORDS: &str = "SELECT id, owner, version, expires_at, sealed FROM records WHERE kind = ?1 AND expires_at > ?2";

/// The store of a single replica. After each write the log is moved into the file, so the file alone is
/// the whole store.
pub struct Sqlite(Arc<Inner>);

struct Inner {
    path: PathBuf,
    access: Access,
    /// Two connections, so that reading never queues behind a write that waits for the disk. Each is
    /// `None` while there is no file to use.
    reader: Mutex<Option<OpenFile>>,
    writer: Mutex<Option<OpenFile>>,
    progress: Mutex<Progress>,
    in_use: Mutex<Option<File>>,
}

/// How far this process has come in the table of revocations.
#[derive(Default)]
struct Progress {
    last_read: i64,
    /// The latest row that it has read or written. A file that lacks it is another, or an older one.
    newest: Option<(i64, Revocation)>,
}

#[derive(Clone, Copy)]
enum Side {
    Reader,
    Writer,
}

impl Sqlite {
    pub fn open(path: &Path, access: Access) -> Result<Self, StoreError> {
        let (reader, writer, progress, in_use) = Default::default();
        let inner = Inner { path: path.to_owned(), access, reader, writer, progress, in_use };
        if access == Access::Create || file::exists(path)? {
            (*lock(&inner.reader), *lock(&inner.writer)) = inner.connect()?;
        } else {
            if let Some(log) = file::stale_log(path) {
                tracing::warn!(file = %log.display(), "this log is not read without its database, and may hold revocations; put the two together");
            }
            *lock(&inner.reader) = Some(OpenFile::empty().map_err(|error| inner.fault(error))?);
        }
        Ok(Self(Arc::new(inner)))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Inner) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let inner = self.0.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&inner)).await;
        outcome.map_err(|error| self.0.fault(error))?
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let queued_at = Instant::now();
        self.run(move |inner| inner.using(Side::Reader, queued_at, |file| work(&file.connection)))
            .await
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let queued_at = Instant::now();
        let write = |file: &mut OpenFile| {
            let outcome = work(&file.connection)?;
            // It is committed, and the next write tries again.
            let _ = file.checkpoint(CHECKPOINT_TIME_FOR_RECORDS);
            Ok(outcome)
        };
        self.run(move |inner| inner.using(Side::Writer, queued_at, write)).await
    }
}

impl Inner {
    /// The reader and the writer.
    fn connect(&self) -> Result<(Option<OpenFile>, Option<OpenFile>), StoreError> {
        if self.access == Access::Create {
            file::create_if_missing(&self.path)?;
            *lock(&self.in_use) = file::mark_in_use(&self.path);
        }
        let open = || OpenFile::open(&self.path, self.access);
        Ok((Some(open()?), (self.access != Access::ReadOnly).then(open).transpose()?))
    }

    /// Work counts only if the file was in its place before and after it.
    fn using<T>(
        &self,
        side: Side,
        queued_at: Instant,
        work: impl FnOnce(&mut OpenFile) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let mut slot = lock(match side {
            Side::Reader => &self.reader,
            Side::Writer => &self.writer,
        });
        if queued_at.elapsed() > limits::STORE_CALL_TIME {
            return Err(self.fault("it has been busy for too long"));
        }
        let gone = || self.fault("the file was removed or replaced");
        let file = slot.as_mut().filter(|file| file.is_in_place()).ok_or_else(gone)?;
        let outcome =
            file.forget_pages().and_then(|()| work(file)).map_err(|error| self.fault(error))?;
        if file.is_in_place() { Ok(outcome) } else { Err(gone()) }
    }

    /// False if a reader kept the revocations from reaching the file itself.
    fn append(&self, file: &mut OpenFile, revocations: &[Revocation]) -> rusqlite::Result<bool> {
        // Replacing gives the row a new sequence number, which is how other processes notice it.
        const WIDEN: &str = "
            INSERT OR REPLACE INTO revocations (mark, issued_until, keep_until)
            SELECT ?1, max(?2, coalesce(max(issued_until), 0)), max(?3, coalesce(max(keep_until), 0))
            FROM revocations WHERE mark = ?1";
        let transaction =
            file.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for Revocation { mark, issued_until, keep_until } in revocations {
            transaction.prepare_cached(WIDEN)?.execute(params![
                mark.0,
                issued_until,
                keep_until
            ])?;
        }
        let sequence = transaction.last_insert_rowid();
        transaction.commit()?;
        if let Some(last) = revocations.last() {
            lock(&self.progress).note(sequence, *last);
        }
        file.checkpoint(limits::STORE_CALL_TIME)
    }

    /// False if the file does not go on from what was read and written before.
    fn read_on(&self, file: &OpenFile, memory: &Revocations) -> rusqlite::Result<bool> {
        const STILL_THERE: &str =
            "SELECT count(*) FROM revocations WHERE mark = ?1 AND sequence >= ?2";
        const NEWER: &str = "
            SELECT sequence, mark, issued_until, keep_until FROM revocations
            WHERE sequence > ?1 ORDER BY sequence LIMIT 10000";
        let newest = lock(&self.progress).newest;
        if let Some((sequence, revocation)) =
            newest.filter(|(_, newest)| newest.keep_until > clock::now())
        {
            let mut select = file.connection.prepare_cached(STILL_THERE)?;
            if !select
                .query_row(params![revocation.mark.0, sequence], |row| row.get::<_, bool>(0))?
            {
                return Ok(false);
            }
        }
        let read = |row: &Row<'_>| {
            let revocation = Revocation {
                mark: Mark(row.get(1)?),
                issued_until: row.get(2)?,
                keep_until: row.get(3)?,
            };
            Ok((row.get::<_, i64>(0)?, revocation))
        };
        let mut newer = file.connection.prepare_cached(NEWER)?;
        loop {
            let last_read = lock(&self.progress).last_read;
            let rows: Vec<_> = newer.query_map([last_read], read)?.collect::<Result<_, _>>()?;
            let Some(&(sequence, last)) = rows.last() else { return Ok(true) };
            memory.apply(rows.iter().map(|(_, revocation)| *revocation));
            let mut progress = lock(&self.progress);
            progress.last_read = sequence;
            progress.note(sequence, last);
        }
    }

    /// Opens whatever is at the path now, or a new file, and gives it the revocations that are held.
    fn write_back(&self, memory: &Revocations) -> Result<(), StoreError> {
        let (mut reader, mut writer) = (lock(&self.reader), lock(&self.writer));
        // SQLite trusts the log's index for as long as any connection has it open.
        (*reader, *writer) = (None, None);
        let (new_reader, mut new_writer) = self.connect()?;
        if let Some(file) = &mut new_writer {
            *lock(&self.progress) = Progress::default();
            let stored = Revocations::default();
            self.read_on(file, &stored).map_err(|error| self.fault(error))?;
            memory.apply(stored.all());
            let lost: Vec<_> = memory.all().filter(|held| !stored.already_hold(held)).collect();
            self.append(file, &lost).map_err(|error| self.fault(error))?;
            tracing::warn!(
                store = %self.path.display(),
                count = lost.len(),
                "the store's file was removed, replaced or unreadable; the revocations that it lacked are written back"
            );
        }
        (*reader, *writer) = (new_reader, new_writer);
        Ok(())
    }

    fn fault(&self, cause: impl std::fmt::Display) -> StoreError {
        StoreError::at(self.path.display(), cause)
    }
}

impl Progress {
    fn note(&mut self, sequence: i64, revocation: Revocation) {
        if self.newest.is_none_or(|(newest, _)| sequence > newest) {
            self.newest = Some((sequence, revocation));
        }
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn exists(&self) -> Result<bool, StoreError> {
        file::exists(&self.0.path)
    }

    fn is_unused(&self) -> bool {
        file::is_unused(&self.0.path)
    }

    async fn append(&self, revocations: &[Revocation]) -> Result<(), StoreError> {
        let (revocations, queued_at) = (revocations.to_vec(), Instant::now());
        self.run(move |inner| {
            if !inner.using(Side::Writer, queued_at, |file| inner.append(file, &revocations))? {
                return Err(inner.fault(
                    "another program keeps a read open, so the file itself cannot be written",
                ));
            }
            Ok(())
        })
        .await
    }

    async fn catch_up(&self, memory: &Arc<Revocations>) -> Result<(), StoreError> {
        let memory = memory.clone();
        self.run(move |inner| {
            let read_on =
                || inner.using(Side::Reader, Instant::now(), |file| inner.read_on(file, &memory));
            let outcome = read_on();
            // At the start nothing is held, and a file that cannot be read must stop it.
            let is_first = memory.current_until() == 0;
            let is_whole = matches!(outcome, Ok(true));
            if is_whole && !memory.are_catching_up() || inner.access != Access::Create || is_first {
                return outcome.map(drop);
            }
            memory.set_catching_up(true);
            inner.write_back(&memory)?;
            read_on()?;
            memory.set_catching_up(false);
            Ok(())
        })
        .await
    }

    async fn wait_for_changes(&self) {
        tokio::time::sleep(POLL_EVERY).await;
    }

    async fn get(&self, kind: RecordKind, id: &str) -> Result<Option<Record>, StoreError> {
        let id = id.to_owned();
        self.read(move |connection| {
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
        self.write(move |connection| {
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

    async fn delete(&self, kind: RecordKind, id: &str) -> Result<bool, StoreError> {
        const DELETE: &str = "DELETE FROM records WHERE kind = ?1 AND id = ?2 AND expires_at > ?3";
        let id = id.to_owned();
        self.write(move |connection| {
            Ok(connection.execute(DELETE, params![kind.name(), id, clock::now()])? > 0)
        })
        .await
    }

    async fn list(&self, kind: RecordKind, owner: Option<&str>) -> Result<Vec<Record>, StoreError> {
        let owner = owner.map(String::from);
        let of_owner = if owner.is_some() { "owner = ?3" } else { "?3 IS NULL" };
        self.read(move |connection| {
            let mut select =
                connection.prepare_cached(&format!("{SELECT_RECORDS} AND {of_owner}"))?;
            select
                .query_map(params![kind.name(), clock::now(), owner], |row| record(kind, row))?
                .collect()
        })
        .await
    }

    async fn count(&self, kind: RecordKind, owner: &str) -> Result<usize, StoreError> {
        const COUNT: &str =
            "SELECT count(*) FROM records WHERE kind = ?1 AND owner = ?2 AND expires_at > ?3";
        let owner = owner.to_owned();
        let count = move |connection: &Connection| {
            connection.query_row(COUNT, params![kind.name(), owner, clock::now()], |row| {
                row.get::<_, u32>(0)
            })
        };
        Ok(self.read(count).await? as usize)
    }

    async fn sweep(&self, now: UnixTime) -> Result<(), StoreError> {
        self.write(move |connection| {
            connection.execute("DELETE FROM revocations WHERE keep_until < ?1", [now])?;
            connection.execute("DELETE FROM records WHERE expires_at < ?1", [now]).map(drop)
        })
        .await
    }
}

fn record(kind: RecordKind, row: &Row<'_>) -> rusqlite::Result<Record> {
    Ok(Record {
        kind,
        id: row.get(0)?,
        owner: row.get(1)?,
        version: row.get(2)?,
        expires_at: row.get(3)?,
        sealed: row.get(4)?,
    })
}
