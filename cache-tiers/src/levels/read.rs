//! Look-ups in the tier. A failure is counted, and is a miss.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use cache_core::seam::{Acquired, Aftermath, Flight, Owner, Tally};

use super::{Levels, TierKey, TierValue, lifetime};
use crate::{Record, TierError, TierErrorKind, TierRole, codec};

/// A value for memory to keep.
pub(crate) struct Found<V> {
    pub(crate) value: V,
    pub(crate) time_to_live: Option<Duration>,
}

pub(crate) type Read<V> = Result<Option<Found<V>>, TierError>;

impl<K: TierKey, V: TierValue> Levels<K, V> {
    /// Looks below memory for a key that missed it. It never waits for a load.
    pub(crate) fn get(&self, key: &K) -> Option<V> {
        let flight = match self
            .engine()
            .acquire(key, Owner::thread(), &mut Tally::default())
        {
            Acquired::Hit(hit) => return Some(hit.value),
            Acquired::Lead(flight) => Some(flight),
            Acquired::Wait(_) => None,
        };
        let found = self.read(key).ok().flatten()?;
        if let Some(flight) = flight {
            self.promote(flight, &found, &mut Aftermath::new(self.engine()));
            self.spill();
        }
        Some(found.value)
    }

    /// The same for distinct keys, with one call to the tier.
    pub(crate) fn get_many(&self, keys: Vec<K>) -> HashMap<K, V> {
        let mut values = HashMap::new();
        // Dropped after the flights, since a listener may ask for any of their keys.
        let mut after = Aftermath::new(self.engine());
        let mut wanted = Vec::new();
        for key in keys {
            match self
                .engine()
                .acquire(&key, Owner::thread(), &mut Tally::default())
            {
                Acquired::Hit(hit) => drop(values.insert(key, hit.value)),
                Acquired::Lead(flight) => wanted.push((key, Some(flight))),
                Acquired::Wait(_) => wanted.push((key, None)),
            }
        }
        let found = self.read_many(wanted.iter().map(|(key, _)| key));
        for ((key, flight), found) in wanted.into_iter().zip(found) {
            self.count_look_up(found.as_ref());
            let Some(found) = found else { continue };
            if let Some(flight) = flight {
                self.promote(flight, &found, &mut after);
            }
            values.insert(key, found.value);
        }
        drop(after);
        self.spill();
        values
    }

    /// Ends a flight with what the tier holds. Without local copies, those who wait read for
    /// themselves: they may have come after a newer write.
    pub(crate) fn promote(
        &self,
        flight: Flight<'_, K, V>,
        found: &Found<V>,
        after: &mut Aftermath<'_, K, V>,
    ) {
        if self.role != TierRole::Remote {
            flight.complete_in(&found.value, lifetime(found.time_to_live), after);
        }
    }

    /// A key's value in either level. It counts as no access, and copies nothing to memory.
    pub(crate) fn peek(&self, key: &K) -> Option<V> {
        let below = || Some(self.read_uncounted(key).ok()??.value);
        self.engine().peek(key).or_else(below)
    }

    /// The keys of both levels, or `None` if the tier cannot list its own.
    pub(crate) fn keys(&self) -> Result<Option<HashSet<K>>, TierError> {
        // In the order in which an evicted value moves, so that none slips past.
        let mut keys: HashSet<_> = self.cache.iter().map(|(key, _)| key).collect();
        let spilling = self.ledger.spilling_keys().into_iter();
        keys.extend(spilling.filter(|key| self.spilled(key).is_some()));
        Ok(self.call(|tier| tier.keys())?.map(|below| {
            keys.extend(below.iter().filter_map(|bytes| codec::decode(bytes)));
            keys
        }))
    }

    pub(crate) fn read(&self, key: &K) -> Read<V> {
        let read = self.read_uncounted(key);
        self.count_look_up(read.as_ref().ok().and_then(Option::as_ref));
        read
    }

    pub(crate) fn read_uncounted(&self, key: &K) -> Read<V> {
        match self.spilled(key) {
            Some(found) => Ok(Some(found)),
            None => self.call(|tier| tier.get(&codec::encode_key(key)?)?.map(decode).transpose()),
        }
    }

    fn read_many<'k>(&self, keys: impl Iterator<Item = &'k K>) -> Vec<Option<Found<V>>> {
        let (mut found, mut asked) = (Vec::new(), Vec::new());
        for key in keys {
            let spilled = self.spilled(key);
            if spilled.is_none()
                && let Ok(bytes) = self.call(|_| codec::encode_key(key))
            {
                asked.push((found.len(), bytes));
            }
            found.push(spilled);
        }
        let bytes: Vec<_> = asked.iter().map(|(_, bytes)| &**bytes).collect();
        let records = self
            .call(|tier| Ok(tier.get_many(&bytes)))
            .unwrap_or_default();
        for ((index, _), record) in asked.iter().zip(records) {
            found[*index] = self
                .call(|_| record?.map(decode).transpose())
                .ok()
                .flatten();
        }
        found
    }

    /// A value that is on its way down.
    fn spilled(&self, key: &K) -> Option<Found<V>> {
        if self.role != TierRole::Overflow && self.after_access.is_none() {
            return None;
        }
        let spill = self.ledger.spill_of(key)?;
        let [time_to_live, _] = spill.limits()?;
        Some(Found {
            value: spill.value.clone(),
            time_to_live,
        })
    }

    fn count_look_up(&self, found: Option<&Found<V>>) {
        found
            .map_or(&self.counters.misses, |_| &self.counters.hits)
            .add_one();
    }
}

pub(super) fn decode<V: TierValue>(record: Record) -> Result<Found<V>, TierError> {
    let value = codec::decode(&record.value).ok_or_else(|| {
        let message = format!("a stored value is not a {}", std::any::type_name::<V>());
        TierError::new(TierErrorKind::Format, message)
    })?;
    Ok(Found {
        value,
        time_to_live: record.time_to_live,
    })
}
