//! Writes to both levels. After one fails, memory holds nothing for its key.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Levels, TierKey, TierValue, lifetime};
use crate::context::Above;
use crate::locks::lock;
use crate::{Record, TierError, TierRole, codec};

impl<K: TierKey, V: TierValue> Levels<K, V> {
    /// Stores a value for `time_to_live`, or else for as long as the cache's settings say.
    pub(crate) fn put(
        &self,
        key: &K,
        value: V,
        time_to_live: Option<Duration>,
    ) -> Result<(), TierError> {
        let time_to_live = time_to_live.or_else(|| self.time_to_live(key, &value));
        if time_to_live == Some(Duration::ZERO) {
            return self.invalidate(key);
        }
        let record = match self.role {
            TierRole::Overflow => None,
            _ => match self.record(&value, time_to_live, self.after_access) {
                Ok(record) => Some(record),
                Err(error) => return self.invalidate(key).and(Err(error)),
            },
        };
        let copy = (self.role != TierRole::Remote).then_some((value, time_to_live));
        self.write(key, record, copy)
    }

    pub(crate) fn invalidate(&self, key: &K) -> Result<(), TierError> {
        self.write(key, None, None)
    }

    pub(crate) fn put_all(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), TierError> {
        let put = |(key, value)| self.put(&key, value, None);
        first_error(entries.into_iter().map(put))
    }

    pub(crate) fn invalidate_many(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<(), TierError> {
        first_error(keys.into_iter().map(|key| self.invalidate(&key)))
    }

    /// Gives the tier `record` and memory `copy`. A level that is given nothing loses the key.
    fn write(
        &self,
        key: &K,
        record: Option<Record>,
        copy: Option<(V, Option<Duration>)>,
    ) -> Result<(), TierError> {
        let bytes = codec::encode_key(key);
        // Dropped after the claim, but armed only once there is one: what made claiming panic would
        // make undoing panic too, and abort.
        let mut undo = Undo {
            levels: self,
            key: None,
        };
        let (claim, _) = self.engine().claim(key);
        undo.key = Some(key);
        let write = self.ledger.begin_write(key);
        let generation = self.memory.generation();
        let outcome = self.call(|tier| match record {
            Some(record) => tier.put(&bytes?, record),
            None => tier.remove(&bytes?),
        });
        write.leave_tier();
        match copy.filter(|_| outcome.is_ok()) {
            Some((value, time_to_live)) => claim.put(value, lifetime(time_to_live)),
            None => claim.remove(),
        }
        drop(write);
        // Memory alone has an overflow tier's new value, so nothing can have made it out of date.
        if self.memory.generation() == generation || self.role == TierRole::Overflow {
            undo.key = None;
        }
        drop(undo);
        self.spill();
        outcome
    }

    pub(crate) fn invalidate_all(&self) -> Result<(), TierError> {
        let _clear = self.ledger.begin_clear();
        let outcome = self.call(|tier| tier.clear());
        self.memory.forget_all();
        outcome
    }

    pub(super) fn record(
        &self,
        value: &V,
        time_to_live: Option<Duration>,
        time_to_idle: Option<Duration>,
    ) -> Result<Record, TierError> {
        let value = codec::encode_value(value).inspect_err(|error| self.count(error))?;
        Ok(Record {
            time_to_idle,
            ..Record::new(value, time_to_live)
        })
    }

    pub(crate) fn has_spills(&self) -> bool {
        self.ledger.has_spills()
    }

    /// Gives the tier what memory has evicted. Whoever adds to memory calls this, and so is held back
    /// when the tier is slow. A value that cannot be stored is simply evicted.
    pub(crate) fn spill(&self) {
        while let Some((busy, spill)) = self.ledger.next_spill() {
            if let Some([live, idle]) = spill.limits() {
                drop(self.copy_down(&busy.key, &spill.value, live, idle));
            }
        }
    }

    fn copy_down(
        &self,
        key: &K,
        value: &V,
        time_to_live: Option<Duration>,
        time_to_idle: Option<Duration>,
    ) -> Result<(), TierError> {
        let record = self.record(value, time_to_live, time_to_idle)?;
        self.call(|tier| tier.put(&codec::encode_key(key)?, record))
    }

    pub(crate) fn flush(&self) -> Result<(), TierError> {
        self.spill();
        let renewed = self.renew_idle_limits();
        self.call(|tier| tier.flush()).and(renewed)
    }

    pub(crate) fn close(&self) -> Result<(), TierError> {
        let renewed = if self.is_closed() {
            Ok(())
        } else {
            self.spill();
            self.renew_idle_limits()
        };
        let _closing = lock(&self.closing);
        if self.closed.swap(true, Relaxed) {
            return Ok(());
        }
        self.tier.close().and(renewed)
    }

    /// Tells a persistent tier when memory's entries were last used, which hits do not.
    fn renew_idle_limits(&self) -> Result<(), TierError> {
        if self.role != TierRole::Persistent || self.after_access.is_none() {
            return Ok(());
        }
        let mut outcome = Ok(());
        for (key, _) in self.cache.iter() {
            let (_claim, value) = self.engine().claim(&key);
            // As a fill, so that a clear either cancels it or waits for it.
            let Some(ticket) = self.ledger.begin_load(&key) else {
                continue;
            };
            if let Some((value, (idle, live))) = value.zip(self.engine().time_left(&key))
                && let Some(_busy) = self.ledger.begin_fill(&key, ticket)
            {
                outcome = outcome.and(self.copy_down(&key, &value, live, idle));
            }
            self.ledger.end_load(&key, ticket);
        }
        outcome
    }
}

/// Runs every write, even after one has failed.
fn first_error(writes: impl Iterator<Item = Result<(), TierError>>) -> Result<(), TierError> {
    writes.reduce(Result::and).unwrap_or(Ok(()))
}

/// Drops memory's copy of a key, which may differ from the tier's after a panic or a clear.
struct Undo<'a, K: TierKey, V: TierValue> {
    levels: &'a Levels<K, V>,
    key: Option<&'a K>,
}

impl<K: TierKey, V: TierValue> Drop for Undo<'_, K, V> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.levels.cache.invalidate(key);
        }
    }
}
