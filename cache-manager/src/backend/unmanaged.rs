//! A plain, loading or tiered cache as the attributes use it.

use cache_core::seam::{Boxed, Key, Levels, Lifetime, Mode, Old, Pool, Terms, Value};

use super::evictable::{Evictable, Evicted, KeyType, Outcome, typed};
use super::interface::{Backend, PerKey, Reservation, Rules};
use super::reservation::reserve;
use crate::CacheError;

async fn set<K: Key, V: Value>(
    levels: &Levels<K, V>,
    key: &K,
    value: Option<(V, Lifetime)>,
    mode: Mode,
) -> Outcome {
    let held = levels.path().hold(key, Old::Ignored, mode).await;
    let written = held.map_err(CacheError::tier)?.set(value).await;
    written.map(drop).map_err(CacheError::tier)
}

impl<K: Key, V: Value> Evictable for Levels<K, V> {
    fn key_type(&self) -> KeyType {
        KeyType::of::<K>()
    }

    fn pool(&self) -> Option<&Pool> {
        /// A tiered cache has no threads for writes that block, so all of them share these.
        static POOL: Pool = Pool::new(256);
        self.path().is_tiered().then_some(&POOL)
    }

    fn evict<'a>(&'a self, evicted: Evicted<'a>, mode: Mode) -> Boxed<'a, Outcome> {
        Box::pin(async move {
            match evicted {
                Evicted::Key(key) => set(self, typed(key), None, mode).await,
                Evicted::All => self.path().clear(mode).await.map_err(CacheError::tier),
            }
        })
    }
}

impl<K: Key, V: Value> Backend<K, V> for Levels<K, V> {
    fn reserve(&self, keys: PerKey<K>, rules: Rules, mode: Mode) -> Boxed<'_, Reservation<'_, V>> {
        Box::pin(reserve(self, keys, rules, mode))
    }

    fn put(&self, key: K, value: V, terms: Terms, mode: Mode) -> Boxed<'_, Outcome> {
        Box::pin(async move { set(self, &key, Some((value, terms.into())), mode).await })
    }
}
