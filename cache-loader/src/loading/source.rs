//! The user's loader, blocking or async, behind one async interface.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::seam::{Key, Mode, Owner, Pool, Value};

#[cfg(feature = "tokio")]
use crate::AsyncCacheLoader;
use crate::CacheLoader;

/// The most calls of one cache's blocking loader that async callers have running.
const MOST_BLOCKING_LOADS: usize = 512;

/// A result, or the future of one.
enum Reply<T> {
    Now(T),
    #[cfg(feature = "tokio")]
    Later(cache_core::seam::Boxed<'static, T>),
}

/// Whether a bulk load may fall back on the loader's `load` for each key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bulk {
    AnyWay,
    /// Not for reloads, which would then go past the loader's `reload`.
    InOneCall,
}

/// What a loader is asked for one key.
pub(super) enum Request<V> {
    Load,
    Reload(V),
    /// A reload, unless the loader leaves that to `load`.
    OwnReload(V),
}

/// `None` for an `OwnReload` that the loader does not have.
type Answered<V, E> = Option<Result<Option<V>, E>>;
type Load<K, V, E> = Arc<dyn Fn(&K, Request<V>) -> Reply<Answered<V, E>> + Send + Sync>;
/// `None` if the loader cannot load in one call.
pub(super) type Loaded<K, V, E> = Option<Result<HashMap<K, V>, E>>;
type LoadAll<K, V, E> = Arc<dyn Fn(Vec<K>, Bulk) -> Reply<Loaded<K, V, E>> + Send + Sync>;

/// A cache's loader.
pub struct Source<K, V, E> {
    load: Load<K, V, E>,
    load_all: Option<LoadAll<K, V, E>>,
    /// Where async callers run it, if it blocks.
    pub(super) pool: Option<Pool>,
    /// That it has no value for a key is an answer, and no failure.
    pub(super) is_optional: bool,
    /// It has been found to keep the default `load_all`, or to have a `reload` of its own.
    pub(super) reloads_one_by_one: AtomicBool,
    /// It has been found to keep the default `reload`.
    pub(super) reloads_by_loading: AtomicBool,
}

/// How a loader's values of type `T` stand for a cache's of type `V`.
struct Values<T, V> {
    from: fn(T) -> Option<V>,
    to: fn(V) -> T,
}

impl<T, V> Values<T, V> {
    fn all<K: Key>(from: fn(T) -> Option<V>, found: HashMap<K, T>) -> HashMap<K, V> {
        let present = |(key, value)| Some((key, from(value)?));
        found.into_iter().filter_map(present).collect()
    }
}

impl<K: Key, V: Value, E: Send + Sync + 'static> Source<K, V, E> {
    const REQUIRED: Values<V, V> = Values {
        from: Some,
        to: |value| value,
    };
    const OPTIONAL: Values<Option<V>, V> = Values {
        from: |value| value,
        to: Some,
    };

    /// A loader that blocks.
    pub fn blocking(loader: impl CacheLoader<K, V, Error = E>) -> Self {
        Self::from_blocking(loader, Self::REQUIRED, |found| found)
    }

    /// A loader that blocks, and may have no value for a key.
    pub fn blocking_optional(loader: impl CacheLoader<K, Option<V>, Error = E>) -> Self {
        let all = |found| Values::all(Self::OPTIONAL.from, found);
        Self::from_blocking(loader, Self::OPTIONAL, all).optional()
    }

    fn optional(self) -> Self {
        let is_optional = true;
        Self {
            is_optional,
            ..self
        }
    }

    fn new(load: Load<K, V, E>, load_all: Option<LoadAll<K, V, E>>, pool: Option<Pool>) -> Self {
        Self {
            load,
            load_all,
            pool,
            is_optional: false,
            reloads_one_by_one: AtomicBool::new(false),
            reloads_by_loading: AtomicBool::new(false),
        }
    }

    fn from_blocking<T: 'static>(
        loader: impl CacheLoader<K, T, Error = E>,
        Values { from, to }: Values<T, V>,
        all: fn(HashMap<K, T>) -> HashMap<K, V>,
    ) -> Self {
        let loader = Arc::new(loader);
        let load_all = loader.loads_in_bulk().then(|| -> LoadAll<K, V, E> {
            let loader = Arc::clone(&loader);
            Arc::new(move |keys, bulk| {
                let loaded = match bulk {
                    Bulk::AnyWay => Some(loader.load_all(&keys)),
                    Bulk::InOneCall => loader.own_load_all(&keys),
                };
                Reply::Now(loaded.map(|loaded| loaded.map(all)))
            })
        });
        let load = move |key: &K, request| {
            let loaded = match request {
                Request::Load => Some(loader.load(key)),
                Request::Reload(old) => Some(loader.reload(key, &to(old))),
                Request::OwnReload(old) => loader.own_reload(key, &to(old)),
            };
            Reply::Now(loaded.map(|loaded| loaded.map(from)))
        };
        Self::new(
            Arc::new(load),
            load_all,
            Some(Pool::new(MOST_BLOCKING_LOADS)),
        )
    }

    /// Gives a blocking loader a closure to load in bulk with.
    pub fn set_blocking_bulk(
        &mut self,
        load_all: impl Fn(&[K]) -> Result<HashMap<K, V>, E> + Send + Sync + 'static,
    ) {
        self.load_all = Some(Arc::new(move |keys, _| Reply::Now(Some(load_all(&keys)))));
    }
}

#[cfg(feature = "tokio")]
impl<K: Key, V: Value, E: Send + Sync + 'static> Source<K, V, E> {
    /// A loader that is awaited.
    pub fn asynchronous(loader: impl AsyncCacheLoader<K, V, Error = E>) -> Self {
        Self::from_async(loader, Self::REQUIRED, |found| found)
    }

    /// A loader that is awaited, and may have no value for a key.
    pub fn asynchronous_optional(loader: impl AsyncCacheLoader<K, Option<V>, Error = E>) -> Self {
        let all = |found| Values::all(Self::OPTIONAL.from, found);
        Self::from_async(loader, Self::OPTIONAL, all).optional()
    }

    fn from_async<T: Send + 'static>(
        loader: impl AsyncCacheLoader<K, T, Error = E>,
        Values { from, to }: Values<T, V>,
        all: fn(HashMap<K, T>) -> HashMap<K, V>,
    ) -> Self {
        let loader = Arc::new(loader);
        let load_all = loader.loads_in_bulk().then(|| -> LoadAll<K, V, E> {
            let loader = Arc::clone(&loader);
            Arc::new(move |keys, bulk| {
                let loader = Arc::clone(&loader);
                Reply::Later(Box::pin(async move {
                    let loaded = match bulk {
                        Bulk::AnyWay => loader.load_all(keys).await,
                        Bulk::InOneCall => loader.own_load_all(keys)?.await,
                    };
                    Some(loaded.map(all))
                }))
            })
        });
        let load = move |key: &K, request| {
            let (loader, key) = (Arc::clone(&loader), key.clone());
            Reply::Later(Box::pin(async move {
                let loaded = match request {
                    Request::Load => loader.load(key).await,
                    Request::Reload(old) => loader.reload(key, to(old)).await,
                    Request::OwnReload(old) => loader.own_reload(key, to(old))?.await,
                };
                Some(loaded.map(from))
            }))
        };
        Self::new(Arc::new(load), load_all, None)
    }

    /// Gives an async loader a closure to load in bulk with.
    pub fn set_async_bulk<F>(&mut self, load_all: impl Fn(Vec<K>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<HashMap<K, V>, E>> + Send + 'static,
    {
        self.load_all = Some(Arc::new(move |keys, _| {
            let loading = load_all(keys);
            Reply::Later(Box::pin(async { Some(loading.await) }))
        }));
    }
}

impl<K: Key, V: Value, E: Send + Sync + 'static> Source<K, V, E> {
    #[inline]
    pub(super) async fn load(&self, key: &K, mode: Mode) -> Result<Option<V>, E> {
        let answered = self.ask(key, Request::Load, mode).await;
        answered.expect("every loader loads")
    }

    #[inline]
    pub(super) async fn ask(&self, key: &K, request: Request<V>, mode: Mode) -> Answered<V, E> {
        let reply = match (&self.pool, mode) {
            (Some(pool), Mode::Async) => {
                let (load, key) = (Arc::clone(&self.load), key.clone());
                apart(pool, move || load(&key, request))
            }
            _ => return (self.load)(key, request).get().await,
        };
        reply.await.get().await
    }

    pub(super) async fn load_all(&self, keys: Vec<K>, bulk: Bulk, mode: Mode) -> Loaded<K, V, E> {
        let reply = match (&self.pool, mode, self.load_all.clone()?) {
            (Some(pool), Mode::Async, load_all) => Err(apart(pool, move || load_all(keys, bulk))),
            (_, _, load_all) => Ok(load_all(keys, bulk)),
        };
        let loaded = match reply {
            Ok(reply) => reply.get().await,
            Err(task) => task.await.get().await,
        };
        self.reloads_one_by_one.fetch_or(loaded.is_none(), Relaxed);
        loaded
    }
}

impl<K, V, E> Source<K, V, E> {
    /// Whether `get_all` calls it once for all its keys.
    pub fn loads_in_bulk(&self) -> bool {
        self.load_all.is_some()
    }

    pub(super) fn reloads_in_bulk(&self) -> bool {
        self.loads_in_bulk() && !self.reloads_one_by_one.load(Relaxed)
    }

    pub(super) fn is_async(&self) -> bool {
        self.pool.is_none()
    }
}

/// Runs `work` on the pool, as that of the flight's owner.
fn apart<T: Send + 'static>(
    pool: &Pool,
    work: impl FnOnce() -> T + Send + 'static,
) -> cache_core::seam::Task<T> {
    let owner = Owner::running().unwrap_or_else(Owner::task);
    pool.run(move || owner.run(work))
}

impl<T> Reply<T> {
    #[inline]
    async fn get(self) -> T {
        match self {
            Self::Now(answer) => answer,
            #[cfg(feature = "tokio")]
            Self::Later(future) => future.await,
        }
    }
}

impl<K, V, E> fmt::Debug for Source<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
