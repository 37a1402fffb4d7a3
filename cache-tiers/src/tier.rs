//! The trait that describes a tier: a blocking store of bytes with lifetimes.

use std::time::{Duration, SystemTime};

use crate::store::Store;
use crate::{TierContext, TierError};

/// A store below memory. Implement `get`, `put`, `remove` and `clear` to add your own.
///
/// The cache serialises keys and values, runs one load per key, and never has two writes of one key
/// in progress. Methods may block: async callers reach them through a thread pool.
pub trait Tier: Send + Sync + 'static {
    /// Called once, when the cache is built, before any other method but [`role`](Self::role).
    ///
    /// # Errors
    /// An error fails the build.
    fn open(&mut self, context: TierContext) -> Result<(), TierError> {
        let _ = context;
        Ok(())
    }

    /// Which entries the tier is given. Asked once.
    fn role(&self) -> TierRole {
        TierRole::Shared
    }

    /// The record for `key` with the time that it has left, unless it is absent or has expired.
    ///
    /// # Errors
    /// The cache counts an error, and treats it as a miss.
    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError>;

    /// What [`get`](Self::get) returns for each key, in order. Override it to save round trips.
    fn get_many(&self, keys: &[&[u8]]) -> Vec<Result<Option<Record>, TierError>> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    /// Stores `record`. Once this returns, the key's older value must never be read again.
    ///
    /// # Errors
    /// An error goes to the caller of the write.
    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError>;

    /// Removes `key`, and voids any lease on it.
    ///
    /// # Errors
    /// An error goes to the caller of the invalidation.
    fn remove(&self, key: &[u8]) -> Result<(), TierError>;

    /// Removes all of this cache's records, and voids its leases.
    ///
    /// # Errors
    /// An error goes to the caller.
    fn clear(&self) -> Result<(), TierError>;

    /// The keys that have records, in any order and perhaps repeated, or `None` if the store cannot
    /// list them. A key that is written or removed meanwhile may be missed.
    ///
    /// `cache-manager` asks, to iterate and to tell a writer of every removal.
    ///
    /// # Errors
    /// An error goes to the caller.
    fn keys(&self) -> Result<Option<Vec<Vec<u8>>>, TierError> {
        Ok(None)
    }

    /// Asks for the right to load a key that was missing. `waited` is the time since the first asking.
    ///
    /// The cache orders loads and writes within its process. Override this, [`fill`](Self::fill) and
    /// [`release`](Self::release) to order them between processes too.
    ///
    /// # Errors
    /// The cache counts an error, and loads the value for memory alone.
    fn lease(&self, key: &[u8], waited: Duration) -> Result<Lease, TierError> {
        let _ = waited;
        Ok(self
            .get(key)?
            .map_or(Lease::Granted(LeaseToken::new(0)), Lease::Found))
    }

    /// Stores a loaded value and ends the lease, unless the lease has been voided.
    ///
    /// # Errors
    /// The cache counts an error, and keeps the value in memory.
    fn fill(&self, key: &[u8], token: LeaseToken, record: Record) -> Result<Fill, TierError> {
        let _ = token;
        self.put(key, record).map(|()| Fill::Stored)
    }

    /// Ends a lease whose load gave nothing to store.
    fn release(&self, key: &[u8], token: LeaseToken) {
        let _ = (key, token);
    }

    /// Waits until every earlier write has reached the store.
    ///
    /// # Errors
    /// An error goes to the caller.
    fn flush(&self) -> Result<(), TierError> {
        Ok(())
    }

    /// Flushes, and gives up files, connections and threads. Called once, at the latest when the
    /// cache's last handle is dropped. A call that another thread had begun may still arrive.
    ///
    /// # Errors
    /// An error goes to the caller, or to the log.
    fn close(&self) -> Result<(), TierError> {
        self.flush()
    }

    /// Whether the store is working, as far as is known without I/O.
    fn is_available(&self) -> bool {
        true
    }

    /// How much the store holds, if that is known without I/O.
    fn size(&self) -> Option<TierSize> {
        None
    }

    /// The wider interface of a built-in tier, once it is open.
    #[doc(hidden)]
    fn store(&self) -> Option<&dyn Store> {
        None
    }
}

impl<T: Tier + ?Sized> Tier for Box<T> {
    fn open(&mut self, context: TierContext) -> Result<(), TierError> {
        (**self).open(context)
    }
    fn role(&self) -> TierRole {
        (**self).role()
    }
    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        (**self).get(key)
    }
    fn get_many(&self, keys: &[&[u8]]) -> Vec<Result<Option<Record>, TierError>> {
        (**self).get_many(keys)
    }
    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        (**self).put(key, record)
    }
    fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        (**self).remove(key)
    }
    fn clear(&self) -> Result<(), TierError> {
        (**self).clear()
    }
    fn keys(&self) -> Result<Option<Vec<Vec<u8>>>, TierError> {
        (**self).keys()
    }
    fn lease(&self, key: &[u8], waited: Duration) -> Result<Lease, TierError> {
        (**self).lease(key, waited)
    }
    fn fill(&self, key: &[u8], token: LeaseToken, record: Record) -> Result<Fill, TierError> {
        (**self).fill(key, token, record)
    }
    fn release(&self, key: &[u8], token: LeaseToken) {
        (**self).release(key, token);
    }
    fn flush(&self) -> Result<(), TierError> {
        (**self).flush()
    }
    fn close(&self) -> Result<(), TierError> {
        (**self).close()
    }
    fn is_available(&self) -> bool {
        (**self).is_available()
    }
    fn size(&self) -> Option<TierSize> {
        (**self).size()
    }
    fn store(&self) -> Option<&dyn Store> {
        (**self).store()
    }
}

/// How memory and a tier divide the entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TierRole {
    /// The tier takes what memory evicts for size. No other cache uses it.
    Overflow,
    /// The tier takes every write and load. No other cache uses it.
    Persistent,
    /// The tier takes every write and load, and other caches may change it. Memory holds copies.
    Shared,
    /// As `Shared`, but memory holds nothing: every look-up goes to the tier.
    Remote,
}

/// A serialised value and the time that it has left.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The value, as MessagePack.
    pub value: Vec<u8>,
    /// The time until the record expires, however often it is read.
    pub time_to_live: Option<Duration>,
    /// The time until the record expires if it is not written again. Only an
    /// [`Overflow`](TierRole::Overflow) or [`Persistent`](TierRole::Persistent) tier is given one, and
    /// need not give it back.
    pub time_to_idle: Option<Duration>,
    /// When the value was written, by [`TierContext::now`], if that is known.
    pub(crate) written: Option<SystemTime>,
    /// For this last part of `time_to_live` the value has expired, and only stands in for a load
    /// that fails.
    pub(crate) stale_for: Duration,
    /// What `invalidate_tag` finds it by.
    pub(crate) tags: Vec<String>,
    /// Tells this write of its key from others. A shared store sets it on what it reads.
    pub(crate) version: u64,
}

impl Record {
    /// A record that expires after `time_to_live`, or never.
    #[must_use]
    pub fn new(value: Vec<u8>, time_to_live: Option<Duration>) -> Self {
        Self {
            value,
            time_to_live,
            time_to_idle: None,
            written: None,
            stale_for: Duration::ZERO,
            tags: Vec::new(),
            version: 0,
        }
    }

    /// The record as [`Tier::get`] gives it, which knows nothing of stale values.
    pub(crate) fn while_fresh(mut self) -> Option<Self> {
        let stale_for = std::mem::take(&mut self.stale_for);
        self.time_to_live = self.time_to_live.map(|left| left.saturating_sub(stale_for));
        (self.time_to_live != Some(Duration::ZERO)).then_some(self)
    }
}

/// The answer to [`Tier::lease`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lease {
    /// The value has arrived meanwhile.
    Found(Record),
    /// The caller is to load the value, then call [`Tier::fill`] or [`Tier::release`].
    Granted(LeaseToken),
    /// Another process is loading it: ask again after this long.
    RetryAfter(Duration),
    /// Another process has been loading it for too long: load it for memory alone.
    Denied,
    /// The record that the caller wanted to replace has been removed. No lease was taken.
    #[doc(hidden)]
    Gone,
}

/// Tells one lease on a key from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseToken(u64);

impl LeaseToken {
    /// Wraps a number of the tier's choosing.
    #[must_use]
    pub fn new(number: u64) -> Self {
        Self(number)
    }

    /// The number that was wrapped.
    #[must_use]
    pub fn get(self) -> u64 {
        self.0
    }
}

/// The answer to [`Tier::fill`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fill {
    /// The tier holds the value.
    Stored,
    /// The key was written or invalidated during the load, so the value is kept nowhere.
    Outdated,
}

/// How much a tier holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TierSize {
    entries: u64,
    bytes: u64,
}

impl TierSize {
    /// A size of so many entries and bytes.
    #[must_use]
    pub fn new(entries: u64, bytes: u64) -> Self {
        Self { entries, bytes }
    }

    /// The number of entries.
    #[must_use]
    pub fn entry_count(self) -> u64 {
        self.entries
    }

    /// The bytes that count toward the tier's bound.
    #[must_use]
    pub fn byte_count(self) -> u64 {
        self.bytes
    }
}
