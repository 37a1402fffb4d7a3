//! Operations that read and write one key in a single step, and walks over both levels.
//!
//! Over a shared tier they hold the key's lease, so they are atomic across nodes too.

use std::borrow::Borrow;
use std::collections::HashSet;
use std::convert::Infallible;
use std::future::ready;
use std::hash::Hash;
use std::time::Duration;

use cache_core::seam::{Held, Lifetime, Mode, Old, block_on};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::TieredCache;
use crate::TierError;

/// How many of the tier's values a walk reads at a time.
const STEP: usize = 256;

impl<K, V> TieredCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
{
    fn hold(&self, key: &K, old: Old) -> Result<Held<'_, K, V>, TierError> {
        block_on(self.levels.path().hold(key, old, Mode::Blocking)).map_err(TierError::of)
    }

    /// Stores `value`, or else removes the key, and returns the old value.
    fn swap(mut held: Held<'_, K, V>, value: Option<V>) -> Result<Option<V>, TierError> {
        let old = held.take_value();
        let set = held.set(value.map(|value| (value, Lifetime::Default)));
        block_on(set).map(|_| old).map_err(TierError::of)
    }

    /// Stores `value` if `condition` holds for the old value. Returns that value, and whether it did.
    fn put_if(
        &self,
        key: &K,
        value: V,
        condition: impl FnOnce(Option<&V>) -> bool,
    ) -> Result<(Option<V>, bool), TierError> {
        let mut held = self.hold(key, Old::Leased)?;
        match condition(held.value()) {
            true => Ok((Self::swap(held, Some(value))?, true)),
            false => Ok((held.take_value(), false)),
        }
    }

    /// Replaces the value of `key`, in either level, with what `update` makes of it, and returns
    /// that. `None` stands for no value, both ways.
    ///
    /// `update` runs once at most. Meanwhile other writes and loads of the key wait, and so do other
    /// nodes' computes, conditional writes and loads of it. Another node's `put` or `invalidate` does
    /// not wait: it wins, as if it had come just afterwards.
    ///
    /// # Errors
    /// As for [`put`](Self::put). If a shared tier is away from the start, or another node holds the
    /// key for longer than the tier waits, `update` does not run and the entry is as it was.
    ///
    /// # Panics
    /// If `update` writes or loads this same key, which would wait for ever.
    pub fn compute(
        &self,
        key: K,
        update: impl FnOnce(Option<V>) -> Option<V>,
    ) -> Result<Option<V>, TierError> {
        let Ok(value) = self.try_compute(key, |old| Ok::<_, Infallible>(update(old)))?;
        Ok(value)
    }

    /// Like [`compute`](Self::compute), for an update that can fail or decline. The inner error is
    /// that of `update`, after which the entry is as it was.
    pub fn try_compute<E>(
        &self,
        key: K,
        update: impl FnOnce(Option<V>) -> Result<Option<V>, E>,
    ) -> Result<Result<Option<V>, E>, TierError> {
        let compute = self
            .levels
            .path()
            .compute(&key, Mode::Blocking, |old| ready(update(old)));
        block_on(compute).map_err(TierError::of)
    }

    /// The async form of [`compute`](Self::compute), with the same errors.
    pub async fn compute_async<F: Future<Output = Option<V>>>(
        &self,
        key: K,
        update: impl FnOnce(Option<V>) -> F,
    ) -> Result<Option<V>, TierError> {
        let update = |old| async { Ok::<_, Infallible>(update(old).await) };
        let Ok(value) = self.try_compute_async(key, update).await?;
        Ok(value)
    }

    /// The async form of [`try_compute`](Self::try_compute), with the same errors.
    pub async fn try_compute_async<E, F: Future<Output = Result<Option<V>, E>>>(
        &self,
        key: K,
        update: impl FnOnce(Option<V>) -> F,
    ) -> Result<Result<Option<V>, E>, TierError> {
        let compute = self.levels.path().compute(&key, Mode::Async, update);
        compute.await.map_err(TierError::of)
    }

    /// Like [`invalidate`](Self::invalidate), and returns the value. It fails as that does, and also,
    /// having removed the key, if another node holds it for longer than the tier waits.
    pub fn remove<Q>(&self, key: &Q) -> Result<Option<V>, TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        Self::swap(self.hold(&key.to_owned(), Old::Swapped)?, None)
    }

    /// Stores a value, and returns the one that it replaced. It fails as [`remove`](Self::remove) does.
    pub fn get_and_put(&self, key: K, value: V) -> Result<Option<V>, TierError> {
        Self::swap(self.hold(&key, Old::Swapped)?, Some(value))
    }

    /// Stores a value if `key` has none. Otherwise returns the one that it has. It fails as `compute`
    /// does.
    pub fn put_if_absent(&self, key: K, value: V) -> Result<Option<V>, TierError> {
        Ok(self.put_if(&key, value, |old| old.is_none())?.0)
    }

    /// Stores a value only if `key` has one, and returns that. It fails as `compute` does.
    pub fn replace(&self, key: K, value: V) -> Result<Option<V>, TierError> {
        Ok(self.put_if(&key, value, |old| old.is_some())?.0)
    }

    /// Stores a value only if the present one equals `expected`. Returns whether it did. It fails as
    /// `compute` does.
    pub fn compare_and_replace(&self, key: K, expected: &V, value: V) -> Result<bool, TierError>
    where
        V: PartialEq,
    {
        Ok(self.put_if(&key, value, |old| old == Some(expected))?.1)
    }

    /// Removes and returns the value of `key` if `condition` holds for it. Otherwise the key is left
    /// alone, and so is its load. While one runs, a `condition` that holds is asked a second time, when
    /// the key is held. It fails as `compute` does.
    pub fn remove_if<Q>(
        &self,
        key: &Q,
        condition: impl FnMut(&V) -> bool,
    ) -> Result<Option<V>, TierError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (path, key) = (self.levels.path(), key.to_owned());
        let held = block_on(path.hold_if(&key, Mode::Blocking, condition));
        (held.map_err(TierError::of)?).map_or(Ok(None), |held| Self::swap(held, None))
    }

    /// Expires the value of `key` after `ttl`, in both levels, by writing it again. Returns whether it
    /// has one. It fails as `compute` does.
    pub fn set_time_to_live<Q>(&self, key: &Q, ttl: Duration) -> Result<bool, TierError>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let mut held = self.hold(&key.to_owned(), Old::Leased)?;
        let Some(value) = held.take_value() else {
            return Ok(false);
        };
        block_on(held.put(value, Lifetime::Fixed(ttl))).map_err(TierError::of)?;
        Ok(true)
    }

    /// The entries of both levels, in no particular order. It lists the keys now, and blocks to read
    /// the tier's values as it goes. This counts as no access, and copies nothing to memory.
    ///
    /// If a tier of your own cannot list its keys, these are memory's entries alone.
    ///
    /// # Errors
    /// If the tier fails to list its keys. A value that it then fails to read is left out.
    pub fn iter(&self) -> Result<impl Iterator<Item = (K, V)> + '_, TierError> {
        let path = self.levels.path();
        let mut keys = match block_on(path.keys(Mode::Blocking)).map_err(TierError::of)? {
            Some(keys) => keys.into_iter(),
            None => self
                .memory()
                .iter()
                .map(|(key, _)| key)
                .collect::<HashSet<_>>()
                .into_iter(),
        };
        let next_step = move || {
            let step: Vec<_> = keys.by_ref().take(STEP).collect();
            let values = block_on(path.peek_all(&step, Mode::Blocking));
            (!step.is_empty()).then(|| step.into_iter().zip(values))
        };
        let entries = std::iter::from_fn(next_step).flatten();
        Ok(entries.filter_map(|(key, value)| Some((key, value?))))
    }
}
