//! How the end of a flight reaches those who wait for it, threads and futures alike.
//!
//! The shared state is made only when somebody waits, so a lone load allocates nothing for it.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::deadlock::{Dependence, Over, Owner};
use crate::panics::contain;
use crate::sync::{Condvar, Mutex, lock};
use crate::ticker::Instant;

/// An error that a leader shares. A waiter that cannot downcast it loads for itself.
pub type Failure = Arc<dyn Any + Send + Sync>;

/// How a wait ended.
#[derive(Debug)]
pub enum Outcome<V> {
    /// The flight gave this value.
    Value(V),
    /// The flight failed, for all who waited.
    Failed(Failure),
    /// The flight ended with nothing to share: look again.
    Retry,
    /// The flight is still running.
    TimedOut,
    /// The flight cannot end before this wait does.
    Deadlock,
}

#[derive(Clone)]
enum Ending {
    Value(Arc<dyn Any + Send + Sync>),
    Failed(Failure),
    Nothing,
}

#[derive(Default)]
struct State {
    ending: Option<Ending>,
    wakers: Vec<Option<Waker>>,
    free_wakers: Vec<usize>,
}

#[derive(Default)]
struct Signal {
    state: Mutex<State>,
    ended: Condvar,
    over: Over,
}

/// Those who wait for one flight. Dropping it tells them to look again, so none is ever stranded.
#[derive(Default)]
pub(crate) struct Audience(Option<Arc<Signal>>);

impl Audience {
    pub(super) fn join<V>(&mut self, leader: Owner) -> Waiter<V> {
        Waiter {
            signal: Arc::clone(self.0.get_or_insert_default()),
            leader,
            polled: None,
            value: PhantomData,
        }
    }

    #[inline]
    pub(crate) fn give<V: Clone + Send + Sync + 'static>(&mut self, value: &V) {
        if self.0.is_some() {
            self.end(Ending::Value(Arc::new(value.clone())));
        }
    }

    pub(crate) fn fail(&mut self, failure: Failure) {
        self.end(Ending::Failed(failure));
    }

    #[cold]
    fn end(&mut self, ending: Ending) {
        let Some(signal) = self.0.take() else { return };
        signal.over.set();
        let wakers = {
            let mut state = lock(&signal.state);
            state.ending = Some(ending);
            std::mem::take(&mut state.wakers)
        };
        signal.ended.notify_all();
        for waker in wakers.into_iter().flatten() {
            contain("a waker", || waker.wake());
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

/// A place among those who wait for a flight. Block on it with `wait`, or await it.
#[must_use]
pub struct Waiter<V> {
    signal: Arc<Signal>,
    leader: Owner,
    /// The position of this future's waker, and its mark in the deadlock detector.
    polled: Option<(usize, Dependence)>,
    value: PhantomData<fn() -> V>,
}

impl<V: Clone + 'static> Waiter<V> {
    /// The same place, for a flight that gives a `W`. Any other value means `Retry`.
    pub(crate) fn expecting<W>(self) -> Waiter<W> {
        Waiter {
            signal: Arc::clone(&self.signal),
            leader: self.leader,
            polled: None,
            value: PhantomData,
        }
    }

    /// Blocks until the flight ends, or until `timeout` has passed in real time.
    pub fn wait(self, timeout: Option<Duration>) -> Outcome<V> {
        let Some(_dependence) = Dependence::of_thread(self.leader, &self.signal.over) else {
            return Outcome::Deadlock;
        };
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let ended = &self.signal.ended;
        let mut state = lock(&self.signal.state);
        let ending = loop {
            if let Some(ending) = &state.ending {
                break ending.clone();
            }
            state = match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
                None => ended.wait(state).unwrap_or_else(PoisonError::into_inner),
                Some(Duration::ZERO) => return Outcome::TimedOut,
                Some(left) => {
                    let woken = ended.wait_timeout(state, left);
                    woken.unwrap_or_else(PoisonError::into_inner).0
                }
            };
        };
        drop(state);
        ending.into()
    }
}

impl<V: Clone + 'static> From<Ending> for Outcome<V> {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Value(value) => value
                .downcast_ref()
                .cloned()
                .map_or(Self::Retry, Self::Value),
            Ending::Failed(failure) => Self::Failed(failure),
            Ending::Nothing => Self::Retry,
        }
    }
}

impl<V: Clone + 'static> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<V>> {
        let this = self.get_mut();
        let mut dependence = None;
        if this.polled.is_none() {
            dependence = Dependence::of_future(this.leader, &this.signal.over);
            if dependence.is_none() {
                return Poll::Ready(Outcome::Deadlock);
            }
        }
        // Wakers are cloned and dropped outside the lock, since both run the executor's code.
        let mut waker = Some(context.waker().clone());
        let mut state = lock(&this.signal.state);
        if let Some(ending) = state.ending.clone() {
            drop(state);
            return Poll::Ready(ending.into());
        }
        if let Some(dependence) = dependence {
            let position = state.free_wakers.pop().unwrap_or_else(|| {
                state.wakers.push(None);
                state.wakers.len() - 1
            });
            this.polled = Some((position, dependence));
        }
        if let Some((position, _)) = this.polled {
            std::mem::swap(&mut state.wakers[position], &mut waker);
        }
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let Some((position, _)) = self.polled else {
            return;
        };
        let mut state = lock(&self.signal.state);
        if state.ending.is_none() {
            let waker = state.wakers[position].take();
            state.free_wakers.push(position);
            drop(state);
            drop(waker);
        }
    }
}

impl<V> fmt::Debug for Waiter<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Waiter")
            .field("leader", &self.leader)
            .finish_non_exhaustive()
    }
}
