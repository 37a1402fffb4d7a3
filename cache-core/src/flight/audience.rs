//! The leader's side of a flight's signal: admitting waiters, and telling them of the end.

use std::sync::Arc;
use std::{fmt, mem};

use super::deadlock::Owner;
use super::signal::{Ending, Failure, Signal, Work};
use super::waiter::Waiter;
use crate::sync::lock;

/// Up to this many futures are simply woken together.
const CROWD: usize = 8;

/// Ends a flight whose value is in the tier, or out of date. It is no failed attempt.
pub(crate) struct LookAgain;

/// Those who wait for one flight. Dropping it tells them to look again, so none is ever stranded.
#[derive(Default)]
pub struct Audience(Option<Arc<Signal>>);

impl Audience {
    /// A place among them. It is `leader` who must make progress.
    pub fn join<V>(&mut self, leader: Owner) -> Waiter<V> {
        self.join_for(Work::Loading, leader)
    }

    pub(crate) fn join_for<V>(&mut self, work: Work, leader: Owner) -> Waiter<V> {
        Waiter::new(Arc::clone(self.0.get_or_insert_default()), leader, work)
    }

    /// Wakes them all with a value.
    #[inline]
    pub fn give<V: Clone + Send + Sync + 'static>(&mut self, value: &V) {
        if self.0.is_some() {
            self.end(Ending::Value(Arc::new(value.clone())));
        }
    }

    pub(crate) fn fail(&mut self, failure: Failure) {
        self.end(Ending::Failed(failure));
    }

    /// Wakes them all, for a flight whose result a tag has outdated.
    #[cold]
    pub(crate) fn look_again(&mut self) {
        self.fail(Arc::new(LookAgain));
    }

    #[cold]
    fn end(&mut self, ending: Ending) {
        let Some(signal) = self.0.take() else { return };
        let mut state = lock(&signal.state);
        // Under the lock, so that a waiter who finds it set also finds the ending.
        signal.over.set();
        let mut line = mem::take(&mut state.line);
        let _host = (state.host.take(), state.line_watch.take());
        let _line_waits = mem::take(&mut state.line_waits);
        let is_crowded = !line.is_empty() || state.sleepers.len() - state.free_places.len() > CROWD;
        let forms_line = is_crowded && matches!(ending, Ending::Nothing);
        state.ending = Some(ending);
        drop(state);
        signal.ended.notify_all();
        signal.wake(|sleeper| !(forms_line && sleeper.may_queue));
        if forms_line {
            line.0.push_back(signal);
        } else {
            line.release();
        }
    }
}

impl Drop for Audience {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            self.end(Ending::Nothing);
        }
    }
}

impl fmt::Debug for Audience {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Audience").finish_non_exhaustive()
    }
}
