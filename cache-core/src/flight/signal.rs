//! How the end of a flight reaches those who wait for it, threads and futures alike.
//!
//! The shared state is made only when somebody waits, so a lone load allocates nothing for it.
//!
//! When a flight ends with nothing to share, only one waiter can take over. So a crowd of futures is
//! not woken: it forms a [`Line`], whose first is woken and handed the rest. A writer stays in a line
//! only while that waits for claims, since it would overtake a load. A reader who holds others up stays
//! only behind loads, since behind a claim it might have a value to return. A writer who holds others up
//! never queues.

use std::any::Any;
use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use super::deadlock::{Dependence, Over, Owner};
use crate::panics::contain;
use crate::sync::{Condvar, Mutex, lock};
use crate::tasks::Alarm;

/// How long the first in a line has to answer, since a future may be kept and never polled.
const TURN: Duration = Duration::from_millis(20);
/// How often a waiter from elsewhere checks on a flight's [`Host`].
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// An error that a leader shares. A waiter that cannot downcast it loads for itself.
pub type Failure = Arc<dyn Any + Send + Sync>;

/// What a flight is for, as far as those who wait for it care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Loading,
    /// A claim or a notice.
    Holding,
}

/// The runtime that a flight's work was spawned on, if it runs only while the program drives it.
pub trait Host: Send + Sync {
    /// Whether the calling thread is driving it.
    fn is_here(&self) -> bool;

    /// Drops the work if the runtime has stopped running, so that a waiter takes over.
    fn check(&self);
}

#[derive(Clone)]
pub(super) enum Ending {
    Value(Arc<dyn Any + Send + Sync>),
    Failed(Failure),
    Nothing,
}

pub(super) struct Sleeper {
    pub(super) waker: Waker,
    pub(super) may_queue: bool,
    /// It leaves a line that comes to wait for such work.
    pub(super) shuns: Option<Work>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) ending: Option<Ending>,
    pub(super) sleepers: Vec<Option<Sleeper>>,
    pub(super) free_places: Vec<usize>,
    /// No sleeper is left before this place.
    woken_to: usize,
    /// While the flight runs, those who wait behind it. Afterwards, what its next waiter is handed.
    pub(super) line: Line,
    /// Tells the deadlock detector that the line waits for this flight.
    pub(super) line_waits: Vec<Dependence>,
    pub(super) host: Option<Arc<dyn Host>>,
    pub(super) line_watch: Option<Watch>,
}

impl State {
    /// Those in the line sleep on other signals, so they cannot check on the host themselves.
    pub(super) fn watch_for_line(&mut self) {
        if self.line_watch.is_none() && !self.line.is_empty() {
            self.line_watch = self.host.clone().map(watch);
        }
    }
}

#[derive(Default)]
pub(super) struct Signal {
    pub(super) state: Mutex<State>,
    pub(super) ended: Condvar,
    pub(super) over: Over,
    /// Stands in the deadlock detector for whichever flight its sleepers are lined up behind. It is made
    /// only if one of them holds somebody up.
    pub(super) proxy: OnceLock<Owner>,
    /// For each kind of `Work`, whether a sleeper may shun it. It is set before the flight ends.
    pub(super) is_shunned: [AtomicBool; 2],
}

impl Signal {
    pub(super) fn wake(&self, is_woken: impl Fn(&Sleeper) -> bool) {
        let take = |place: &mut Option<Sleeper>| place.take_if(|sleeper| is_woken(sleeper));
        let woken: Vec<_> = lock(&self.state)
            .sleepers
            .iter_mut()
            .filter_map(take)
            .collect();
        woken.into_iter().for_each(Sleeper::wake);
    }
}

impl Sleeper {
    fn wake(self) {
        contain("a waker", || self.waker.wake());
    }
}

/// Ended flights whose waiters are still asleep, oldest first. Dropping it wakes the first.
#[derive(Default)]
pub(crate) struct Line(pub(super) VecDeque<Arc<Signal>>);

impl Line {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Wakes them all, since there is something for each to find.
    #[inline]
    pub(crate) fn release(&mut self) {
        while let Some(signal) = self.0.pop_front() {
            signal.wake(|_| true);
        }
    }

    /// Wakes those who must not wait for `work`, which the line is about to.
    #[inline]
    pub(crate) fn prepare_for(&self, work: Work) {
        for signal in &self.0 {
            let is_shunned = &signal.is_shunned[work as usize];
            if is_shunned.load(Relaxed) && is_shunned.swap(false, Relaxed) {
                signal.wake(|sleeper| sleeper.shuns == Some(work));
            }
        }
    }

    pub(crate) fn append(&mut self, mut behind: Self) {
        self.0.append(&mut behind.0);
    }

    /// Wakes up to `count`, and leaves the line for the first of them that answers.
    #[cold]
    fn advance(&mut self, count: usize) {
        while let Some(first) = self.0.front().cloned() {
            let mut guard = lock(&first.state);
            let state = &mut *guard;
            let places = state.sleepers[state.woken_to..].iter_mut();
            let places = places.inspect(|_| state.woken_to += 1);
            let woken: Vec<_> = places.filter_map(Option::take).take(count).collect();
            if woken.is_empty() {
                self.0.pop_front();
                continue;
            }
            state.line.append(mem::take(self));
            let turn = state.woken_to;
            drop(guard);
            woken.into_iter().for_each(Sleeper::wake);
            let signal = Arc::downgrade(&first);
            let pass_on = move || Self::unanswered(&signal, turn).advance(2 * count);
            if Alarm::set(TURN, pass_on).is_err() {
                Self::unanswered(&Arc::downgrade(&first), turn).release();
            }
        }
    }

    fn unanswered(signal: &Weak<Signal>, turn: usize) -> Self {
        let Some(signal) = signal.upgrade() else {
            return Self::default();
        };
        let mut state = lock(&signal.state);
        if state.woken_to == turn {
            mem::take(&mut state.line)
        } else {
            Self::default()
        }
    }
}

impl Drop for Line {
    #[inline]
    fn drop(&mut self) {
        if !self.is_empty() {
            self.advance(1);
        }
    }
}

/// Checks on a host now and then, until it is dropped.
pub(super) type Watch = Arc<Arc<dyn Host>>;

pub(super) fn watch(host: Arc<dyn Host>) -> Watch {
    fn later(host: Weak<Arc<dyn Host>>) {
        drop(Alarm::set(CHECK_EVERY, move || {
            if host.upgrade().map(|host| host.check()).is_some() {
                later(host);
            }
        }));
    }
    let watched = Arc::new(host);
    later(Arc::downgrade(&watched));
    watched
}
