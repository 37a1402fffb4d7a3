//! Look-ups in the tier. A failure is counted, and is a miss.

use std::any::type_name;
use std::collections::HashSet;

use cache_core::seam::{Purpose, Standing, Stored, Terms};

use super::{Lower, TierKey, TierValue};
use crate::{Record, TierError, TierErrorKind, codec};

/// What the tier has for a key.
pub(super) struct Found<V> {
    /// `None` if the record holds no value of this cache's type and version.
    pub(super) stored: Option<Stored<V>>,
    pub(super) record: Record,
}

impl<K: TierKey, V: TierValue> Lower<K, V> {
    pub(super) async fn look_up(
        &self,
        keys: &[(&K, Purpose, Terms)],
    ) -> Vec<Result<Option<Found<V>>, TierError>> {
        let (mut found, mut places, mut asked) = (Vec::new(), Vec::new(), Vec::new());
        for &(key, _, terms) in keys {
            let bytes = self.key_bytes(key);
            let spilled = (bytes.as_ref().ok()).and_then(|bytes| self.spilled(key, bytes, terms));
            found.push(match (bytes, spilled) {
                (Ok(bytes), None) => {
                    places.push(found.len());
                    asked.push(bytes);
                    Ok(None)
                }
                (bytes, spilled) => bytes.map(|_| spilled),
            });
        }
        let read = self
            .bottom
            .batch("read", asked.len(), |store| store.read(&asked));
        for ((record, place), bytes) in read.await.into_iter().zip(places).zip(&asked) {
            let decode = |record| self.decode(bytes, record, keys[place].2);
            found[place] = record.map(|record| record.map(decode));
        }
        for (found, &(_, purpose, _)) in found.iter().zip(keys) {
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
