//! Lets `close` and `clear` wait for the steps that are under way, with no lock held across them.

use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};

use crate::locks::lock;

#[derive(Default)]
pub(super) struct Gate {
    state: Mutex<State>,
    left: Condvar,
}

#[derive(Default)]
struct State {
    issued: u64,
    inside: Vec<(u64, ThreadId)>,
    waiting: usize,
}

/// A step that is under way.
pub(super) struct Pass<'a>(&'a Gate, u64);

impl Gate {
    pub(super) fn enter(&self) -> Pass<'_> {
        let mut state = lock(&self.state);
        state.issued += 1;
        let number = state.issued;
        state.inside.push((number, thread::current().id()));
        Pass(self, number)
    }

    /// Waits for those who have entered so far, but not for this thread, which may be in a callback.
    pub(super) fn wait_for_others(&self) {
        let (mut state, this_thread) = (lock(&self.state), thread::current().id());
        let last = state.issued;
        let is_awaited =
            |&(number, thread): &(u64, ThreadId)| number <= last && thread != this_thread;
        state.waiting += 1;
        self.left
            .wait_while(state, |state| state.inside.iter().any(is_awaited))
            .unwrap_or_else(PoisonError::into_inner)
            .waiting -= 1;
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.inside.retain(|&(number, _)| number != self.1);
        if state.waiting > 0 {
            self.0.left.notify_all();
        }
    }
}
