//! Caches with a tier and a loader, and what the blocking and async ones share.

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;
mod tasks;

use std::collections::HashMap;

use cache_loader::{LoadError, seam};

#[cfg(feature = "tokio")]
pub use self::asynchronous::AsyncTieredLoadingCache;
pub use self::blocking::TieredLoadingCache;
use crate::cache::Errors;
use crate::levels::{Led, TierKey, TierValue};

fn errors<E: Send + Sync + 'static>() -> Errors<LoadError<E>> {
    Errors {
        share: |error| Some(seam::to_failure(error)),
        adopt: seam::from_failure,
        deadlock: seam::recursive,
    }
}

fn keys_of<K: TierKey, V: TierValue>(led: &[Led<K, V>]) -> Vec<K> {
    led.iter().map(|led| led.flight.key().clone()).collect()
}

/// Gives a bulk load's error to those who wait for any of its keys.
fn fail_all<K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    led: Vec<Led<K, V>>,
    error: E,
) -> LoadError<E> {
    let error = LoadError::from(error);
    led.into_iter()
        .for_each(|led| errors().fail(led.flight, &error));
    error
}

fn check_complete<K: TierKey, V, E>(
    keys: &[K],
    values: &HashMap<K, V>,
) -> Result<(), LoadError<E>> {
    let left_out = keys.iter().find(|key| !values.contains_key(key));
    left_out.map_or(Ok(()), |key| Err(seam::missing(K::clone(key))))
}

/// Defines `Loader`, a shared trait object. As a bare `Arc<dyn ..>` in a future it would lose its
/// `'static`, and the compiler could not prove that future `Send`.
macro_rules! loader {
    ($bound:path) => {
        struct Loader<K, V, E>(Arc<dyn $bound>);

        impl<K, V, E> Clone for Loader<K, V, E> {
            fn clone(&self) -> Self {
                Self(Arc::clone(&self.0))
            }
        }
    };
}
use loader;

/// Makes a loading cache a cheap handle that has every method of `TieredCache`.
macro_rules! handle {
    ($name:ident) => {
        impl<K, V, E> std::ops::Deref for $name<K, V, E> {
            type Target = TieredCache<K, V>;

            fn deref(&self) -> &TieredCache<K, V> {
                &self.cache
            }
        }

        impl<K, V, E> Clone for $name<K, V, E> {
            fn clone(&self) -> Self {
                Self {
                    cache: self.cache.clone(),
                    loader: self.loader.clone(),
                }
            }
        }

        impl<K, V, E> std::fmt::Debug for $name<K, V, E> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.cache).finish()
            }
        }
    };
}
use handle;
