//! Ordered delivery, away from locks.
//!
//! An event is queued under whatever lock orders it, and the queuing thread notes a debt. When the
//! thread holds no lock, claim or flight, it settles its debts: it sees the event delivered, or
//! handed to an executor. Any thread may deliver the head of a lane, so a thread only ever waits for
//! a listener that is running, never for one that has yet to be started.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use cache_core::seam::contain;
use cache_loader::Executor;

use crate::locks::lock;

/// How far an executor may fall behind before writers deliver events themselves.
const LONGEST_BACKLOG: u64 = 4096;

pub(crate) type Spawn = Arc<dyn Executor>;
pub(crate) type Deliver<T> = Arc<dyn Fn(&T) + Send + Sync>;

thread_local! {
    static DEFERRALS: Cell<usize> = const { Cell::new(0) };
    /// It has no destructor, so it serves the destructors of other thread-locals. Nothing leaks,
    /// since settling takes the list away.
    static DEBTS: ManuallyDrop<RefCell<Vec<Debt>>> =
        const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

type Debt = Box<dyn FnOnce()>;

/// Puts off this thread's deliveries until it is dropped. Hold one while holding a key, since a
/// listener may ask for that key.
pub(crate) struct Deferral(PhantomData<*const ()>);

impl Deferral {
    pub(crate) fn new() -> Self {
        DEFERRALS.set(DEFERRALS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for Deferral {
    fn drop(&mut self) {
        // Still deferred while it pays, so that a listener's own writes queue up behind it.
        if DEFERRALS.get() == 1 {
            while DEBTS.with(|debts| !debts.borrow().is_empty()) {
                for debt in DEBTS.with(|debts| debts.take()) {
                    contain("a listener or its executor", debt);
                }
            }
        }
        DEFERRALS.set(DEFERRALS.get() - 1);
    }
}

/// Awaits `work` with a [`Deferral`] around each poll, since one cannot be held across an await.
pub(crate) async fn deferring<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    poll_fn(|context| {
        let _deferral = Deferral::new();
        work.as_mut().poll(context)
    })
    .await
}

/// Drops `value` when this thread settles, since its destructor is users' code.
pub(crate) fn drop_on_settling(value: impl Sized + 'static) {
    owe(Box::new(move || drop(value)));
}

fn owe(debt: Debt) {
    DEBTS.with(|debts| debts.borrow_mut().push(debt));
}

/// Pays this thread's debts, unless they are deferred.
pub(crate) fn settle() {
    drop(Deferral::new());
}

/// Events that one listener gets one at a time, in the order in which they were pushed.
pub(crate) struct Lane<T> {
    state: Mutex<State<T>>,
    turn: Condvar,
    executor: Option<Spawn>,
}

struct State<T> {
    queue: VecDeque<T>,
    /// Taken when the lane has been closed and emptied.
    listener: Option<Deliver<T>>,
    pushed: u64,
    delivered: u64,
    delivering: bool,
    waiting: usize,
    scheduled: bool,
}

impl<T: Send + 'static> Lane<T> {
    pub(crate) fn new(listener: Deliver<T>, executor: Option<Spawn>) -> Arc<Self> {
        let state = State {
            queue: VecDeque::new(),
            listener: Some(listener),
            pushed: 0,
            delivered: 0,
            delivering: false,
            waiting: 0,
            scheduled: false,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            turn: Condvar::new(),
            executor,
        })
    }

    /// Queues an event. It runs no users' code. [`settle`] is to follow on this thread.
    pub(crate) fn push(self: &Arc<Self>, event: T) {
        self.see_to(self.enqueue(event));
    }

    /// Queues an event, and owes nothing for it. Returns its number.
    pub(super) fn enqueue(&self, event: T) -> u64 {
        let mut state = lock(&self.state);
        state.queue.push_back(event);
        state.pushed += 1;
        state.pushed
    }

    /// Owes for all that has been queued, as if this thread had pushed it.
    pub(super) fn catch_up(self: &Arc<Self>) {
        let number = lock(&self.state).pushed;
        self.see_to(number);
    }

    fn see_to(self: &Arc<Self>, number: u64) {
        self.owe(move |lane| match &lane.executor {
            None => lane.deliver_through(number),
            Some(executor) => {
                lane.schedule(executor);
                lane.deliver_through(number.saturating_sub(LONGEST_BACKLOG));
            }
        });
    }

    /// Has the next [`settle`] deliver all that has been pushed.
    pub(crate) fn flush(self: &Arc<Self>) {
        let number = lock(&self.state).pushed;
        self.owe(move |lane| lane.deliver_through(number));
    }

    /// As `flush`, and then drops the listener, which a job that never runs would otherwise keep.
    pub(crate) fn close(self: &Arc<Self>) {
        self.flush();
        self.owe(|lane| {
            let listener = lock(&lane.state).listener.take();
            drop(listener);
        });
    }

    fn owe(self: &Arc<Self>, pay: impl FnOnce(&Arc<Self>) + 'static) {
        let lane = Arc::clone(self);
        owe(Box::new(move || pay(&lane)));
    }

    /// The caller holds a [`Deferral`].
    fn deliver_through(&self, number: u64) {
        let mut state = lock(&self.state);
        while state.delivered < number {
            if state.delivering {
                let _stalled = cache_core::seam::Stalled::begin();
                state.waiting += 1;
                state = self
                    .turn
                    .wait(state)
                    .unwrap_or_else(PoisonError::into_inner);
                state.waiting -= 1;
                continue;
            }
            let (event, listener) = (state.queue.pop_front(), state.listener.clone());
            state.delivering = true;
            drop(state);
            contain("a listener", move || {
                listener
                    .zip(event)
                    .map(|(listener, event)| listener(&event))
            });
            state = lock(&self.state);
            state.delivering = false;
            state.delivered += 1;
            if state.waiting > 0 {
                self.turn.notify_all();
            }
        }
    }

    fn schedule(self: &Arc<Self>, executor: &Spawn) {
        let mut state = lock(&self.state);
        if !state.queue.is_empty() && !std::mem::replace(&mut state.scheduled, true) {
            drop(state);
            let job = Drain(Some(Arc::clone(self)));
            executor.execute(Box::new(move || job.run()));
        }
    }
}

/// The job that empties a lane. If it is dropped unrun, the next event schedules another.
struct Drain<T>(Option<Arc<Lane<T>>>);

impl<T: Send + 'static> Drain<T> {
    fn run(mut self) {
        let Some(lane) = self.0.take() else { return };
        loop {
            let mut state = lock(&lane.state);
            if state.queue.is_empty() {
                state.scheduled = false;
                return;
            }
            let next = state.delivered + 1;
            drop(state);
            let _deferral = Deferral::new();
            lane.deliver_through(next);
        }
    }
}

impl<T> Drop for Drain<T> {
    fn drop(&mut self) {
        if let Some(lane) = &self.0 {
            lock(&lane.state).scheduled = false;
        }
    }
}
