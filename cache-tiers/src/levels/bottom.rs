//! The tier itself, as bytes. Every call to it goes through here, and is traced and counted.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::seam::{Levels, Pool, Span};

use super::adapter::Adapter;
use crate::locks::lock;
use crate::stats::Counters;
use crate::store::{Polling, Replies, Reply, Store};
use crate::{Tier, TierContext, TierError, TierErrorKind, TierRole, TierSize};

/// The most calls to one cache's blocking tier that async callers have running.
const MOST_BLOCKING_CALLS: usize = 64;

pub(crate) struct Bottom {
    adapter: Adapter,
    pub(crate) role: TierRole,
    pub(super) polling: Polling,
    /// Whether a load asks for a lease. A built-in tier that is private has no use for one.
    pub(super) leases: bool,
    pub(crate) pool: Pool,
    pub(crate) counters: Counters,
    name: Option<String>,
    closed: AtomicBool,
    /// Held while the tier closes, so that no second `close` returns with the file still locked.
    closing: Mutex<()>,
}

impl Bottom {
    pub(super) fn new(
        tier: Box<dyn Tier>,
        role: TierRole,
        context: TierContext,
        name: Option<&str>,
    ) -> Self {
        Self {
            role,
            polling: tier.store().map_or(Polling::Blocks, Store::polling),
            leases: match role {
                TierRole::Overflow => false,
                TierRole::Persistent => tier.store().is_none(),
                TierRole::Shared | TierRole::Remote => true,
            },
            adapter: Adapter::new(tier, context),
            pool: Pool::new(MOST_BLOCKING_CALLS),
            counters: Counters::default(),
            name: name.map(str::to_owned),
            closed: AtomicBool::new(false),
            closing: Mutex::new(()),
        }
    }

    /// That of a cache, if it has a tier.
    pub(crate) fn of<K: 'static, V: 'static>(levels: &Levels<K, V>) -> Option<&Self> {
        levels.below()?.untyped().downcast_ref()
    }

    pub(super) fn is_shared(&self) -> bool {
        matches!(self.role, TierRole::Shared | TierRole::Remote)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    pub(crate) fn is_available(&self) -> bool {
        !self.is_closed() && self.adapter.tier.is_available()
    }

    pub(crate) fn size(&self) -> Option<TierSize> {
        self.adapter.tier.size()
    }

    fn begin<'a, T>(
        &'a self,
        what: &'static str,
        keys: usize,
        call: impl FnOnce(&'a dyn Store) -> Reply<'a, T>,
    ) -> Result<(Span, Reply<'a, T>), TierError> {
        if self.is_closed() {
            return Err(TierError::closed());
        }
        let span = Span::tier(self.name.as_deref(), what, keys);
        let reply = span.in_scope(|| call(self.adapter.tier.store().unwrap_or(&self.adapter)));
        Ok((span, reply))
    }

    /// Makes a call for so many `keys` that has one answer.
    pub(super) async fn call<'a, T>(
        &'a self,
        what: &'static str,
        keys: usize,
        call: impl FnOnce(&'a dyn Store) -> Reply<'a, Result<T, TierError>>,
    ) -> Result<T, TierError> {
        let (span, reply) = self.begin(what, keys, call)?;
        self.counted(span.around(reply).await)
    }

    /// Makes a call that has an answer for each of `keys`, unless there are none.
    pub(super) async fn batch<'a, T>(
        &'a self,
        what: &'static str,
        keys: usize,
        call: impl FnOnce(&'a dyn Store) -> Replies<'a, T>,
    ) -> Vec<Result<T, TierError>> {
        if keys == 0 {
            return Vec::new();
        }
        let mut replies = match self.begin(what, keys, call) {
            Ok((span, replies)) => span.around(replies).await,
            Err(closed) => return (0..keys).map(|_| Err(closed.clone())).collect(),
        };
        let too_few = || TierError::new(TierErrorKind::Rejected, "the tier left a key unanswered");
        replies.resize_with(keys, || Err(too_few()));
        replies.into_iter().map(|it| self.counted(it)).collect()
    }

    /// Counts a failure, and logs it ever more rarely, since a tier that is down fails every call.
    pub(super) fn counted<T>(&self, result: Result<T, TierError>) -> Result<T, TierError> {
        result.inspect_err(|error| {
            let count = match error.kind() {
                TierErrorKind::Format => self.counters.undecodable.add_one(),
                _ => self.counters.failures.add_one(),
            };
            if count.is_power_of_two() {
                let name = self.name.as_deref().unwrap_or("a cache");
                log::warn!("the tier of {name} has failed ({count} so far): {error}");
            }
        })
    }

    pub(super) fn flush(&self) -> Result<(), TierError> {
        if self.is_closed() {
            return Err(TierError::closed());
        }
        let span = Span::tier(self.name.as_deref(), "flush", 0);
        self.counted(span.in_scope(|| self.adapter.tier.flush()))
    }

    pub(super) fn close(&self) -> Result<(), TierError> {
        let _closing = lock(&self.closing);
        if self.closed.swap(true, Relaxed) {
            return Ok(());
        }
        self.adapter.tier.close()
    }
}
