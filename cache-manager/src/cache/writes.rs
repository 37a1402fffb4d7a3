//! Writes of one key: hold it, tell the writer, and only then change the cache.
//!
//! The conditional ones judge by what the cache holds, and never load, as in JSR-107.

use std::borrow::Borrow;
use std::hash::Hash;

use cache_core::seam::{Mode, Old, block_on};

use super::ManagedCache;
use crate::CacheError;
use crate::events::Deferral;

impl<K, V> ManagedCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Stores a value.
    #[doc(alias = "insert")]
    pub fn put(&self, key: K, value: V) -> Result<(), CacheError> {
        let inner = self.open()?;
        if inner.is_plain {
            inner.levels.memory().put(key, value);
            return Ok(());
        }
        self.holding(&key, Old::Ignored, |inner, held| {
            inner.write(held, Some(value)).map(drop)
        })
    }

    /// Stores a value, and returns the one that it replaces.
    pub fn get_and_put(&self, key: K, value: V) -> Result<Option<V>, CacheError> {
        self.swap(&key, Some(value))
    }

    /// Stores a value if the key has none. Returns whether it did.
    pub fn put_if_absent(&self, key: K, value: V) -> Result<bool, CacheError> {
        self.examine(&key, Old::Leased, |inner, held| match held.value() {
            Some(_) => Ok(false),
            None => inner.write(held, Some(value)).map(|_| true),
        })
    }

    /// Stores a value if the key has one. Returns whether it did.
    pub fn replace(&self, key: K, value: V) -> Result<bool, CacheError> {
        self.get_and_replace(key, value).map(|old| old.is_some())
    }

    /// Stores a value if the key has one, and returns that one.
    pub fn get_and_replace(&self, key: K, value: V) -> Result<Option<V>, CacheError> {
        self.examine(&key, Old::Leased, |inner, held| match held.value() {
            Some(_) => inner.write(held, Some(value)),
            None => Ok(None),
        })
    }

    /// Stores a value if the key's value equals `expected`. Returns whether it did.
    pub fn compare_and_replace(&self, key: K, expected: &V, value: V) -> Result<bool, CacheError>
    where
        V: PartialEq,
    {
        self.if_equal(&key, expected, Some(value))
    }

    /// Removes a key, and returns whether the cache had it. The writer is told either way.
    pub fn remove<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.holding(&key.to_owned(), Old::Read, |inner, held| {
            Ok(inner.write(held, None)?.is_some())
        })
    }

    /// Removes a key, and returns its value. The writer is told even if it had none.
    pub fn get_and_remove<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.swap(&key.to_owned(), None)
    }

    /// Removes a key if its value equals `expected`. Returns whether it did.
    pub fn compare_and_remove<Q>(&self, key: &Q, expected: &V) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        V: PartialEq,
    {
        self.if_equal(&key.to_owned(), expected, None)
    }

    /// Empties the cache and its tier. Neither the writer nor the listeners are told.
    pub fn clear(&self) -> Result<(), CacheError> {
        block_on(self.open()?.clear(Mode::Blocking))
    }

    /// [`put`](Self::put), without blocking on the tier. In a cache with no tier, the writer runs on
    /// the calling thread.
    pub async fn put_async(&self, key: K, value: V) -> Result<(), CacheError> {
        self.holding_async(key, Old::Ignored, |inner, held| {
            inner.write(held, Some(value)).map(drop)
        })
        .await
    }

    /// [`remove`](Self::remove), in the way of [`put_async`](Self::put_async).
    pub async fn remove_async<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.holding_async(key.to_owned(), Old::Read, |inner, held| {
            Ok(inner.write(held, None)?.is_some())
        })
        .await
    }

    /// [`clear`](Self::clear), without blocking on the tier.
    pub async fn clear_async(&self) -> Result<(), CacheError> {
        let (inner, cache) = (self.open()?, self.clone());
        match &inner.pool {
            Some(pool) => pool.run(move || cache.clear()).await,
            None => cache.clear(),
        }
    }

    fn if_equal(&self, key: &K, expected: &V, new: Option<V>) -> Result<bool, CacheError>
    where
        V: PartialEq,
    {
        let (inner, _deferral, mut seen) = (self.open()?, Deferral::new(), None);
        let held = block_on(inner.hold_if(key, |value| {
            seen = Some(());
            value == expected
        }))?;
        inner.journal.statistics.record_look_up(seen.as_ref());
        let Some(held) = held else {
            inner.touch(key);
            return Ok(false);
        };
        inner.write(held, new).map(|_| true)
    }
}
