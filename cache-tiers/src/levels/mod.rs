//! Memory and a tier, kept in step. Everything here may block; `cache` adds the async forms.
//!
//! A write claims its key in memory, changes the tier, and then changes memory. A look-up leads the
//! key's flight through the tier and the loader. The `ledger` keeps older values from overtaking newer
//! ones on the way down.

mod bulk;
mod ledger;
mod load;
mod memory;
mod read;
mod write;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_core::seam::{self, Engine, Key, Lifetime, Value};
use cache_core::{Cache, CacheBuilder, Expiry};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::bulk::{Bulk, Led};
use self::ledger::Ledger;
pub(crate) use self::load::{Landing, Missed, Step};
use self::memory::Memory;
use crate::stats::Counters;
use crate::{Tier, TierContext, TierError, TierErrorKind, TierRole};

/// Short for the bounds on a key.
pub trait TierKey: Key + Serialize + DeserializeOwned {}
impl<K: Key + Serialize + DeserializeOwned> TierKey for K {}

/// Short for the bounds on a value.
pub trait TierValue: Value + Serialize + DeserializeOwned {}
impl<V: Value + Serialize + DeserializeOwned> TierValue for V {}

pub(crate) struct Levels<K, V> {
    pub(crate) cache: Cache<K, V>,
    pub(crate) tier: Box<dyn Tier>,
    pub(crate) role: TierRole,
    pub(crate) counters: Counters,
    memory: Arc<Memory<K, V>>,
    ledger: Arc<Ledger<K, V>>,
    after_write: Option<Duration>,
    /// The idle limit, if the tier is to know of it.
    after_access: Option<Duration>,
    /// Taken from memory, so that it is asked once and both levels get the same answer.
    expiry: Option<Box<dyn Expiry<K, V>>>,
    closed: AtomicBool,
    /// Held while the tier closes, so that no second `close` returns with the file still locked.
    closing: Mutex<()>,
    /// `close`, which `Drop` could not name without putting bounds on every type that holds this one.
    close: fn(&Self) -> Result<(), TierError>,
}

impl<K: TierKey, V: TierValue> Levels<K, V> {
    pub(crate) fn open(
        mut builder: CacheBuilder<K, V>,
        mut tier: Box<dyn Tier>,
    ) -> Result<Self, TierError> {
        let (role, ledger) = (tier.role(), Arc::new(Ledger::new()));
        let settings = seam::settings(&mut builder);
        let private = matches!(role, TierRole::Overflow | TierRole::Persistent);
        let after_write = settings.expire_after_write;
        let after_access = settings.expire_after_access.filter(|_| private);
        let expiry = settings.expiry.take();
        // A persistent tier has the value already, but not the time of its last use.
        if role == TierRole::Overflow || after_access.is_some() {
            settings.observers.push(Arc::clone(&ledger) as _);
        }
        let cache = builder
            .try_build()
            .map_err(|e| TierError::new(TierErrorKind::Setting, e))?;
        let memory = Arc::new(Memory::new(cache.clone()));
        tier.open(TierContext {
            above: Some(Arc::downgrade(&memory) as _),
        })?;
        Ok(Self {
            cache,
            tier,
            role,
            counters: Counters::default(),
            memory,
            ledger,
            after_write,
            after_access,
            expiry,
            closed: AtomicBool::new(false),
            closing: Mutex::new(()),
            close: Self::close,
        })
    }

    pub(crate) fn engine(&self) -> &Arc<Engine<K, V>> {
        seam::engine(&self.cache)
    }

    /// How long a value that is written now may live.
    pub(crate) fn time_to_live(&self, key: &K, value: &V) -> Option<Duration> {
        let own = self
            .expiry
            .as_ref()
            .and_then(|expiry| match self.engine().time_left(key) {
                Some((_, most)) => expiry.after_update(key, value, most),
                None => expiry.after_create(key, value),
            });
        own.into_iter().chain(self.after_write).min()
    }

    /// Calls the tier, and counts a failure.
    fn call<T>(
        &self,
        call: impl FnOnce(&dyn Tier) -> Result<T, TierError>,
    ) -> Result<T, TierError> {
        if self.is_closed() {
            return Err(TierError::closed());
        }
        call(&*self.tier).inspect_err(|error| self.count(error))
    }

    /// Logs ever more rarely, since a tier that is down fails every call.
    #[cold]
    fn count(&self, error: &TierError) {
        let count = match error.kind() {
            TierErrorKind::Format => self.counters.undecodable.add_one(),
            _ => self.counters.failures.add_one(),
        };
        if count.is_power_of_two() {
            let name = self.cache.name().unwrap_or("a cache");
            log::warn!("the tier of {name} has failed ({count} so far): {error}");
        }
    }
}

impl<K, V> Levels<K, V> {
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }
}

fn lifetime(time_to_live: Option<Duration>) -> Lifetime {
    time_to_live.map_or(Lifetime::Default, Lifetime::Fixed)
}

impl<K, V> Drop for Levels<K, V> {
    fn drop(&mut self) {
        if let Err(error) = (self.close)(self) {
            log::warn!("closing a cache's tier failed: {error}");
        }
    }
}
