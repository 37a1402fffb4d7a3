//! The public handles of loading caches: thin faces over one shared core.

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
            pub fn downgrade(&self) -> $crate::WeakLoadingCache<Self> {
                $crate::caches::WeakLoadingCache(std::sync::Arc::downgrade(&self.core))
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
                self.core.levels().memory()
            }
        }

        impl<$($parameter),+> AsRef<cache_core::Cache<K, V>> for $name<$($parameter),+> {
            fn as_ref(&self) -> &cache_core::Cache<K, V> {
                self
            }
        }

        impl<'a, $($parameter),+> IntoIterator for &'a $name<$($parameter),+>
        where
            cache_core::Iter<'a, K, V>: Iterator<Item = (K, V)>,
        {
            type Item = (K, V);
            type IntoIter = cache_core::Iter<'a, K, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        impl<$($parameter),+> std::fmt::Debug for $name<$($parameter),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.core).finish()
            }
        }
    };
}
use handle;

/// A handle that does not keep a loading cache of type `C` alive, from its `downgrade`.
///
/// ```
/// use std::sync::OnceLock;
/// use cache_loader::{WeakLoadingCache, prelude::*};
///
/// static FACTORIALS: OnceLock<WeakLoadingCache<InfallibleLoadingCache<u64, u64>>> = OnceLock::new();
///
/// let factorials = CacheBuilder::new()
///     .infallible_loader(|&n: &u64| match n {
///         0 => 1,
///         _ => n * FACTORIALS.wait().upgrade().unwrap().get(&(n - 1)),
///     })
///     .build();
/// FACTORIALS.set(factorials.downgrade()).unwrap();
/// assert_eq!(factorials.get(&5), 120);
/// ```
pub struct WeakLoadingCache<C: Handle>(Weak<C::Core>);

impl<C: Handle> WeakLoadingCache<C> {
    /// The cache, unless it has been dropped.
    #[must_use]
    pub fn upgrade(&self) -> Option<C> {
        self.0.upgrade().map(C::wrap)
    }
}

impl<C: Handle> Clone for WeakLoadingCache<C> {
    fn clone(&self) -> Self {
        Self(Weak::clone(&self.0))
    }
}

impl<C: Handle> fmt::Debug for WeakLoadingCache<C> {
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
