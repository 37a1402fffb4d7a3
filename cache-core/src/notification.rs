//! What a removal listener is told.

use cache_stats::RemovalCause;

/// A value that has left a cache, with its key and the reason.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RemovalNotification<K, V> {
    /// The key that the value was stored under.
    pub key: K,
    /// The value that left.
    pub value: V,
    /// Why it left.
    pub cause: RemovalCause,
}

impl<K, V> RemovalNotification<K, V> {
    /// A notification, for testing a listener or passing one on.
    #[must_use]
    pub fn new(key: K, value: V, cause: RemovalCause) -> Self {
        Self { key, value, cause }
    }
}
