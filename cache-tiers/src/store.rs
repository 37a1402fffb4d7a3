//! What a cache asks of the store below it: batches of keys, answered by futures.
//!
//! The built-in tiers implement [`Store`], and show it through [`Tier::store`](crate::Tier::store).
//! Any other tier is adapted. Opening, role, availability and size stay with `Tier`.
//!
//! - A batch holds distinct keys, and is answered key by key, in order.
//! - The cache never has two writes or fills of one key in progress.
//! - The future of a `write`, `lease` or `settle` is polled to its end. Any other may be dropped.
//! - Any thread may poll a future, under any executor or none.

use std::pin::Pin;
use std::time::Duration;

use cache_core::seam::Mode;

use crate::{Fill, Lease, LeaseToken, Record, TierError};

/// The answer to one call.
pub type Reply<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The answer to a batch.
pub type Replies<'a, T> = Reply<'a, Vec<Result<T, TierError>>>;

/// What polling a store's futures does to the thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Polling {
    /// It may block, as may the call that makes the future. Async callers go through the cache's
    /// own pool of threads.
    Blocks,
    /// It never blocks.
    Yields,
}

/// A write by the program. It voids any lease on its key.
#[derive(Clone, Debug)]
pub struct Write {
    /// The key.
    pub key: Vec<u8>,
    /// What to store, or `None` to remove the key.
    pub record: Option<Record>,
}

/// A request for the right to load a key.
#[derive(Clone, Debug)]
pub struct Ask {
    /// The key.
    pub key: Vec<u8>,
    /// The time since the first asking.
    pub waited: Duration,
    /// The `version` of a record that the cache has seen and wants to replace,
    /// because it is due, stale, of another type, or the input of a `compute`. That record counts
    /// as absent, and stays readable until the fill. Any other is `Found`.
    pub replacing: Option<u64>,
}

/// The end of a lease.
#[derive(Clone, Debug)]
pub struct Settlement {
    /// The key.
    pub key: Vec<u8>,
    /// The lease.
    pub token: LeaseToken,
    /// What becomes of the key.
    pub ending: Ending,
}

/// What the holder of a lease does to its key.
#[derive(Clone, Debug)]
pub enum Ending {
    /// It stores what it has loaded.
    Fill(Record),
    /// It stores what the program has made of the old value, which must not stay.
    Put(Record),
    /// It removes what it has read.
    Remove,
    /// It changes nothing.
    Release,
}

impl Ending {
    /// What is stored.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Self::Fill(record) | Self::Put(record) => Some(record),
            Self::Remove | Self::Release => None,
        }
    }
}

/// A store of records, as its cache uses it.
pub trait Store: Send + Sync {
    /// Asked once.
    fn polling(&self) -> Polling;

    /// The lifetime for a record that would have none. Asked once. The cache then gives it to both
    /// levels.
    fn default_time_to_live(&self) -> Option<Duration> {
        None
    }

    /// The record, with the time it has left, and its `written` and `stale_for`. A shared store
    /// gives its `version` and `tags` too. Any store may block a caller of `Mode::Blocking`.
    fn read<'a>(
        &'a self,
        key: &'a [u8],
        mode: Mode,
    ) -> Reply<'a, Result<Option<Record>, TierError>>;

    /// The same for a batch.
    fn read_all<'a>(&'a self, keys: &'a [Vec<u8>]) -> Replies<'a, Option<Record>>;

    /// Stores and removes, in one commit or round trip.
    fn write(&self, writes: Vec<Write>) -> Replies<'_, ()>;

    /// Stores what memory has evicted. No program's write depends on it.
    fn spill(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        self.write(writes)
    }

    /// As [`Tier::lease`](crate::Tier::lease). Something under the key that the store itself cannot
    /// read counts as absent. A store that no other cache uses is never asked: its loads are read
    /// and written.
    fn lease<'a>(&'a self, asks: &'a [Ask]) -> Replies<'a, Lease> {
        let granted = |_| Ok(Lease::Granted(LeaseToken::new(0)));
        Box::pin(std::future::ready(asks.iter().map(granted).collect()))
    }

    /// Ends leases. A change is `Outdated`, and not made, if its key has been written or one of its
    /// tags removed since the lease was granted. Only the answer to a record need tell which.
    ///
    /// A store that no other cache uses gets its loaded values here too, with a token of 0, so that
    /// it can tell them from the program's writes.
    fn settle(&self, settlements: Vec<Settlement>) -> Replies<'_, Fill>;

    /// Removes the records that have `tag`, and tells the other nodes.
    fn remove_tag<'a>(&'a self, tag: &'a str) -> Reply<'a, Result<(), TierError>>;

    /// As [`Tier::clear`](crate::Tier::clear).
    fn remove_all(&self) -> Reply<'_, Result<(), TierError>>;

    /// As [`Tier::keys`](crate::Tier::keys).
    fn list(&self) -> Reply<'_, Result<Option<Vec<Vec<u8>>>, TierError>>;
}
