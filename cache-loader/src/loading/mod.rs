//! The rules of loading, written once for blocking and async caches.
//!
//! They are async functions. A blocking cache's loader and waits never yield, so it runs them with
//! a single poll, in [`at_once`]. Only `source` and `runtime` know which kind of cache they serve.

mod bulk;
mod refresh;
mod runtime;
mod single;
mod source;

use std::sync::Arc;
use std::time::Duration;

use cache_core::Cache;
use cache_core::seam::{self, Engine};

pub(crate) use self::runtime::at_once;
pub(crate) use self::source::Source;
use crate::{Executor, LoadError};

type ErrorHook<K, E> = Box<dyn Fn(&K, &LoadError<E>) + Send + Sync>;

/// The loading options that the engine does not need to know.
pub(crate) struct Options<K, V, E> {
    pub(crate) executor: Option<Box<dyn Executor>>,
    pub(crate) wait_timeout: Option<Duration>,
    pub(crate) refresh_wait: Option<Duration>,
    pub(crate) on_refresh_error: Option<ErrorHook<K, E>>,
    pub(crate) serves_stale: bool,
    /// The value of a key that a bulk load leaves out.
    pub(crate) not_found: Option<fn() -> V>,
}

impl<K, V, E> Default for Options<K, V, E> {
    fn default() -> Self {
        Self {
            executor: None,
            wait_timeout: None,
            refresh_wait: None,
            on_refresh_error: None,
            serves_stale: false,
            not_found: None,
        }
    }
}

/// What the handles of one loading cache share.
pub struct Core<K, V, E> {
    pub(crate) cache: Cache<K, V>,
    pub(crate) source: Source<K, V, E>,
    pub(crate) options: Options<K, V, E>,
}

impl<K, V, E> Core<K, V, E> {
    #[inline]
    pub(crate) fn engine(&self) -> &Arc<Engine<K, V>> {
        seam::engine(&self.cache)
    }
}

impl<K, V, E> std::fmt::Debug for Core<K, V, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.cache.fmt(f)
    }
}

// A panic in users' code leaves a cache whole.
impl<K, V, E> std::panic::RefUnwindSafe for Core<K, V, E> {}
