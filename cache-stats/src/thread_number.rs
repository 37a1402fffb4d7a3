//! Small numbers for threads. No two living threads share one below [`EXCLUSIVE`].

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

pub(crate) const EXCLUSIVE: usize = u32::BITS as usize;
const UNSET: usize = usize::MAX;

/// A bit for each exclusive number in use. Passing one on orders its two holders' work.
static TAKEN: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNSET) };
    static LEASE: Option<Lease> = Lease::take();
}

struct Lease(usize);

impl Lease {
    fn take() -> Option<Self> {
        let lowest_free_too = |taken: u32| Some(taken | taken.checked_add(1)?);
        let before = TAKEN.try_update(Acquire, Relaxed, lowest_free_too).ok()?;
        Some(Self(before.trailing_ones() as usize))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Destructors that run later on this thread may still count.
        NUMBER.set(shared_number());
        TAKEN.fetch_and(!(1 << self.0), Release);
    }
}

/// These go round, so that a large pool spreads evenly.
fn shared_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    EXCLUSIVE + NEXT.fetch_add(1, Relaxed) % EXCLUSIVE
}

/// This thread's number, or a very large one if it has never called [`get`].
#[inline]
pub(crate) fn peek() -> usize {
    NUMBER.get()
}

#[inline]
pub(crate) fn get() -> usize {
    match peek() {
        UNSET => assign(),
        number => number,
    }
}

#[cold]
fn assign() -> usize {
    let leased = LEASE.try_with(|lease| lease.as_ref().map(|lease| lease.0));
    NUMBER.set(leased.ok().flatten().unwrap_or_else(shared_number));
    NUMBER.get()
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn exclusive_numbers_are_distinct_and_come_back_when_their_threads_end() {
        let threads = EXCLUSIVE + 8;
        for _ in 0..3 {
            let all_alive = Barrier::new(threads);
            let number = || (get(), all_alive.wait()).0;
            let mut numbers: Vec<usize> = thread::scope(|scope| {
                let handles: Vec<_> = (0..threads).map(|_| scope.spawn(number)).collect();
                handles.into_iter().map(|one| one.join().unwrap()).collect()
            });
            numbers.retain(|&number| number < EXCLUSIVE);
            numbers.sort_unstable();
            assert_eq!(numbers, Vec::from_iter(0..EXCLUSIVE));
        }
    }
}
