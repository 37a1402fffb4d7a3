//! The public handles of loading caches: thin faces over one [`Core`].

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;

use std::convert::Infallible;
use std::fmt;
use std::sync::{Arc, Weak};

#[cfg(feature = "tokio")]
pub use self::asynchronous::{AsyncLoadingCache, InfallibleAsyncLoadingCache};
pub use self::blocking::{InfallibleLoadingCache, LoadingCache};
use crate::LoadError;
use crate::loading::Core;

/// One of the loading caches. It cannot be named outside this crate.
pub trait Handle {
    type Core;

    fn wrap(core: Arc<Self::Core>) -> Self;
}

/// One of the loading caches whose `get` returns a `Result`.
#[diagnostic::on_unimplemented(
    message = "this option needs a loader that returns a Result",
    note = "use `loader` or `async_loader` in place of the infallible form"
)]
pub trait Fallible {}

/// Implements what every handle has in common.
macro_rules! handle {
    ($name:ident<$($parameter:ident),+>, $error:ty) => {
        impl<$($parameter),+> $name<$($parameter),+> {
            /// A handle that does not keep the cache alive: for a clean-up thread, or for a loader
            /// that asks its own cache for other keys.
            #[must_use]
            pub fn downgrade(&self) -> $crate::WeakLoadingCache<K, V, $error, Self> {
                $crate::WeakLoadingCache::to(&self.core)
            }
        }

        impl<$($parameter),+> $crate::caches::Handle for $name<$($parameter),+> {
            type Core = $crate::loading::Core<K, V, $error>;

            fn wrap(core: std::sync::Arc<Self::Core>) -> Self {
                Self { core }
            }
        }

        impl<$($parameter),+> Clone for $name<$($parameter),+> {
            fn clone(&self) -> Self {
                Self { core: std::sync::Arc::clone(&self.core) }
            }
        }

        impl<$($parameter),+> std::ops::Deref for $name<$($parameter),+> {
            type Target = cache_core::Cache<K, V>;

            #[inline]
            fn deref(&self) -> &Self::Target {
                &self.core.cache
            }
        }

        impl<$($parameter),+> AsRef<cache_core::Cache<K, V>> for $name<$($parameter),+> {
            fn as_ref(&self) -> &cache_core::Cache<K, V> {
                self
            }
        }

        impl<$($parameter),+> std::fmt::Debug for $name<$($parameter),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.core.cache).finish()
            }
        }
    };
}
use handle;

/// A handle that does not keep a loading cache of type `C` alive, from its `downgrade`.
pub struct WeakLoadingCache<K, V, E, C = LoadingCache<K, V, E>> {
    core: Weak<Core<K, V, E>>,
    wrap: fn(Arc<Core<K, V, E>>) -> C,
}

impl<K, V, E, C> WeakLoadingCache<K, V, E, C> {
    fn to(core: &Arc<Core<K, V, E>>) -> Self
    where
        C: Handle<Core = Core<K, V, E>>,
    {
        Self {
            core: Arc::downgrade(core),
            wrap: C::wrap,
        }
    }

    /// The cache, unless it has been dropped.
    #[must_use]
    pub fn upgrade(&self) -> Option<C> {
        self.core.upgrade().map(self.wrap)
    }
}

impl<K, V, E, C> Clone for WeakLoadingCache<K, V, E, C> {
    fn clone(&self) -> Self {
        Self {
            core: Weak::clone(&self.core),
            wrap: self.wrap,
        }
    }
}

impl<K, V, E, C> fmt::Debug for WeakLoadingCache<K, V, E, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakLoadingCache").finish_non_exhaustive()
    }
}

/// The only errors of a loader that cannot fail are faults in the program.
#[track_caller]
fn certain<T>(result: Result<T, LoadError<Infallible>>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
