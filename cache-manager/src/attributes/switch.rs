//! Switches the attributes off. While nothing is off, asking costs one load.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The guards that exist, of either scope.
static GUARDS: AtomicUsize = AtomicUsize::new(0);
static PROCESS_GUARDS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD_GUARDS: Cell<usize> = const { Cell::new(0) };
}

/// Switches the caching attributes off until it is dropped. It is meant for tests.
///
/// Each function then just runs its body. No cache is read, written or evicted from, and no named
/// cache needs to exist. What was cached before is still there afterwards.
///
/// ```
/// use std::sync::atomic::{AtomicU32, Ordering};
/// use cache_manager::{CachingOff, cacheable};
///
/// #[cacheable]
/// fn ticket() -> u32 {
///     static NEXT: AtomicU32 = AtomicU32::new(1);
///     NEXT.fetch_add(1, Ordering::Relaxed)
/// }
///
/// let off = CachingOff::for_thread();
/// assert_eq!([ticket(), ticket()], [1, 2]);
/// drop(off);
/// assert_eq!([ticket(), ticket()], [3, 3]);
/// ```
#[derive(Debug)]
#[must_use = "caching is on again as soon as this is dropped"]
pub struct CachingOff {
    scope: Scope,
    stays_on_its_thread: PhantomData<*const ()>,
}

#[derive(Debug)]
enum Scope {
    Thread,
    Process,
}

impl CachingOff {
    /// For calls on this thread, so tests that run beside this one are not affected.
    pub fn for_thread() -> Self {
        THREAD_GUARDS.set(THREAD_GUARDS.get() + 1);
        Self::new(Scope::Thread)
    }

    /// For calls on every thread, as a test with a multi-threaded runtime needs.
    pub fn for_process() -> Self {
        PROCESS_GUARDS.fetch_add(1, Relaxed);
        Self::new(Scope::Process)
    }

    fn new(scope: Scope) -> Self {
        GUARDS.fetch_add(1, Relaxed);
        Self {
            scope,
            stays_on_its_thread: PhantomData,
        }
    }
}

impl Drop for CachingOff {
    fn drop(&mut self) {
        match self.scope {
            Scope::Thread => THREAD_GUARDS.set(THREAD_GUARDS.get() - 1),
            Scope::Process => drop(PROCESS_GUARDS.fetch_sub(1, Relaxed)),
        }
        GUARDS.fetch_sub(1, Relaxed);
    }
}

/// Whether a call that starts now on this thread uses its caches.
#[inline]
pub fn caching_is_on() -> bool {
    GUARDS.load(Relaxed) == 0 || is_on_here()
}

#[cold]
fn is_on_here() -> bool {
    PROCESS_GUARDS.load(Relaxed) == 0 && THREAD_GUARDS.get() == 0
}
