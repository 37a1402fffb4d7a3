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
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, mem};

use super::deadlock::{Dependence, Over, Owner};
use crate::panics::contain;
use crate::sync::{Condvar, Mutex, lock};
use crate::tasks::{Alarm, Stalled};
use crate::ticker::Instant;

/// Up to this many futures are simply woken together.
const CROWD: usize = 8;
/// How long the first in a line has to answer, since a future may be kept and never polled.
const TURN: Duration = Duration::from_millis(20);
/// How often a waiter from elsewhere checks on a flight's [`Host`].
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// An error that a leader shares. A waiter that cannot downcast it loads for itself.
pub type Failure = Arc<dyn Any + Send + Sync>;

/// Ends a flight whose value is in the tier, or out of date. It is no failed attempt.
pub(crate) struct LookAgain;

/// What a flight is for, as far as those who wait for it care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Loading,
    /// A claim or a notice.
    Holding,
}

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

/// The runtime that a flight's work was spawned on, if it runs only while the program drives it.
pub trait Host: Send + Sync {
    /// Whether the calling thread is driving it.
    fn is_here(&self) -> bool;

    /// Drops the work if the runtime has stopped running, so that a waiter takes over.
    fn check(&self);
}

#[derive(Clone)]
enum Ending {
    Value(Arc<dyn Any + Send + Sync>),
    Failed(Failure),
    Nothing,
}

struct Sleeper {
    waker: Waker,
    may_queue: bool,
    /// It leaves a line that comes to wait for such work.
    shuns: Option<Work>,
}

#[derive(Default)]
struct State {
    ending: Option<Ending>,
    sleepers: Vec<Option<Sleeper>>,
    free_places: Vec<usize>,
    /// No sleeper is left before this place.
    woken_to: usize,
    /// While the flight runs, those who wait behind it. Afterwards, what its next waiter is handed.
    line: Line,
    /// Tells the deadlock detector that the line waits for this flight.
    line_waits: Vec<Dependence>,
    host: Option<Arc<dyn Host>>,
    line_watch: Option<Watch>,
}

impl State {
    /// Those in the line sleep on other signals, so they cannot check on the host themselves.
    fn watch_for_line(&mut self) {
        if self.line_watch.is_none() && !self.line.is_empty() {
            self.line_watch = self.host.clone().map(watch);
        }
    }
}

#[derive(Default)]
struct Signal {
    state: Mutex<State>,
    ended: Condvar,
    over: Over,
    /// Stands in the deadlock detector for whichever flight its sleepers are lined up behind. It is made
    /// only if one of them holds somebody up.
    proxy: OnceLock<Owner>,
    /// For each kind of `Work`, whether a sleeper may shun it. It is set before the flight ends.
    is_shunned: [AtomicBool; 2],
}

impl Signal {
    fn wake(&self, is_woken: impl Fn(&Sleeper) -> bool) {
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
pub(crate) struct Line(VecDeque<Arc<Signal>>);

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
        signal.over.set();
        let mut state = lock(&signal.state);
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
    fn new(signal: Arc<Signal>, leader: Owner, work: Work) -> Self {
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

/// Checks on a host now and then, until it is dropped.
type Watch = Arc<Arc<dyn Host>>;

fn watch(host: Arc<dyn Host>) -> Watch {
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
