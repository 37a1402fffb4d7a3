//! Writes of many keys. With a writer, a batch holds all its keys across one call to it.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Mutex;

use cache_core::seam::{Key, Value};

use super::store::Held;
use super::{Inner, ManagedCache};
use crate::events::Deferral;
use crate::locks::lock;
use crate::{BatchError, CacheError};

/// `remove_all` holds this many keys at a time.
const REMOVAL_BATCH: usize = 1024;

/// Batches take their keys in the order of their hashes, so that no two wait for each other.
#[derive(Default)]
pub(super) struct Gathering {
    order: RandomState,
    /// Keys with equal hashes have no order, so batches that have such keys take turns.
    ties: Mutex<()>,
}

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Stores each entry, with one call to the writer's `write_all`. A repeated key takes its last
    /// value. If the writer fails part way, the cache takes just the entries that it wrote.
    pub fn put_all(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<(), CacheError> {
        let inner = self.open()?;
        if inner.writer.is_none() {
            return entries
                .into_iter()
                .try_for_each(|(key, value)| self.put(key, value));
        }
        let entries = last_of_each(entries);
        if entries.is_empty() {
            return Ok(());
        }
        let _deferral = Deferral::new();
        let held = inner.gather(entries.iter().map(|(key, _)| key));
        let writing = inner.begin_writing()?;
        let written = writing.tell(|writer| writer.write_all(&entries));
        commit(
            held.into_iter().zip(entries),
            written,
            |(held, (_, value))| inner.commit_write(held, value),
        )
    }

    /// Removes each key, with one call to the writer's `delete_all`, whether or not the cache has
    /// them. If the writer fails part way, the cache drops just the keys that it deleted.
    pub fn remove_many(&self, keys: impl IntoIterator<Item = K>) -> Result<(), CacheError> {
        let inner = self.open()?;
        if inner.writer.is_none() {
            return keys
                .into_iter()
                .try_for_each(|key| self.remove(&key).map(drop));
        }
        let keys = distinct(keys);
        if keys.is_empty() {
            return Ok(());
        }
        let _deferral = Deferral::new();
        let held = inner.gather(keys.iter());
        let writing = inner.begin_writing()?;
        let deleted = writing.tell(|writer| writer.delete_all(&keys));
        commit(held, deleted, |held| inner.commit_delete(held))
    }

    /// Removes every entry, and tells the writer and the listeners of each.
    /// [`clear`](Self::clear) tells neither.
    ///
    /// If a tier of your own cannot list its keys, the entries that are only there are cleared untold.
    pub fn remove_all(&self) -> Result<(), CacheError> {
        let inner = self.open()?;
        let store = &inner.store;
        let is_watched =
            inner.writer.is_some() || inner.events.is_heard() || inner.statistics.is_on();
        if store.tiered().is_some() && !is_watched {
            // One step, where each removal would be a commit or a round trip.
            return store.clear();
        }
        if let Some(keys) = store.keys_of_both_levels()? {
            return self.remove_in_batches(keys.into_iter());
        }
        self.remove_in_batches(store.memory().iter().map(|(key, _)| key))?;
        store.tiered().map_or(Ok(()), |tiered| tiered.clear())
    }

    fn remove_in_batches(&self, keys: impl Iterator<Item = K>) -> Result<(), CacheError> {
        let mut keys = keys.peekable();
        while keys.peek().is_some() {
            self.remove_many(keys.by_ref().take(REMOVAL_BATCH))?;
        }
        Ok(())
    }
}

impl<K: Key, V: Value> Inner<K, V> {
    /// Holds distinct keys, and returns them in the order given.
    pub(super) fn gather<'k>(&self, keys: impl Iterator<Item = &'k K>) -> Vec<Held<'_, K, V>> {
        let Gathering { order, ties } = &self.gathering;
        let mut keys: Vec<_> = keys
            .enumerate()
            .map(|(index, key)| (order.hash_one(key), index, key))
            .collect();
        keys.sort_unstable_by_key(|&(rank, ..)| rank);
        let _alone = keys
            .windows(2)
            .any(|pair| pair[0].0 == pair[1].0)
            .then(|| lock(ties));
        let mut held: Vec<_> = keys
            .into_iter()
            .map(|(_, index, key)| (index, self.store.hold(key)))
            .collect();
        held.sort_unstable_by_key(|&(index, _)| index);
        held.into_iter().map(|(_, held)| held).collect()
    }
}

/// Commits every item that reached the source, even after one fails: each is out of date otherwise.
fn commit<T, R>(
    items: impl IntoIterator<Item = T>,
    outcome: Result<(), BatchError<CacheError>>,
    commit: impl FnMut(T) -> Result<R, CacheError>,
) -> Result<(), CacheError> {
    let done = outcome
        .as_ref()
        .map_or_else(|batch| batch.done, |()| usize::MAX);
    let mut result = outcome.map_err(|batch| batch.error);
    for committed in items.into_iter().take(done).map(commit) {
        result = result.and(committed.map(drop));
    }
    result
}

pub(super) fn distinct<K: Key>(keys: impl IntoIterator<Item = K>) -> Vec<K> {
    let mut seen = HashSet::new();
    keys.into_iter()
        .filter(|key| seen.insert(key.clone()))
        .collect()
}

fn last_of_each<K: Key, V>(entries: impl IntoIterator<Item = (K, V)>) -> Vec<(K, V)> {
    let mut positions = HashMap::new();
    let mut kept: Vec<(K, V)> = Vec::new();
    for (key, value) in entries {
        match positions.entry(key.clone()) {
            Entry::Occupied(position) => kept[*position.get()] = (key, value),
            Entry::Vacant(position) => {
                position.insert(kept.len());
                kept.push((key, value));
            }
        }
    }
    kept
}
