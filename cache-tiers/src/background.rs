//! The few threads on which all of a process's tiers do their timed work.
//!
//! Threads start when there is work, and end when there is none. While any job is pending, one thread
//! that runs no job watches the clock, unless all that are allowed are busy.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::locks::lock;
use crate::process::PerProcess;

const MOST_THREADS: usize = 4;
/// How long a thread that is not needed stays.
const SPARE_FOR: Duration = Duration::from_secs(5);
/// Longer delays are cut to this, which no `Instant` overflows with.
const LONGEST_DELAY: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// Runs `job` once `delay` has passed. The job may block for I/O, but never for another job.
pub(crate) fn after(delay: Duration, job: impl FnOnce() + Send + 'static) -> Timer {
    let pool = pool();
    let mut state = lock(&pool.state);
    state.timers += 1;
    let timer = Timer {
        due: Instant::now() + delay.min(LONGEST_DELAY),
        number: state.timers,
    };
    state.jobs.insert(timer, Box::new(job));
    if state.first() == Some(timer) || state.idle == 0 {
        pool.find_watcher(&mut state);
    }
    timer
}

/// A pending job. Dropping this leaves the job to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timer {
    due: Instant,
    number: u64,
}

impl Timer {
    /// Drops the job, unless it has begun.
    pub(crate) fn cancel(self) {
        let job = lock(&pool().state).jobs.remove(&self);
        drop(job);
    }
}

#[derive(Default)]
struct Pool {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    jobs: BTreeMap<Timer, Box<dyn FnOnce() + Send>>,
    timers: u64,
    threads: usize,
    /// The threads that are running no job.
    idle: usize,
}

impl State {
    fn first(&self) -> Option<Timer> {
        self.jobs.keys().next().copied()
    }
}

fn pool() -> &'static Pool {
    static POOL: PerProcess<Pool> = PerProcess::new();
    POOL.get_or_init(Pool::default)
}

impl Pool {
    /// Has an idle thread, or else a new one, look at the first job.
    fn find_watcher(&'static self, state: &mut State) {
        if state.idle > 0 {
            self.changed.notify_one();
        } else if state.threads < MOST_THREADS {
            let thread = thread::Builder::new().name("cache-tiers".to_owned());
            match thread.spawn(|| self.work()) {
                Ok(_) => (state.threads, state.idle) = (state.threads + 1, 1),
                // The next job tries again.
                Err(error) => log::warn!("a tier's background thread did not start: {error}"),
            }
        }
    }

    fn work(&'static self) {
        let mut state = lock(&self.state);
        let mut last_needed = Instant::now();
        loop {
            let now = Instant::now();
            let due_in = state.first().map(|first| first.due.duration_since(now));
            if due_in == Some(Duration::ZERO) {
                state = self.run_first(state);
                last_needed = Instant::now();
            } else if now < last_needed + SPARE_FOR || (due_in.is_some() && state.idle == 1) {
                let pause = due_in.map_or(SPARE_FOR, |due_in| due_in.min(SPARE_FOR));
                let woken = self.changed.wait_timeout(state, pause);
                state = woken.unwrap_or_else(PoisonError::into_inner).0;
            } else {
                state.threads -= 1;
                state.idle -= 1;
                // This may have been the one that knew when the first job is due.
                return self.changed.notify_one();
            }
        }
    }

    fn run_first(&'static self, mut state: MutexGuard<'_, State>) -> MutexGuard<'static, State> {
        let job = state.jobs.pop_first();
        state.idle -= 1;
        if !state.jobs.is_empty() {
            self.find_watcher(&mut state);
        }
        drop(state);
        // The panic hook has reported it, and other caches' jobs must go on.
        drop(job.map(|(_, job)| catch_unwind(AssertUnwindSafe(job))));
        let mut state = lock(&self.state);
        state.idle += 1;
        state
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_job_runs_beside_one_that_blocks_and_before_one_that_is_far_off() {
        let ((release, released), (done, is_done)) = (channel(), channel());
        let far = after(Duration::MAX, || unreachable!());
        after(Duration::ZERO, move || {
            done.send(released.recv().unwrap()).unwrap();
        });
        after(Duration::from_millis(5), move || release.send(7).unwrap());
        assert_eq!(is_done.recv_timeout(HOUR / 60), Ok(7));
        far.cancel();
    }

    #[test]
    fn a_cancelled_job_is_dropped_unrun() {
        let (ran, has_run) = channel();
        after(HOUR, move || ran.send(()).unwrap()).cancel();
        assert!(has_run.recv().is_err());
    }

    #[test]
    fn jobs_that_panic_use_up_no_thread() {
        for _ in 0..2 * MOST_THREADS {
            after(Duration::ZERO, || std::panic::resume_unwind(Box::new(())));
        }
        let (ran, has_run) = channel();
        after(Duration::ZERO, move || ran.send(()).unwrap());
        assert_eq!(has_run.recv_timeout(HOUR / 60), Ok(()));
    }
}
