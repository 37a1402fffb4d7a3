//! Look-ups in the tier. A failure is counted, and is a miss.

use std::any::type_name;
use std::collections::HashSet;

use cache_core::seam::{Mode, Purpose, Standing, Stored, Terms};

use super::{Lower, TierKey, TierValue};
use crate::{Record, TierError, TierErrorKind, codec};

/// What the tier has for a key.
pub(super) struct Found<V> {
    /// `None` if the record holds no value of this cache's type and version.
    pub(super) stored: Option<Stored<V>>,
    pub(super) record: Record,
}

impl<K: TierKey, V: TierValue> Lower<K, V> {
    /// Looks for `count` keys, which `key_at` gives.
    pub(super) async fn look_up<'k>(
        &self,
        count: usize,
        key_at: impl Fn(usize) -> (&'k K, Purpose, Terms),
        mode: Mode,
    ) -> Vec<Result<Option<Found<V>>, TierError>> {
        let (mut found, mut asked) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for (key, _, terms) in (0..count).map(&key_at) {
            let bytes = self.key_bytes(key);
            let spilled = (bytes.as_ref().ok()).and_then(|bytes| self.spilled(key, bytes, terms));
            found.push(match (bytes, spilled) {
                (Ok(bytes), None) => {
                    asked.push(bytes);
                    Ok(None)
                }
                (bytes, spilled) => bytes.map(|_| spilled),
            });
        }
        let read = self
            .bottom
            .batch("read", asked.len(), |store| store.read(&asked, mode));
        let mut records = read.await.into_iter().zip(&asked);
        for (found, (_, purpose, terms)) in found.iter_mut().zip((0..count).map(&key_at)) {
            if matches!(found, Ok(None))
                && let Some((record, bytes)) = records.next()
            {
                let decode = |record| self.decode(bytes, record, terms);
                *found = record.map(|record| record.map(decode));
            }
            let stored = found
                .as_ref()
                .ok()
                .and_then(|it| it.as_ref()?.stored.as_ref());
            match stored.filter(|stored| stored.standing != Standing::Stale) {
                _ if purpose != Purpose::LookUp => continue,
                Some(_) => self.bottom.counters.hits.add_one(),
                None => self.bottom.counters.misses.add_one(),
            };
        }
        found
    }

    pub(super) fn decode(&self, key: &[u8], record: Record, terms: Terms) -> Found<V> {
        let value = self
            .memory
            .codec
            .decode_value(&record.value)
            .ok_or_else(|| {
                let message = format!("a stored value is not a {}", type_name::<V>());
                TierError::new(TierErrorKind::Format, message)
            });
        let stored = self.bottom.counted(value).ok().map(|value| {
            let (lifetime, standing) = self.remainder(key, &record, terms);
            Stored {
                value,
                lifetime,
                standing,
            }
        });
        Found { stored, record }
    }

    /// The keys of both levels, or `None` if the tier cannot list its own.
    pub(super) async fn list(&self) -> Result<Option<HashSet<K>>, TierError> {
        // In the order in which an evicted value moves, so that none slips past.
        let mut keys: HashSet<_> = self.memory.cache.iter().map(|(key, _)| key).collect();
        keys.extend(self.ledger.spilling_keys());
        let below = self.bottom.call("keys", |store| store.list()).await?;
        Ok(below.map(|below| {
            keys.extend(below.iter().filter_map(|bytes| codec::decode_key(bytes)));
            keys
        }))
    }
}
