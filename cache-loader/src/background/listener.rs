//! A listener that runs on an executor, behind a bounded queue.
//!
//! At most one thread delivers at a time, so the order is kept. Nobody depends on the executor for
//! progress: a thread that needs the queue to move, and finds nobody delivering, delivers itself.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cache_core::seam::{Owner, contain};

use super::Executor;

/// How often a sender that is held back looks whether the listener has come to wait for a load.
const RECHECK: Duration = Duration::from_millis(5);

thread_local! {
    /// Whether this thread is inside any background listener.
    static LISTENING: Cell<bool> = const { Cell::new(false) };
}

/// Marks this thread as inside a listener until it is dropped.
struct Listening {
    before: bool,
}

impl Listening {
    fn begin() -> Self {
        Self {
            before: LISTENING.replace(true),
        }
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        LISTENING.set(self.before);
    }
}

/// Wraps work that is about to be spawned. A listener that spawns a load waits for it, so what that
/// load sends must not wait for the listener.
#[cfg(feature = "tokio")]
pub(crate) fn on_behalf_of_caller<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let caller_is_listener = LISTENING.get();
    async move {
        let mut work = std::pin::pin!(work);
        std::future::poll_fn(|context| {
            let _listening = caller_is_listener.then(Listening::begin);
            work.as_mut().poll(context)
        })
        .await
    }
}

#[derive(Clone, Copy)]
struct Deliverer {
    thread: Owner,
    /// The listener runs as this owner's, which shows its waits even inside a `block_on`.
    work: Owner,
}

struct State<T> {
    items: VecDeque<T>,
    delivered: u64,
    accepted: u64,
    /// The executor has a job that has not begun.
    scheduled: bool,
    deliverer: Option<Deliverer>,
    waiting: usize,
}

struct Queue<T> {
    state: Mutex<State<T>>,
    progress: Condvar,
    listener: Box<dyn Fn(T) + Send + Sync>,
}

/// Runs a removal listener on an [`Executor`], so that a slow one does not slow the cache's callers.
///
/// Notifications are delivered one at a time, in the order in which they were sent, and none is
/// lost: when `capacity` of them are waiting, senders wait too. The listener may use the cache. So
/// that this cannot deadlock, the queue may exceed its capacity by what background listeners send
/// themselves, and while the listener is waiting for a load.
///
/// ```
/// use cache_loader::{BackgroundListener, RemovalNotification, ThreadPool, prelude::*};
///
/// let (sender, closed) = std::sync::mpsc::channel();
/// let listener = BackgroundListener::new(
///     ThreadPool::new(1, 16)?,
///     1_000,
///     move |removed: RemovalNotification<u32, &str>| sender.send(removed.value).unwrap(),
/// );
/// let cache = CacheBuilder::new().removal_listener(listener.sender()).build();
/// cache.put(1, "connection");
/// cache.invalidate(&1);
/// listener.flush();
/// assert_eq!(closed.try_recv(), Ok("connection"));
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct BackgroundListener<T> {
    queue: Arc<Queue<T>>,
    executor: Arc<dyn Executor>,
    capacity: usize,
}

impl<T: Send + 'static> BackgroundListener<T> {
    /// Puts `listener` behind a queue of `capacity` notifications.
    #[must_use]
    pub fn new(
        executor: impl Executor,
        capacity: usize,
        listener: impl Fn(T) + Send + Sync + 'static,
    ) -> Self {
        let state = State {
            items: VecDeque::new(),
            delivered: 0,
            accepted: 0,
            scheduled: false,
            deliverer: None,
            waiting: 0,
        };
        Self {
            queue: Arc::new(Queue {
                state: Mutex::new(state),
                progress: Condvar::new(),
                listener: Box::new(listener),
            }),
            executor: Arc::new(executor),
            capacity,
        }
    }

    /// The closure to give to `removal_listener`. Several caches can share one queue.
    #[must_use = "nothing is delivered until this is given to `removal_listener`"]
    pub fn sender(&self) -> impl Fn(T) + Send + Sync + use<T> {
        let this = self.clone();
        move |notification| this.send(notification)
    }

    /// Waits until every notification that was sent before this call has been delivered. Inside the
    /// listener itself, it returns at once. Do not call it from a loader or a `compute` closure whose
    /// key the listener may ask for.
    pub fn flush(&self) {
        let state = self.queue.state();
        let sent = state.accepted;
        self.queue
            .advance_to(state, sent, |deliverer| deliverer.thread == Owner::thread());
    }

    fn send(&self, notification: T) {
        let mut state = self.queue.state();
        state.items.push_back(notification);
        state.accepted += 1;
        let backlog_ends = state.accepted.saturating_sub(self.capacity as u64);
        if state.deliverer.is_none() && !state.scheduled {
            state.scheduled = true;
            drop(state);
            let delivery = Delivery(Arc::clone(&self.queue));
            contain("an executor", || {
                self.executor.execute(Box::new(|| drop(delivery)))
            });
            state = self.queue.state();
        }
        if !LISTENING.get() {
            self.queue
                .advance_to(state, backlog_ends, |deliverer| deliverer.work.is_waiting());
        }
    }
}

/// Delivers when it is dropped, so a job that an executor drops unrun loses nothing.
struct Delivery<T>(Arc<Queue<T>>);

impl<T> Drop for Delivery<T> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.scheduled = false;
        if state.deliverer.is_none() {
            self.0.deliver(state);
        }
    }
}

impl<T> Queue<T> {
    fn state(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns when `count` notifications have been delivered, or when it is `futile` to wait for
    /// the thread that is delivering.
    fn advance_to(
        &self,
        mut state: MutexGuard<'_, State<T>>,
        count: u64,
        futile: fn(Deliverer) -> bool,
    ) {
        while state.delivered < count {
            match state.deliverer {
                None => return self.deliver_until(state, count),
                Some(deliverer) if futile(deliverer) => return,
                Some(_) => {
                    state.waiting += 1;
                    let woken = self.progress.wait_timeout(state, RECHECK);
                    state = woken.unwrap_or_else(PoisonError::into_inner).0;
                    state.waiting -= 1;
                }
            }
        }
    }

    fn deliver(&self, state: MutexGuard<'_, State<T>>) {
        self.deliver_until(state, u64::MAX);
    }

    /// Delivers up to `count`, and further unless a scheduled job will see to the rest.
    fn deliver_until<'a>(&'a self, mut state: MutexGuard<'a, State<T>>, count: u64) {
        let (thread, work) = (Owner::thread(), Owner::task());
        state.deliverer = Some(Deliverer { thread, work });
        let _listening = Listening::begin();
        while (state.delivered < count || !state.scheduled)
            && let Some(notification) = state.items.pop_front()
        {
            drop(state);
            contain("a background listener", || {
                work.run(|| (self.listener)(notification))
            });
            state = self.state();
            state.delivered += 1;
            if state.waiting > 0 {
                self.progress.notify_all();
            }
        }
        state.deliverer = None;
    }
}

impl<T> Clone for BackgroundListener<T> {
    fn clone(&self) -> Self {
        Self {
            queue: Arc::clone(&self.queue),
            executor: Arc::clone(&self.executor),
            capacity: self.capacity,
        }
    }
}

impl<T> fmt::Debug for BackgroundListener<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BackgroundListener")
            .field("queued", &self.queue.state().items.len())
            .field("capacity", &self.capacity)
            .finish_non_exhaustive()
    }
}
