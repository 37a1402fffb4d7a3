//! Deliberate faults, so that `.ci/sanitize` can see a sanitizer report them.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use std::{mem, thread};

#[test]
#[ignore = "a deliberate fault"]
fn leak() {
    (0..100).for_each(|_| mem::forget(black_box(vec![1_u8; 64])));
}

#[test]
#[ignore = "a deliberate fault"]
fn use_after_free() {
    let value = Box::new(1_u64);
    let pointer = &raw const *value;
    drop(value);
    // SAFETY: none. This is the fault.
    black_box(unsafe { black_box(pointer).read_volatile() });
}

/// A reader ends with a relaxed store, so nothing orders its read before the writer's write.
fn race_once() {
    let mut value = 1_u64;
    let (shared, has_read) = (AtomicPtr::new(&raw mut value), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            // SAFETY: `value` outlives the scope.
            black_box(unsafe { shared.load(Relaxed).read_volatile() });
            has_read.store(true, Relaxed);
        });
        while !has_read.load(Relaxed) {
            thread::yield_now();
        }
        // SAFETY: none. This is the fault.
        unsafe { shared.load(Relaxed).write_volatile(2) };
    });
}

/// ThreadSanitizer forgets an access now and then.
#[test]
#[ignore = "a deliberate fault"]
fn race() {
    (0..100).for_each(|_| race_once());
}
