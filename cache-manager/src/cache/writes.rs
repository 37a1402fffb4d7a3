//! Writes of one key: hold it, tell the writer, and only then change the cache.
//!
//! The conditional ones judge by what the cache holds, and never load, as in JSR-107.

use std::borrow::Borrow;
use std::hash::Hash;

use cache_core::seam::{self, Key, Value};

use super::store::Held;
use super::{Inner, ManagedCache};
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
        if inner.is_plain() {
            inner.store.memory().put(key, value);
            inner.statistics.record_put();
            return Ok(());
        }
        let _deferral = Deferral::new();
        inner
            .write(inner.store.hold_to_overwrite(&key), value)
            .map(drop)
    }

    /// Stores a value, and returns the one that it replaces.
    pub fn get_and_put(&self, key: K, value: V) -> Result<Option<V>, CacheError> {
        self.examine(&key, |inner, held| inner.write(held, value))
    }

    /// Stores a value if the key has none. Returns whether it did.
    pub fn put_if_absent(&self, key: K, value: V) -> Result<bool, CacheError> {
        self.examine(&key, |inner, held| match held.value {
            Some(_) => Ok(false),
            None => inner.write(held, value).map(|_| true),
        })
    }

    /// Stores a value if the key has one. Returns whether it did.
    pub fn replace(&self, key: K, value: V) -> Result<bool, CacheError> {
        self.get_and_replace(key, value).map(|old| old.is_some())
    }

    /// Stores a value if the key has one, and returns that one.
    pub fn get_and_replace(&self, key: K, value: V) -> Result<Option<V>, CacheError> {
        self.examine(&key, |inner, held| match held.value {
            Some(_) => inner.write(held, value),
            None => Ok(None),
        })
    }

    /// Stores a value if the key's value equals `expected`. Returns whether it did.
    pub fn compare_and_replace(&self, key: K, expected: &V, value: V) -> Result<bool, CacheError>
    where
        V: PartialEq,
    {
        self.if_equal(&key, expected, |inner, held| inner.write(held, value))
    }

    /// Removes a key, and returns whether the cache had it. The writer is told either way.
    pub fn remove<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (inner, _deferral) = (self.open()?, Deferral::new());
        inner
            .delete(inner.store.hold(&key.to_owned()))
            .map(|old| old.is_some())
    }

    /// Removes a key, and returns its value. The writer is told even if it had none.
    pub fn get_and_remove<Q>(&self, key: &Q) -> Result<Option<V>, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.examine(&key.to_owned(), Inner::delete)
    }

    /// Removes a key if its value equals `expected`. Returns whether it did.
    pub fn compare_and_remove<Q>(&self, key: &Q, expected: &V) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        V: PartialEq,
    {
        self.if_equal(&key.to_owned(), expected, Inner::delete)
    }

    /// Empties the cache and its tier. Neither the writer nor the listeners are told.
    pub fn clear(&self) -> Result<(), CacheError> {
        self.open()?.store.clear()
    }

    /// [`put`](Self::put), without blocking on the tier. In a cache with no tier, the writer runs on
    /// the calling thread.
    pub async fn put_async(&self, key: K, value: V) -> Result<(), CacheError> {
        self.unblocked(move |cache| cache.put(key, value)).await
    }

    /// [`remove`](Self::remove), in the way of [`put_async`](Self::put_async).
    pub async fn remove_async<Q>(&self, key: &Q) -> Result<bool, CacheError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        self.unblocked(move |cache| cache.remove::<K>(&key)).await
    }

    /// [`clear`](Self::clear), without blocking on the tier.
    pub async fn clear_async(&self) -> Result<(), CacheError> {
        self.unblocked(Self::clear).await
    }

    async fn unblocked<R: Send + 'static>(
        &self,
        operation: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> R {
        #[cfg(feature = "tiers")]
        if self.inner.store.tiered().is_some() {
            let cache = self.clone();
            return blocking::unblock(move || operation(&cache)).await;
        }
        operation(self)
    }

    /// Holds a key for an operation that depends on its value, which counts as a hit or a miss.
    pub(super) fn examine<R>(
        &self,
        key: &K,
        operation: impl FnOnce(&Inner<K, V>, Held<'_, K, V>) -> Result<R, CacheError>,
    ) -> Result<R, CacheError> {
        let (inner, _deferral) = (self.open()?, Deferral::new());
        let held = inner.store.hold(key);
        inner.statistics.record_look_up(held.value.as_ref());
        operation(inner, held)
    }

    fn if_equal(
        &self,
        key: &K,
        expected: &V,
        change: impl FnOnce(&Inner<K, V>, Held<'_, K, V>) -> Result<Option<V>, CacheError>,
    ) -> Result<bool, CacheError>
    where
        V: PartialEq,
    {
        self.examine(key, |inner, held| {
            if held.value.as_ref() == Some(expected) {
                return change(inner, held).map(|_| true);
            }
            inner.touch(key);
            Ok(false)
        })
    }
}

impl<K: Key, V: Value> Inner<K, V> {
    /// Whether a write concerns the engine alone.
    pub(super) fn is_plain(&self) -> bool {
        self.writer.is_none() && self.store.tiered().is_none()
    }

    pub(super) fn write(&self, held: Held<'_, K, V>, value: V) -> Result<Option<V>, CacheError> {
        let writing = self.begin_writing()?;
        writing.tell(|writer| writer.write(held.key(), &value))?;
        self.commit_write(held, value)
    }

    pub(super) fn commit_write(
        &self,
        held: Held<'_, K, V>,
        value: V,
    ) -> Result<Option<V>, CacheError> {
        held.put(value).inspect(|_| self.statistics.record_put())
    }

    pub(super) fn delete(&self, held: Held<'_, K, V>) -> Result<Option<V>, CacheError> {
        let writing = self.begin_writing()?;
        writing.tell(|writer| writer.delete(held.key()))?;
        self.commit_delete(held)
    }

    pub(super) fn commit_delete(&self, held: Held<'_, K, V>) -> Result<Option<V>, CacheError> {
        Ok(held.remove()?.inspect(|_| self.statistics.record_removal()))
    }

    /// Tells expiry and eviction that the key's value was read.
    pub(super) fn touch(&self, key: &K) {
        seam::engine(self.store.memory()).access(key);
    }
}
