//! The tier's part in a load, as blocking steps that a thread or a future takes one after another.

use std::sync::Arc;
use std::time::Duration;

use cache_core::seam::{Aftermath, Flight, Tally};

use super::ledger::Ticket;
use super::read::{Found, decode};
use super::{Levels, TierKey, TierValue, lifetime};
use crate::{Fill, Lease, LeaseToken, TierError, TierErrorKind, TierRole, codec};

/// Where a caller has looked for a key, and been counted, before it takes the key's flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Missed {
    Memory,
    Both,
}

impl Missed {
    pub(crate) fn tally(self) -> Tally {
        match self {
            Self::Memory => Tally::default(),
            Self::Both => Tally::uncounted(),
        }
    }
}

/// What the leader of a key's flight is to do next.
pub(crate) enum Step<K: TierKey, V: TierValue> {
    Found(Found<V>),
    /// Run the loader. Without a permit, the value is for memory alone.
    Load(Option<Permit<K, V>>),
    /// Another process is loading: pause, and ask for the lease again.
    Pause(Duration),
}

/// What became of a loaded value on its way to the tier.
#[derive(Clone, Copy)]
pub(crate) enum Landing {
    Stored,
    /// The tier was not given it, or failed. Memory may keep it all the same.
    Local,
    /// A write has overtaken it.
    Outdated,
}

/// The right to store one loaded value in the tier.
pub(crate) struct Permit<K: TierKey, V: TierValue> {
    levels: Arc<Levels<K, V>>,
    key: K,
    bytes: Vec<u8>,
    /// `None` if a write in this process has overtaken the load from the start.
    ticket: Option<Ticket>,
    lease: Option<LeaseToken>,
}

impl<K: TierKey, V: TierValue> Levels<K, V> {
    pub(crate) fn first_step(self: &Arc<Self>, key: &K, missed: Missed) -> Step<K, V> {
        // The tier may have gained the key before this flight began. A lease looks again by itself.
        let read = match (missed, self.role) {
            (Missed::Memory, _) => self.read(key),
            (Missed::Both, TierRole::Overflow) => self.read_uncounted(key),
            (Missed::Both, _) => Ok(None),
        };
        match read {
            Ok(Some(found)) => Step::Found(found),
            Err(error) if !is_unusable(&error) => Step::Load(None),
            _ if self.role == TierRole::Overflow => Step::Load(None),
            _ => self.lease(key, Duration::ZERO),
        }
    }

    pub(crate) fn lease(self: &Arc<Self>, key: &K, waited: Duration) -> Step<K, V> {
        let Ok(bytes) = self.call(|_| codec::encode_key(key)) else {
            return Step::Load(None);
        };
        let (levels, ticket) = (Arc::clone(self), self.ledger.begin_load(key));
        let mut permit = Permit {
            levels,
            key: key.clone(),
            bytes,
            ticket,
            lease: None,
        };
        if ticket.is_none() {
            return Step::Load(Some(permit));
        }
        let asked = self.call(|_| match permit.ask(waited) {
            Err(error) if is_unusable(&error) => {
                permit.make_way().and_then(|()| permit.ask(waited))
            }
            asked => asked,
        });
        match asked {
            Ok(Some(step)) => step,
            Ok(None) => Step::Load(Some(permit)),
            Err(_) => Step::Load(None),
        }
    }

    /// Ends a flight with the loader's value. If that is out of date, those who wait start afresh:
    /// they may have come after the write that made it so. Without local copies nothing tells of
    /// another node's write since the fill, so there they always do.
    pub(crate) fn land(
        &self,
        flight: Flight<'_, K, V>,
        loaded: &Found<V>,
        landing: Landing,
        after: &mut Aftermath<'_, K, V>,
    ) {
        match (landing, self.role) {
            (Landing::Outdated, _) | (Landing::Stored, TierRole::Remote) => drop(flight),
            (Landing::Local, TierRole::Remote) => flight.share(&loaded.value),
            _ => flight.complete_in(&loaded.value, lifetime(loaded.time_to_live), after),
        }
    }

    /// A loaded value with its lifetime.
    pub(crate) fn loaded(&self, key: &K, value: V) -> Found<V> {
        Found {
            time_to_live: self.time_to_live(key, &value),
            value,
        }
    }
}

/// Whether the tier works, but holds something for the key that can only be replaced.
fn is_unusable(error: &TierError) -> bool {
    matches!(error.kind(), TierErrorKind::Format | TierErrorKind::Damaged)
}

impl<K: TierKey, V: TierValue> Permit<K, V> {
    /// Takes the tier's lease, or else says what to do in place of loading with it.
    fn ask(&mut self, waited: Duration) -> Result<Option<Step<K, V>>, TierError> {
        Ok(match self.levels.tier.lease(&self.bytes, waited)? {
            Lease::Found(record) => Some(Step::Found(decode(record)?)),
            Lease::RetryAfter(pause) => Some(Step::Pause(pause)),
            Lease::Denied => Some(Step::Load(None)),
            Lease::Granted(token) => {
                self.lease = Some(token);
                None
            }
        })
    }

    fn make_way(&self) -> Result<(), TierError> {
        let busy = self
            .ticket
            .and_then(|ticket| self.levels.ledger.begin_fill(&self.key, ticket));
        busy.map_or(Ok(()), |_busy| self.levels.tier.remove(&self.bytes))
    }

    /// Gives the tier the value.
    pub(crate) fn fill(mut self, loaded: &Found<V>) -> Landing {
        let levels = Arc::clone(&self.levels);
        let record = levels.record(&loaded.value, loaded.time_to_live, levels.after_access);
        let busy = self
            .ticket
            .and_then(|ticket| levels.ledger.begin_fill(&self.key, ticket));
        let landing = match (record, &busy) {
            (_, None) => Landing::Outdated,
            (Ok(record), Some(_)) if record.time_to_live != Some(Duration::ZERO) => {
                let fill = |token| levels.call(|tier| tier.fill(&self.bytes, token, record));
                match self.lease.take().map(fill) {
                    Some(Ok(Fill::Stored)) => Landing::Stored,
                    Some(Ok(Fill::Outdated)) => Landing::Outdated,
                    Some(Err(_)) | None => Landing::Local,
                }
            }
            _ => Landing::Local,
        };
        self.release();
        landing
    }

    pub(crate) fn release(mut self) {
        if let Some(token) = self.lease.take() {
            self.levels.release(&self.bytes, token);
        }
    }
}

impl<K: TierKey, V: TierValue> Levels<K, V> {
    fn release(&self, key: &[u8], token: LeaseToken) {
        drop(self.call(|tier| {
            tier.release(key, token);
            Ok(())
        }));
    }
}

impl<K: TierKey, V: TierValue> Drop for Permit<K, V> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.levels.ledger.end_load(&self.key, ticket);
        }
        // The load panicked or was cancelled, perhaps on a thread that must not block.
        if let Some(token) = self.lease {
            let (levels, key) = (
                Arc::downgrade(&self.levels),
                std::mem::take(&mut self.bytes),
            );
            let release = move || levels.upgrade().map(|levels| levels.release(&key, token));
            blocking::unblock(release).detach();
        }
    }
}
