//! The synchronisation primitives of the engine: std's, or loom's under `--cfg cache_loom`.

use std::sync::PoisonError;

#[cfg(cache_loom)]
pub(crate) use loom::{
    sync::{Condvar, Mutex, MutexGuard, atomic},
    thread::yield_now,
};
#[cfg(not(cache_loom))]
pub(crate) use std::{
    sync::{Condvar, Mutex, MutexGuard, atomic},
    thread::yield_now,
};

/// Whether loom is checking this build. Batches and tables are then tiny, so that a model of a few
/// operations reaches resizing and reclamation.
pub(crate) const MODEL_CHECKING: bool = cfg!(cache_loom);

/// Declares a thread-local with a constant initial value, a form that loom's macro lacks.
macro_rules! const_thread_local {
    ($(#[$doc:meta])* static $name:ident: $kind:ty = $value:expr;) => {
        #[cfg(cache_loom)]
        loom::thread_local!($(#[$doc])* static $name: $kind = $value);
        #[cfg(not(cache_loom))]
        std::thread_local!($(#[$doc])* static $name: $kind = const { $value });
    };
}
pub(crate) use const_thread_local;

/// Locks `mutex`. Poison is ignored: users' code runs under a lock only while the data is whole.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Stands beside plain memory, to let loom see accesses to it. Outside loom it is nothing.
#[derive(Default)]
pub(crate) struct Witness {
    #[cfg(cache_loom)]
    cell: loom::cell::UnsafeCell<()>,
}

impl Witness {
    #[inline]
    pub(crate) fn read(&self) {
        #[cfg(cache_loom)]
        self.cell.with(|_| ());
    }

    #[inline]
    pub(crate) fn write(&self) {
        #[cfg(cache_loom)]
        self.cell.with_mut(|_| ());
    }
}
