//! Containment of panics in users' code that runs on behalf of no particular caller.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};

use crate::sync::MODEL_CHECKING;

/// Runs `code`. If it panics, logs that `what` did, and returns `None`.
#[inline]
pub fn contain<R>(what: &str, code: impl FnOnce() -> R) -> Option<R> {
    panic::catch_unwind(AssertUnwindSafe(code))
        .map_err(|payload| report(what, payload))
        .ok()
}

/// The text of a panic, if it has one.
pub fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let literal = payload.downcast_ref::<&str>().copied();
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    literal.or_else(formatted).unwrap_or("(no message)")
}

#[cold]
fn report(what: &str, payload: Box<dyn Any + Send>) {
    // Loom reports a race by panicking, which it may do while a node is being dropped.
    if MODEL_CHECKING {
        panic::resume_unwind(payload);
    }
    // The logger and the payload's destructor are users' code too.
    let second = panic::catch_unwind(AssertUnwindSafe(move || {
        log::error!("{what} panicked: {}", panic_message(&*payload));
    }));
    std::mem::forget(second);
}
