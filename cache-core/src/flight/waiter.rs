//! The waiter's side of a flight's signal, for threads and futures alike.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use super::deadlock::{Dependence, Over, Owner};
use super::signal::{Ending, Failure, Host, Line, Signal, Sleeper, Watch, Work, watch};
use crate::sync::lock;
use crate::tasks::Stalled;
use crate::ticker::Instant;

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

/// A place among those who wait for a flight. Block on it with `wait`, or await it.
#[must_use]
pub struct Waiter<V> {
    signal: Arc<Signal>,
    leader: Owner,
    work: Work,
    /// The position of this future's waker, and its marks in the deadlock detector.
    polled: Option<(usize, [Dependence; 2])>,
    may_queue: bool,
    shuns: Option<Work>,
    watch: Option<Watch>,
    value: PhantomData<fn() -> V>,
}

impl<V> Waiter<V> {
    pub(super) fn new(signal: Arc<Signal>, leader: Owner, work: Work) -> Self {
        Self {
            signal,
            leader,
            work,
            polled: None,
            may_queue: false,
            shuns: None,
            watch: None,
            value: PhantomData,
        }
    }

    /// The same place, for a flight that gives a `W`. Any other value means `Retry`.
    pub(crate) fn expecting<W>(self) -> Waiter<W> {
        Waiter::new(Arc::clone(&self.signal), self.leader, self.work)
    }

    /// Lets this future sleep on in a line, through the ends of any number of flights.
    pub(crate) fn may_queue(&mut self) {
        self.may_queue = true;
    }

    /// Says that the wait is that of a write.
    pub(crate) fn for_write(&mut self) {
        self.shuns = Some(Work::Loading);
    }

    /// What it waits for.
    pub(crate) fn work(&self) -> Work {
        self.work
    }

    /// Has `line` wait for this flight too, unless that has ended. If that would close a cycle, all are
    /// woken, and the one in the cycle finds so for itself.
    pub(crate) fn bring(&self, line: &mut Line) {
        if line.is_empty() {
            return;
        }
        line.prepare_for(self.work);
        let proxies = line.0.iter().filter_map(|it| it.proxy.get().copied());
        let proxies = proxies.filter(|_| self.work == Work::Loading);
        let Some(wait) = Dependence::add(proxies.collect(), self.leader, &self.signal.over) else {
            return line.release();
        };
        let mut state = lock(&self.signal.state);
        if state.ending.is_none() {
            state.line.append(mem::take(line));
            state.line_waits.push(wait);
            state.watch_for_line();
        }
    }

    /// This future's marks in the deadlock detector, unless its wait would never end.
    fn depend(&mut self) -> Option<[Dependence; 2]> {
        let on_flight = Dependence::of_future(self.leader, &self.signal.over)?;
        self.may_queue &= on_flight.is_empty() || self.shuns.is_none();
        if !self.may_queue || on_flight.is_empty() {
            return Some([on_flight, Dependence::default()]);
        }
        self.shuns = Some(Work::Holding);
        let proxy = *self.signal.proxy.get_or_init(Owner::task);
        Some([on_flight, Dependence::of_future(proxy, &Over::default())?])
    }

    /// Those whom this future was woken ahead of.
    pub(crate) fn take_line(&self) -> Line {
        if self.polled.is_none() || !self.may_queue {
            return Line::default();
        }
        let mut state = lock(&self.signal.state);
        match state.ending {
            Some(_) => mem::take(&mut state.line),
            None => Line::default(),
        }
    }

    /// Says where the flight's work runs.
    pub fn set_host(&self, host: Arc<dyn Host>) {
        let mut state = lock(&self.signal.state);
        if state.ending.is_none() {
            state.host = Some(host);
            state.watch_for_line();
            let asleep = state.sleepers.iter().flatten();
            let wakers: Vec<_> = asleep.map(|sleeper| sleeper.waker.clone()).collect();
            drop(state);
            self.signal.ended.notify_all();
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    /// Where the flight's work runs, if that can stall.
    pub fn host(&self) -> Option<Arc<dyn Host>> {
        lock(&self.signal.state).host.clone()
    }
}

impl<V: Clone + 'static> Waiter<V> {
    /// Blocks until the flight ends, or until `timeout` has passed in real time.
    pub fn wait(mut self, timeout: Option<Duration>) -> Outcome<V> {
        let Some(_dependence) = Dependence::of_thread(self.leader, &self.signal.over) else {
            return Outcome::Deadlock;
        };
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let (ended, _stalled) = (&self.signal.ended, Stalled::begin());
        let mut state = lock(&self.signal.state);
        let ending = loop {
            if let Some(ending) = &state.ending {
                break ending.clone();
            }
            if self.watch.is_none() {
                self.watch = state.host.clone().map(watch);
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
            dependence = this.depend();
            if dependence.is_none() {
                return Poll::Ready(Outcome::Deadlock);
            }
        }
        // Wakers are cloned and dropped outside the lock, since both run the executor's code.
        let mut sleeper = Some(Sleeper {
            waker: context.waker().clone(),
            may_queue: this.may_queue,
            shuns: this.shuns,
        });
        if let Some(work) = this.shuns {
            this.signal.is_shunned[work as usize].store(true, Relaxed);
        }
        let mut state = lock(&this.signal.state);
        if let Some(ending) = state.ending.clone() {
            drop(state);
            return Poll::Ready(ending.into());
        }
        if let Some(dependence) = dependence {
            let position = state.free_places.pop().unwrap_or_else(|| {
                state.sleepers.push(None);
                state.sleepers.len() - 1
            });
            this.polled = Some((position, dependence));
        }
        if let Some((position, _)) = this.polled {
            mem::swap(&mut state.sleepers[position], &mut sleeper);
        }
        if this.watch.is_none() {
            this.watch = state.host.clone().filter(|host| !host.is_here()).map(watch);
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
        let sleeper = state.sleepers[position].take();
        let mut line = Line::default();
        match (&state.ending, &sleeper) {
            (None, _) => state.free_places.push(position),
            // It may have been this one's turn.
            (Some(_), None) if self.may_queue => line.append(mem::take(&mut state.line)),
            (Some(_), _) => {}
        }
        drop(state);
    }
}

impl<V> fmt::Debug for Waiter<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Waiter")
            .field("leader", &self.leader)
            .finish_non_exhaustive()
    }
}
