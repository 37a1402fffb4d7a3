//! The database's life: opening, commits, compaction, recovery from a failure, closing.
//!
//! Readers share one snapshot, replaced after each commit, which spares each of them a transaction.
//! Only the writer thread commits. Lock order: `open`, then `snapshot`.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError, RwLock, RwLockWriteGuard};

use redb::{CompactionMode, Database, Error, ReadableTable};

use super::Settings;
use super::buffer::Batch;
use super::entry::{Entry, Millis};
use super::file::{self, Contents, TierFile};
use super::tables::{self, Snapshot};
use crate::locks::lock;
use crate::{TierError, TierErrorKind, TierRole, TierSize};

/// The file is compacted when it passes this many times the bound, plus `FILE_SLACK`. redb rounds a
/// large value up to a power of two and grows by doubling, so four times can follow a compaction at once.
const FILE_MULTIPLE: u64 = 5;
const FILE_SLACK: u64 = 1 << 20;

pub(super) struct Store {
    settings: Settings,
    path: PathBuf,
    snapshot: RwLock<Result<Snapshot, TierError>>,
    open: Mutex<Option<Open>>,
    size: Mutex<TierSize>,
}

struct Open {
    /// `None` after a failure: redb then refuses to go on until it is opened again.
    database: Option<Database>,
    file: TierFile,
    contents: Contents,
    /// Whether the last commit failed.
    failed: bool,
}

impl Store {
    pub(super) fn open(settings: &Settings, now: Millis) -> Result<Self, TierError> {
        let (file, mut contents) = TierFile::open(settings)?;
        let store = Self {
            settings: settings.clone(),
            path: file::path(settings),
            snapshot: RwLock::new(Err(TierError::closed())),
            open: Mutex::new(None),
            size: Mutex::default(),
        };
        if contents == Contents::Scratch || settings.role == TierRole::Overflow {
            store.guard(|| Ok(file.empty()?))?;
            contents = Contents::Scratch;
        } else if store.guard(|| Ok(file.database_len()?))? == 0 {
            return Err(file::damaged(&store.path, "it ends after its header"));
        }
        let mut open = Open {
            database: None,
            file,
            contents,
            failed: true,
        };
        store.guard(|| store.write(&mut open, &Batch::default(), now))?;
        *lock(&store.open) = Some(open);
        Ok(store)
    }

    pub(super) fn size(&self) -> TierSize {
        *lock(&self.size)
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Entry>, TierError> {
        let snapshot = self.snapshot.read().unwrap_or_else(PoisonError::into_inner);
        let entries = snapshot.as_ref().map_err(Clone::clone)?;
        self.guard(|| {
            let Some(stored) = entries.get(key)? else {
                return Ok(None);
            };
            let entry = Entry::decode(key, stored.value());
            entry
                .map(Some)
                .ok_or_else(|| Error::Corrupted("an entry fails its checksum".into()))
        })
    }

    /// The keys that have not expired. It reads in steps, so that no commit waits long for it.
    pub(super) fn keys(&self, now: Millis) -> Result<Vec<Vec<u8>>, TierError> {
        let (mut keys, mut from) = (Vec::new(), Some(Vec::new()));
        while let Some(first) = from {
            let snapshot = self.snapshot.read().unwrap_or_else(PoisonError::into_inner);
            let entries = snapshot.as_ref().map_err(Clone::clone)?;
            from = self.guard(|| tables::list(entries, &first, now, &mut keys))?;
        }
        Ok(keys)
    }

    /// Commits `batch`, sweeps, and compacts if that is due.
    pub(super) fn commit(&self, batch: &Batch, now: Millis) -> Result<(), TierError> {
        let mut open = lock(&self.open);
        let open = open.as_mut().ok_or_else(TierError::closed)?;
        self.guard(|| self.write(open, batch, now))
            .inspect_err(|error| {
                open.failed = true;
                if batch.corrects && open.file.mark(Contents::Scratch).is_ok() {
                    open.contents = Contents::Scratch;
                }
                // Reads go on from the last commit, if the file still opens.
                let mut snapshot = self.exclude_readers(error.clone());
                *snapshot = self.guard(|| {
                    open.database = None;
                    tables::snapshot(open.database.insert(self.open_database(&open.file)?))
                });
            })
    }

    fn write(&self, open: &mut Open, batch: &Batch, now: Millis) -> Result<(), Error> {
        let database = match &mut open.database {
            Some(database) => database,
            closed => closed.insert(self.open_database(&open.file)?),
        };
        if batch.is_empty() && !open.failed && !tables::has_expired(database, now)? {
            return Ok(());
        }
        self.publish(database, batch, now)?;
        while tables::has_expired(database, now)? {
            self.publish(database, &Batch::default(), now)?;
        }
        if self.settings.role == TierRole::Persistent && open.contents == Contents::Scratch {
            open.file.mark(Contents::Kept)?;
            open.contents = Contents::Kept;
        }
        let basis = self
            .settings
            .maximum_bytes
            .unwrap_or(self.size().byte_count());
        if open.file.database_len()?
            > basis
                .saturating_mul(FILE_MULTIPLE)
                .saturating_add(FILE_SLACK)
        {
            let failed = TierError::new(TierErrorKind::Io, "compacting the disk tier failed");
            let mut snapshot = self.exclude_readers(failed);
            database.compact(CompactionMode::Maximum)?;
            *snapshot = Ok(tables::snapshot(database)?);
        }
        open.failed = false;
        Ok(())
    }

    fn publish(&self, database: &Database, batch: &Batch, now: Millis) -> Result<(), Error> {
        *lock(&self.size) = tables::commit(database, batch, &self.settings, now)?;
        let snapshot = tables::snapshot(database)?;
        *self
            .snapshot
            .write()
            .unwrap_or_else(PoisonError::into_inner) = Ok(snapshot);
        Ok(())
    }

    /// Ends the readers' transaction. They get `error` unless the caller gives them a new snapshot.
    fn exclude_readers(
        &self,
        error: TierError,
    ) -> RwLockWriteGuard<'_, Result<Snapshot, TierError>> {
        let mut snapshot = self
            .snapshot
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        *snapshot = Err(error);
        snapshot
    }

    fn open_database(&self, file: &TierFile) -> Result<Database, Error> {
        Ok(Database::builder()
            .set_cache_size(usize::try_from(self.settings.page_cache_bytes).unwrap_or(usize::MAX))
            .set_check_integrity_on_open(true)
            .create_with_backend(file.backend()?)?)
    }

    pub(super) fn close(&self) -> Result<(), TierError> {
        let Some(Open {
            database,
            file,
            contents,
            ..
        }) = lock(&self.open).take()
        else {
            return Ok(());
        };
        drop(self.exclude_readers(TierError::closed()));
        let closed = self.guard(|| Ok(database.map_or(Ok(()), Database::close)?));
        match contents {
            Contents::Kept => closed,
            Contents::Scratch => self.guard(|| Ok(file.empty()?)),
        }
    }

    /// Runs a call into redb, which may panic on a page that was damaged after the file was opened.
    fn guard<T>(&self, call: impl FnOnce() -> Result<T, Error>) -> Result<T, TierError> {
        match catch_unwind(AssertUnwindSafe(call)) {
            Ok(outcome) => outcome.map_err(|error| self.explain(error)),
            Err(_) => Err(file::damaged(&self.path, "a page makes no sense")),
        }
    }

    #[cold]
    fn explain(&self, error: Error) -> TierError {
        use io::ErrorKind::{InvalidData, UnexpectedEof};
        match error {
            Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => {
                file::io_error(&self.path, &error)
            }
            Error::PreviousIo => {
                file::io_error(&self.path, &io::Error::other("a write has failed"))
            }
            other => file::damaged(&self.path, &other.to_string()),
        }
    }
}
