//! What the cache asks of an open disk tier. A read looks in the buffer and then in the last commit.

use std::future::ready;
use std::mem;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use cache_core::seam::Mode;

use super::batch::Change;
use super::buffer::{Buffer, Older, Push};
use super::database::Database;
use super::entry::{self, Entry, Millis};
use super::settings::Settings;
use crate::locks::lock;
use crate::process::Process;
use crate::store::{Ending, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{Fill, Record, TierContext, TierError, TierRole, TierSize};

pub(super) struct OpenTier {
    buffer: Arc<Buffer>,
    process: Process,
    /// Held while it closes, so that no caller returns while the file is still locked.
    closed: Mutex<bool>,
}

/// Who wants a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Program,
    /// What it replaces was due, but not known to be wrong.
    Load,
}

impl OpenTier {
    pub(super) fn open(settings: Settings, context: TierContext) -> Result<Self, TierError> {
        settings.check()?;
        let (database, first) = Database::open(settings, context)?;
        Ok(Self {
            buffer: Buffer::new(database, first),
            process: Process::current(),
            closed: Mutex::new(false),
        })
    }

    /// The one way in, which a forked child does not pass.
    fn buffer(&self) -> Result<&Buffer, TierError> {
        let disown = |_: &_| self.buffer.database.file.disown();
        self.process.check().inspect_err(disown)?;
        Ok(&self.buffer)
    }

    fn settings(&self) -> &Settings {
        &self.buffer.database.settings
    }

    pub(super) fn path(&self) -> PathBuf {
        self.buffer.database.file.path.clone()
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        let buffer = self.buffer()?;
        let database = &buffer.database;
        let entry = match buffer.get(key)? {
            Some(change) => change.entry().cloned(),
            None => database.read(|snapshot| snapshot.get(key, |entry| entry.into_owned()))?,
        };
        Ok(entry.and_then(|entry| entry.into_record(|| database.now())))
    }

    /// Makes all the changes in one commit.
    pub(super) fn change(
        &self,
        origin: Origin,
        writes: impl IntoIterator<Item = Write>,
    ) -> Result<(), TierError> {
        let buffer = self.buffer()?;
        let now = buffer.database.now();
        let largest = self.settings().maximum_bytes.unwrap_or(u64::MAX);
        let mut pushes = Vec::new();
        for Write { key, record } in writes {
            let new = record.map(|record| Entry::new(record, now));
            let new = new.filter(|new| new.cost(&key) <= largest.min(entry::LARGEST));
            if let Some(older) = self.older(&key, new.as_ref(), now)? {
                pushes.push(Push {
                    key,
                    change: match (new, older) {
                        (None, _) => Change::Remove,
                        (Some(new), Older::Same) => Change::Renew(Arc::new(new)),
                        (Some(new), _) => Change::Put(Arc::new(new)),
                    },
                    older: self.as_concerns(origin, older),
                });
            }
        }
        if pushes.is_empty() {
            return Ok(());
        }
        buffer.push(pushes)
    }

    /// What `new` would replace, or `None` if it would change nothing.
    fn older(
        &self,
        key: &[u8],
        new: Option<&Entry>,
        now: Millis,
    ) -> Result<Option<Older>, TierError> {
        // The buffer first, since changes move from there to the database.
        let buffered = self.buffer.older(key)?;
        let judge = |old: Entry<&[u8]>| match new {
            Some(new) if buffered == Older::Absent && new.repeats(&old) => None,
            Some(new) if new.extends(&old) => Some(Older::Same),
            Some(_) if old.deadline() <= now => Some(Older::Harmless),
            _ => Some(Older::Committed),
        };
        let committed = self.buffer.database.read(|it| it.get(key, judge));
        Ok(match committed {
            Ok(None | Some(Some(Older::Same | Older::Harmless))) if buffered != Older::Absent => {
                Some(buffered)
            }
            Ok(None) => new.map(|_| Older::Absent),
            Ok(Some(older)) => older,
            Err(_) => Some(Older::Committed),
        })
    }

    /// Only a program's write to a persistent tier has to outlast a crash.
    fn as_concerns(&self, origin: Origin, older: Older) -> Older {
        match (self.settings().role, origin, older) {
            (TierRole::Persistent, Origin::Program, _) | (_, _, Older::Absent | Older::Same) => {
                older
            }
            _ => Older::Harmless,
        }
    }

    pub(super) fn clear(&self) -> Result<(), TierError> {
        self.buffer()?.clear()
    }

    /// The keys that have not expired.
    pub(super) fn keys(&self) -> Result<Vec<Vec<u8>>, TierError> {
        let buffer = self.buffer()?;
        let (now, pending) = (buffer.database.now(), buffer.pending()?);
        let mut keys = buffer
            .database
            .keys(now, |key| pending.get(key).is_none())?;
        let live = pending.entries().filter(|(_, it)| now < it.deadline());
        keys.extend(live.map(|(key, _)| key.to_vec()));
        Ok(keys)
    }

    pub(super) fn flush(&self) -> Result<(), TierError> {
        self.buffer()?.flush()
    }

    /// In a forked child it leaves the file to the parent.
    pub(super) fn close(&self) -> Result<(), TierError> {
        let Ok(buffer) = self.buffer() else {
            return Ok(());
        };
        let mut closed = lock(&self.closed);
        if mem::replace(&mut *closed, true) {
            return Ok(());
        }
        buffer.close()
    }

    pub(super) fn is_available(&self) -> bool {
        self.buffer().is_ok_and(Buffer::is_working)
    }

    pub(super) fn size(&self) -> Option<TierSize> {
        self.buffer().ok().map(|buffer| buffer.database.size())
    }
}

impl Drop for OpenTier {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::warn!("closing a disk tier failed: {error}");
        }
        if !self.process.is_current() {
            // redb writes to the file when it is dropped.
            mem::forget(Arc::clone(&self.buffer));
        }
    }
}

impl Store for OpenTier {
    fn polling(&self) -> Polling {
        Polling::Blocks
    }

    fn read<'a>(&'a self, key: &'a [u8], _: Mode) -> Reply<'a, Result<Option<Record>, TierError>> {
        Box::pin(ready(self.get(key)))
    }

    fn read_all<'a>(&'a self, keys: &'a [Vec<u8>]) -> Replies<'a, Option<Record>> {
        Box::pin(ready(keys.iter().map(|key| self.get(key)).collect()))
    }

    fn write(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        let count = writes.len();
        Box::pin(ready(vec![self.change(Origin::Program, writes); count]))
    }

    fn spill(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        let count = writes.len();
        Box::pin(ready(vec![self.change(Origin::Load, writes); count]))
    }

    fn settle(&self, settlements: Vec<Settlement>) -> Replies<'_, Fill> {
        let count = settlements.len();
        let fills = settlements.into_iter().filter_map(|settlement| {
            let (key, record) = match settlement.ending {
                Ending::Fill(record) | Ending::Put(record) => (settlement.key, Some(record)),
                Ending::Remove => (settlement.key, None),
                Ending::Release => return None,
            };
            Some(Write { key, record })
        });
        let outcome = self.change(Origin::Load, fills).map(|()| Fill::Stored);
        Box::pin(ready(vec![outcome; count]))
    }

    fn remove_tag<'a>(&'a self, tag: &'a str) -> Reply<'a, Result<(), TierError>> {
        let older = self.as_concerns(Origin::Program, Older::Committed);
        Box::pin(ready(
            self.buffer().and_then(|it| it.remove_tag(tag, older)),
        ))
    }

    fn remove_all(&self) -> Reply<'_, Result<(), TierError>> {
        Box::pin(ready(self.clear()))
    }

    fn list(&self) -> Reply<'_, Result<Option<Vec<Vec<u8>>>, TierError>> {
        Box::pin(ready(self.keys().map(Some)))
    }
}
