//! Commits the fault that `CANARY` names, so that `.ci/sanitize` can see a sanitizer report it.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use std::{env, mem, thread};

fn leak() {
    (0..100).for_each(|_| mem::forget(black_box(vec![1_u8; 64])));
}

fn use_after_free() {
    let value = Box::new(1_u64);
    let pointer = &raw const *value;
    drop(value);
    // SAFETY: none. This is the fault.
    black_box(unsafe { black_box(pointer).read_volatile() });
}

/// A reader ends with a relaxed store, so nothing orders its read before the writer's write.
fn race() {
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

fn main() {
    match env::var("CANARY").as_deref() {
        Ok("leak") => leak(),
        Ok("use-after-free") => use_after_free(),
        Ok("race") => race(),
        _ => panic!("set CANARY to leak, use-after-free or race, or run .ci/sanitize"),
    }
}
