//! Locks that outlive a panic. A key's `Hash` or `Eq` may panic under one, and the next call must work.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(feature = "disk")]
pub(crate) fn wait_while<'a, T>(
    signal: &std::sync::Condvar,
    guard: MutexGuard<'a, T>,
    condition: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    signal
        .wait_while(guard, condition)
        .unwrap_or_else(PoisonError::into_inner)
}
