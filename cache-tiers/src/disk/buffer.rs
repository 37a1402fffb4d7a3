//! Writes on their way to the disk, and the callers who wait for them.
//!
//! Changes gather in the `next` batch while the writer commits the `current` one. A change stays
//! readable here until its commit is readable in the store. When a commit fails, its puts are lost but
//! all its keys stay here as removals, so that the older values in the file remain hidden.

use std::collections::HashMap;
use std::mem;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use super::entry::{self, Entry};
use crate::TierError;
use crate::locks::{lock, wait_at_most, wait_while};

/// How long a change that nobody waits for may wait for company.
const LINGER: Duration = Duration::from_millis(50);
/// The pause after a failed commit.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) enum Change {
    Put(Arc<Entry>),
    Remove,
}

impl From<Option<Entry>> for Change {
    fn from(entry: Option<Entry>) -> Self {
        entry.map_or(Self::Remove, |entry| Self::Put(Arc::new(entry)))
    }
}

impl Change {
    fn cost(&self, key: &[u8]) -> u64 {
        match self {
            Self::Put(entry) => entry::cost(key, entry.value.len()),
            Self::Remove => entry::cost(key, 0),
        }
    }
}

/// The older value, if any, that a crash must not bring back once a change has returned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Overtaken {
    Nothing,
    /// It was in the buffer a moment ago, and may have set off for the disk since.
    Buffered,
    Committed,
}

#[derive(Default)]
pub(super) struct Batch {
    /// Whether the store is emptied before the changes are made.
    pub(super) clears: bool,
    /// Whether the file holds a value that this batch makes wrong.
    pub(super) corrects: bool,
    /// Each key's last change, with its place in the order of arrival.
    changes: HashMap<Box<[u8]>, (u64, Change)>,
    bytes: u64,
}

impl Batch {
    pub(super) fn is_empty(&self) -> bool {
        !self.clears && self.changes.is_empty()
    }

    pub(super) fn in_order(&self) -> impl Iterator<Item = (&[u8], &Change)> {
        let mut changes: Vec<_> = self.changes.iter().collect();
        changes.sort_unstable_by_key(|(_, (arrival, _))| *arrival);
        changes
            .into_iter()
            .map(|(key, (_, change))| (&**key, change))
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Change> {
        let change = self.changes.get(key).map(|(_, change)| change.clone());
        change.or(self.clears.then_some(Change::Remove))
    }

    /// Returns whether an earlier change of the key gave way.
    fn insert(&mut self, key: &[u8], arrival: u64, change: Change) -> bool {
        self.bytes += change.cost(key);
        let old = self.changes.insert(key.into(), (arrival, change));
        old.inspect(|(_, old)| self.bytes -= old.cost(key))
            .is_some()
    }

    fn clearing() -> Self {
        Self {
            clears: true,
            corrects: true,
            ..Self::default()
        }
    }
}

#[derive(Default)]
struct State {
    next: Batch,
    current: Option<Arc<Batch>>,
    arrivals: u64,
    /// How many batches the writer has taken, and how many of them have ended.
    taken: u64,
    ended: u64,
    /// Somebody waits for `next`.
    urgent: bool,
    closed: bool,
    /// Why the last commit failed, until one succeeds.
    failure: Option<TierError>,
    /// Why puts that had returned were lost, until a flush has said so.
    loss: Option<TierError>,
}

pub(super) struct Buffer {
    state: Mutex<State>,
    /// The size of one batch: half the buffer, since two exist at a time.
    batch_bytes: u64,
    work: Condvar,
    progress: Condvar,
}

impl Buffer {
    pub(super) fn new(bytes: u64) -> Self {
        Self {
            state: Mutex::default(),
            batch_bytes: (bytes / 2).max(1),
            work: Condvar::new(),
            progress: Condvar::new(),
        }
    }

    fn open_state(&self) -> Result<MutexGuard<'_, State>, TierError> {
        let state = lock(&self.state);
        if state.closed {
            Err(TierError::closed())
        } else {
            Ok(state)
        }
    }

    pub(super) fn is_working(&self) -> bool {
        self.open_state().is_ok_and(|state| state.failure.is_none())
    }

    /// The change of `key` that the store does not show yet.
    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Change>, TierError> {
        let state = self.open_state()?;
        Ok(state
            .next
            .get(key)
            .or_else(|| state.current.as_ref()?.get(key)))
    }

    /// The net effect of the changes that the store does not show yet.
    pub(super) fn pending(&self) -> Result<Batch, TierError> {
        let (state, mut net) = (self.open_state()?, Batch::default());
        for batch in state.current.as_deref().into_iter().chain([&state.next]) {
            if batch.clears {
                net = Batch::clearing();
            }
            for (key, (arrival, change)) in &batch.changes {
                net.insert(key, *arrival, change.clone());
            }
        }
        Ok(net)
    }

    pub(super) fn push(
        &self,
        key: &[u8],
        change: Change,
        overtaken: Overtaken,
    ) -> Result<(), TierError> {
        let mut state = wait_while(&self.progress, lock(&self.state), |state| {
            state.next.bytes >= self.batch_bytes && state.failure.is_none() && !state.closed
        });
        if state.closed {
            return Err(TierError::closed());
        }
        if let Some(failure) = state.failure.clone() {
            state.next.insert(key, 0, Change::Remove);
            if state.next.bytes > self.batch_bytes {
                // Too many keys to hide one by one.
                state.next = Batch::clearing();
            }
            return match overtaken {
                Overtaken::Committed => {
                    state.next.corrects = true;
                    self.await_next(state).and(Err(failure))
                }
                _ => Err(failure),
            };
        }
        let was_empty = state.next.is_empty();
        state.arrivals += 1;
        let arrival = state.arrivals;
        let replaced = state.next.insert(key, arrival, change);
        // A change that is replaced while it is still in `next` never reaches the file.
        let must_wait = match overtaken {
            Overtaken::Nothing => false,
            Overtaken::Buffered => !replaced,
            Overtaken::Committed => true,
        };
        if must_wait {
            state.next.corrects = true;
            return self.await_next(state);
        }
        state.urgent |= state.next.bytes >= self.batch_bytes;
        if was_empty || state.urgent {
            self.work.notify_one();
        }
        Ok(())
    }

    pub(super) fn clear(&self) -> Result<(), TierError> {
        let mut state = self.open_state()?;
        state.next = Batch::clearing();
        self.await_next(state)
    }

    pub(super) fn flush(&self) -> Result<(), TierError> {
        let outcome = self.await_next(self.open_state()?);
        self.take_loss().and(outcome)
    }

    pub(super) fn take_loss(&self) -> Result<(), TierError> {
        lock(&self.state).loss.take().map_or(Ok(()), Err)
    }

    fn await_next(&self, mut state: MutexGuard<'_, State>) -> Result<(), TierError> {
        let batch = state.taken + 1;
        state.urgent = true;
        self.work.notify_one();
        let state = wait_while(&self.progress, state, |state| state.ended < batch);
        state.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) fn close(&self) {
        lock(&self.state).closed = true;
        self.work.notify_one();
    }

    /// Waits for a batch to commit. After `idle` without one, it gives an empty batch.
    pub(super) fn take(&self, idle: Duration) -> Work {
        let patient = |state: &mut State| !state.urgent && !state.closed;
        let mut state = lock(&self.state);
        if state.failure.is_some() {
            state = wait_at_most(&self.work, state, RETRY, patient);
        } else {
            state = wait_at_most(&self.work, state, idle, |s| patient(s) && s.next.is_empty());
            state = wait_at_most(&self.work, state, LINGER, patient);
        }
        let batch = Arc::new(mem::take(&mut state.next));
        state.current = Some(Arc::clone(&batch));
        state.taken += 1;
        state.urgent = false;
        self.progress.notify_all();
        if state.closed {
            Work::Last(batch)
        } else {
            Work::More(batch)
        }
    }

    /// Ends the batch that was taken.
    pub(super) fn end(&self, batch: &Batch, outcome: Result<(), TierError>) {
        let mut state = lock(&self.state);
        state.current = None;
        state.ended = state.taken;
        if let Err(error) = &outcome {
            let later = mem::take(&mut state.next);
            for lost in [batch, &later] {
                state.next.clears |= lost.clears;
                state.next.corrects |= lost.corrects;
                for (key, (_, change)) in &lost.changes {
                    state.next.insert(key, 0, Change::Remove);
                    if matches!(change, Change::Put(_)) {
                        state.loss = Some(error.clone());
                    }
                }
            }
        }
        state.failure = outcome.err();
        self.progress.notify_all();
    }
}

pub(super) enum Work {
    More(Arc<Batch>),
    /// The tier is closed, and no change follows these.
    Last(Arc<Batch>),
}
