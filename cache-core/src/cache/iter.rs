//! Iteration.

use std::fmt;
use std::hash::Hash;
use std::iter::FusedIterator;

use super::Cache;
use crate::engine::Cursor;

/// The entries of a cache, from [`Cache::iter`].
#[must_use = "iterators are lazy"]
pub struct Iter<'a, K, V> {
    cache: &'a Cache<K, V>,
    cursor: Cursor,
}

impl<K, V> Cache<K, V> {
    /// Clones of the entries, in no particular order. This counts as no access.
    ///
    /// No lock is held between items, so the loop may use the cache. An entry that is present
    /// throughout appears exactly once. One that is added or removed meanwhile may or may not
    /// appear, and a key that is removed and added again may appear twice.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter {
            cache: self,
            cursor: Cursor::default(),
        }
    }
}

impl<K, V> Iterator for Iter<'_, K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.cache
            .engine
            .next(&mut self.cursor, |key, value| (key.clone(), value.clone()))
    }
}

impl<K, V> FusedIterator for Iter<'_, K, V> where Self: Iterator {}

impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache,
            cursor: self.cursor.clone(),
        }
    }
}

impl<K, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Iter").field(self.cache).finish()
    }
}

impl<'a, K, V> IntoIterator for &'a Cache<K, V>
where
    Iter<'a, K, V>: Iterator<Item = (K, V)>,
{
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Iter<'a, K, V> {
        self.iter()
    }
}
