//! Small numbers for threads. No two living threads share one, and each takes the lowest that is
//! free, so the numbers stay below the most threads that ever counted at one time.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const UNSET: usize = usize::MAX;

static NUMBERS: Numbers = Numbers::new();

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(UNSET) };
    static TENURE: Tenure = Tenure(NUMBERS.lease());
}

/// A bit for each number in use. Passing a number on orders its two holders' work.
struct Numbers {
    taken: AtomicU32,
    higher: OnceLock<Box<Numbers>>,
}

impl Numbers {
    const fn new() -> Self {
        Self {
            taken: AtomicU32::new(0),
            higher: OnceLock::new(),
        }
    }

    fn lease(&self) -> Lease<'_> {
        let lowest_free_too = |taken: u32| Some(taken | taken.checked_add(1)?);
        let (mut block, mut first) = (self, 0);
        loop {
            if let Ok(before) = block.taken.fetch_update(Acquire, Relaxed, lowest_free_too) {
                return Lease {
                    taken: &block.taken,
                    number: first + before.trailing_ones() as usize,
                };
            }
            block = block.higher.get_or_init(|| Box::new(Self::new()));
            first += u32::BITS as usize;
        }
    }
}

struct Lease<'a> {
    taken: &'a AtomicU32,
    number: usize,
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let bit = 1 << (self.number % u32::BITS as usize);
        self.taken.fetch_and(!bit, Release);
    }
}

/// The lease that a thread keeps until it ends.
struct Tenure(Lease<'static>);

impl Drop for Tenure {
    fn drop(&mut self) {
        NUMBER.set(UNSET);
    }
}

/// This thread's number, or a very large one if it has none.
#[inline]
pub(crate) fn peek() -> usize {
    NUMBER.get()
}

/// Calls `work` with a number that no other thread holds meanwhile.
#[inline]
pub(crate) fn with(work: impl FnOnce(usize)) {
    let mut borrowed = None;
    work(match peek() {
        UNSET => assign(&mut borrowed),
        number => number,
    });
}

#[cold]
fn assign(borrowed: &mut Option<Lease<'static>>) -> usize {
    match TENURE.try_with(|tenure| tenure.0.number) {
        Ok(number) => {
            NUMBER.set(number);
            number
        }
        // A destructor that runs after the thread has given up its number.
        Err(_) => borrowed.insert(NUMBERS.lease()).number,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_number_is_taken_and_comes_back() {
        let numbers = Numbers::new();
        let mut leases: Vec<_> = (0..100).map(|_| numbers.lease()).collect();
        assert!(leases.iter().map(|lease| lease.number).eq(0..100));
        leases.retain(|lease| ![5, 32, 70].contains(&lease.number));
        let again = [(); 4].map(|()| numbers.lease());
        assert_eq!(again.map(|lease| lease.number), [5, 32, 70, 100]);
    }
}
