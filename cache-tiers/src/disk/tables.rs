//! The tables of format 1, and the transaction that keeps them in step and within the bounds.

use redb::{
    Database, Error, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata, Table,
    TableDefinition,
};

use super::Settings;
use super::buffer::{Batch, Change};
use super::entry::{self, Entry, Millis, Position};
use crate::TierSize;

type Bytes = &'static [u8];

/// Key to entry.
const ENTRIES: TableDefinition<Bytes, Bytes> = TableDefinition::new("entries");
/// Sequence number to key: the order of eviction.
const ORDER: TableDefinition<u64, Bytes> = TableDefinition::new("order");
/// Deadline and sequence number of each entry that expires: the order of the sweep.
const DEADLINES: TableDefinition<(u64, u64), ()> = TableDefinition::new("deadlines");
/// The cost of all entries, in its only row.
const BYTES: TableDefinition<(), u64> = TableDefinition::new("bytes");

/// The most expired entries that one transaction removes, since each dirties pages.
const SWEEP_STEP: usize = 10_000;

/// The most entries that a listing reads from one snapshot.
const LIST_STEP: usize = 500;

pub(super) type Snapshot = ReadOnlyTable<Bytes, Bytes>;

pub(super) fn snapshot(database: &Database) -> Result<Snapshot, Error> {
    Ok(database.begin_read()?.open_table(ENTRIES)?)
}

/// Adds the live keys of one step from `first` on, and returns the key at which to go on.
pub(super) fn list(
    entries: &Snapshot,
    first: &[u8],
    now: Millis,
    keys: &mut Vec<Vec<u8>>,
) -> Result<Option<Vec<u8>>, Error> {
    for (read, row) in entries.range(first..)?.enumerate() {
        let (key, stored) = row?;
        if read == LIST_STEP {
            return Ok(Some(key.value().to_vec()));
        }
        // A damaged key would name an entry that the cache never had.
        let entry = Entry::decode(key.value(), stored.value())
            .ok_or_else(|| Error::Corrupted("an entry fails its checksum".into()))?;
        if now < entry.deadline() {
            keys.push(key.value().to_vec());
        }
    }
    Ok(None)
}

pub(super) fn has_expired(database: &Database, now: Millis) -> Result<bool, Error> {
    let deadlines = database.begin_read()?.open_table(DEADLINES)?;
    Ok(deadlines
        .first()?
        .is_some_and(|(first, _)| first.value().0 <= now.0))
}

/// Commits `batch` durably, less what has expired or exceeds the bounds.
pub(super) fn commit(
    database: &Database,
    batch: &Batch,
    settings: &Settings,
    now: Millis,
) -> Result<TierSize, Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise redb takes damage to the last commit for a crash, and goes back to the one before,
    // which may hold invalidated values.
    transaction.set_two_phase_commit(true);
    if batch.clears {
        transaction.delete_table(ENTRIES)?;
        transaction.delete_table(ORDER)?;
        transaction.delete_table(DEADLINES)?;
        transaction.delete_table(BYTES)?;
    }
    let size = {
        let mut total = transaction.open_table(BYTES)?;
        let mut tables = Tables {
            entries: transaction.open_table(ENTRIES)?,
            order: transaction.open_table(ORDER)?,
            deadlines: transaction.open_table(DEADLINES)?,
            bytes: total.get(())?.map_or(0, |bytes| bytes.value()),
        };
        tables.apply(batch)?;
        tables.sweep(now)?;
        tables.evict(settings)?;
        total.insert((), tables.bytes)?;
        TierSize::new(tables.entries.len()?, tables.bytes)
    };
    transaction.commit()?;
    Ok(size)
}

struct Tables<'t> {
    entries: Table<'t, Bytes, Bytes>,
    order: Table<'t, u64, Bytes>,
    deadlines: Table<'t, (u64, u64), ()>,
    bytes: u64,
}

impl Tables<'_> {
    fn apply(&mut self, batch: &Batch) -> Result<(), Error> {
        let first = self.order.last()?.map_or(0, |(last, _)| last.value() + 1);
        let mut scratch = Vec::new();
        for (sequence, (key, change)) in (first..).zip(batch.in_order()) {
            match change {
                Change::Put(entry) => self.insert(key, entry, sequence, &mut scratch)?,
                Change::Remove => self.remove(key)?,
            }
        }
        Ok(())
    }

    fn insert(
        &mut self,
        key: &[u8],
        entry: &Entry,
        sequence: u64,
        scratch: &mut Vec<u8>,
    ) -> Result<(), Error> {
        entry.encode(key, sequence, scratch);
        let old = self
            .entries
            .insert(key, &**scratch)?
            .map(|old| describe(key, old.value()));
        self.unindex(old)?;
        self.order.insert(sequence, key)?;
        if entry.deadline() != Millis::NEVER {
            self.deadlines.insert((entry.deadline().0, sequence), ())?;
        }
        self.bytes += entry::cost(key, entry.value.len());
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> Result<(), Error> {
        let old = self
            .entries
            .remove(key)?
            .map(|old| describe(key, old.value()));
        self.unindex(old)
    }

    fn unindex(&mut self, old: Option<(u64, Option<Position>)>) -> Result<(), Error> {
        let Some((cost, position)) = old else {
            return Ok(());
        };
        self.bytes = self.bytes.saturating_sub(cost);
        if let Some(Position { sequence, deadline }) = position {
            self.order.remove(sequence)?;
            if deadline != Millis::NEVER {
                self.deadlines.remove((deadline.0, sequence))?;
            }
        }
        Ok(())
    }

    fn sweep(&mut self, now: Millis) -> Result<(), Error> {
        for _ in 0..SWEEP_STEP {
            let first = self.deadlines.first()?.map(|(first, _)| first.value());
            let Some(due) = first.filter(|(deadline, _)| *deadline <= now.0) else {
                break;
            };
            self.deadlines.remove(due)?;
            let key = self.order.remove(due.1)?.map(|key| key.value().to_vec());
            if let Some(key) = key {
                self.remove(&key)?;
            }
        }
        Ok(())
    }

    fn evict(&mut self, settings: &Settings) -> Result<(), Error> {
        while self.bytes > settings.maximum_bytes.unwrap_or(u64::MAX)
            || self.entries.len()? > settings.maximum_entries.unwrap_or(u64::MAX)
        {
            let oldest = self.order.pop_first()?.map(|(_, key)| key.value().to_vec());
            let Some(key) = oldest else { break };
            self.remove(&key)?;
        }
        Ok(())
    }
}

fn describe(key: &[u8], stored: &[u8]) -> (u64, Option<Position>) {
    (entry::stored_cost(key, stored), entry::position(stored))
}
