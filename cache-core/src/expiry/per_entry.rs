//! Lifetimes that the user decides entry by entry.

use std::time::Duration;

/// Decides how long each entry lives, for `CacheBuilder::expire_after`.
///
/// Each method returns the time that the entry has left from now, or `None` for no limit. They run
/// with no lock held. When writes to one key race, a method may be asked again, and only its last
/// answer is used.
///
/// A closure `|key: &K, value: &V| -> Option<Duration>` is an `Expiry` that decides on every write.
/// It must mark both arguments as references, if only as `|_: &_, _: &_|`.
#[allow(unused_variables)]
pub trait Expiry<K, V>: Send + Sync + 'static {
    /// The lifetime of a value for a key that had none, or an expired one.
    fn after_create(&self, key: &K, value: &V) -> Option<Duration>;

    /// The lifetime of a value that replaces another, which had `time_left`. By default it is that
    /// of a new entry.
    fn after_update(&self, key: &K, value: &V, time_left: Option<Duration>) -> Option<Duration> {
        self.after_create(key, value)
    }

    /// The lifetime of an entry that was just read. By default it keeps its `time_left`.
    fn after_read(&self, key: &K, value: &V, time_left: Option<Duration>) -> Option<Duration> {
        time_left
    }

    /// Whether to call `after_read`. This is asked once, when the cache is built. Return `false` to
    /// spare each hit a clone of its key.
    fn tracks_reads(&self) -> bool {
        true
    }
}

impl<K, V, F> Expiry<K, V> for F
where
    F: Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
{
    fn after_create(&self, key: &K, value: &V) -> Option<Duration> {
        self(key, value)
    }

    fn tracks_reads(&self) -> bool {
        false
    }
}
