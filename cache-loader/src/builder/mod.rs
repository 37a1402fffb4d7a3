//! The builder of loading caches.

mod entry;
mod forwarded;

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::time::Duration;

use cache_core::{BuildError, CacheBuilder};

pub use self::entry::CacheBuilderExt;
use crate::caches::{Fallible, Handle};
use crate::loading::{Core, Options, Source};
use crate::{Executor, LoadError, LoadingCache};

/// Builds a loading cache of type `C`. It comes from [`loader`](CacheBuilderExt::loader) or one of
/// its kin, and has the options of [`CacheBuilder`] as well as its own.
#[must_use = "a builder does nothing until `build` is called"]
pub struct LoadingCacheBuilder<K, V, E, C = LoadingCache<K, V, E>> {
    cache: CacheBuilder<K, V>,
    source: Source<K, V, E>,
    options: Options<K, V, E>,
    built: PhantomData<fn() -> C>,
}

impl<K, V, E, C> LoadingCacheBuilder<K, V, E, C> {
    fn new(cache: CacheBuilder<K, V>, source: Source<K, V, E>) -> Self {
        Self {
            cache,
            source,
            options: Options::default(),
            built: PhantomData,
        }
    }

    /// Reloads a value when a read finds it this old. Unlike expiry, that holds nobody else up:
    /// others get the old value meanwhile. Set a longer `expire_after_write` too, so that a value
    /// that nobody reads cannot grow old without limit.
    ///
    /// Every look-up is such a read, `get_if_present` and `get_or_load` included. `contains_key`,
    /// `entry_info` and iteration are not.
    ///
    /// With no [`executor`](Self::executor), the reader that finds the value due reloads it, and
    /// gets the new one. With one, or in an async cache, it gets the old one at once.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::{ManualTicker, Ticker, prelude::*};
    /// let ticker = ManualTicker::new();
    /// let loaded_at = CacheBuilder::new()
    ///     .ticker(ticker.clone())
    ///     .infallible_loader({ let ticker = ticker.clone(); move |_: &u8| ticker.read().as_secs() })
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .build();
    /// assert_eq!(loaded_at.get(&1), 0);
    /// ticker.advance(Duration::from_secs(61));
    /// assert_eq!(loaded_at.get(&1), 61);
    /// ```
    pub fn refresh_after_write(mut self, interval: Duration) -> Self {
        self.options.refresh_after_write = Some(interval);
        self
    }

    /// Makes each value due earlier by a random time, up to `most`, so that values that were loaded
    /// together are not all reloaded together.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let cache = CacheBuilder::new()
    ///     .infallible_loader(|n: &u64| n + 1)
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .refresh_jitter(Duration::from_secs(10)) // Due after 50 to 60 seconds.
    ///     .build();
    /// ```
    pub fn refresh_jitter(mut self, most: Duration) -> Self {
        self.options.refresh_jitter = Some(most);
        self
    }

    /// Sets the pause after a failed reload of a key. It starts at `first`, and doubles with each
    /// further failure up to `longest`. By default it starts at a second, and never exceeds the
    /// refresh interval.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let cache = CacheBuilder::new()
    ///     .loader(|path: &String| std::fs::read(path))
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .refresh_backoff(Duration::from_secs(5), Duration::from_secs(300))
    ///     .build();
    /// ```
    pub fn refresh_backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.options.refresh_backoff = Some((first, longest));
        self
    }

    /// Lets `get` and `get_all` wait this long for a due value's reload, before they take the old one.
    /// Use it where fresh is better, but late is worse. A blocking cache needs an
    /// [`executor`](Self::executor) too, or the reader that runs the reload waits for all of it.
    ///
    /// It is real time, not the ticker's; a tokio runtime needs its time driver for it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::{ThreadPool, prelude::*};
    /// let cache = CacheBuilder::new()
    ///     .loader(|path: &String| std::fs::read(path))
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .refresh_wait(Duration::from_millis(50))
    ///     .executor(ThreadPool::new(2, 100)?)
    ///     .build();
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn refresh_wait(mut self, most: Duration) -> Self {
        self.options.refresh_wait = Some(most);
        self
    }

    /// Shows `hook` each error that no caller gets: that of a reload, and that of a load whose
    /// callers get a stale value. The log says only that there was one.
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// let cache = CacheBuilder::new()
    ///     .loader(|path: &String| std::fs::read(path))
    ///     .on_refresh_error(|path, error| eprintln!("keeping the old {path}: {error}"))
    ///     .build();
    /// cache.refresh("no such file");
    /// ```
    pub fn on_refresh_error(
        mut self,
        hook: impl Fn(&K, &LoadError<E>) + Send + Sync + 'static,
    ) -> Self {
        self.options.on_refresh_error = Some(Box::new(hook));
        self
    }

    /// Runs reloads on `executor`, a closure or a [`ThreadPool`](crate::ThreadPool), and not on the
    /// reader's thread. In an async cache, the job that it gets only spawns the reload.
    ///
    /// ```
    /// # use std::{thread, time::Duration};
    /// # use cache_loader::{Job, prelude::*};
    /// let cache = CacheBuilder::new()
    ///     .loader(|path: &String| std::fs::read(path))
    ///     .refresh_after_write(Duration::from_secs(60))
    ///     .executor(|job: Job| drop(thread::spawn(job)))
    ///     .build();
    /// ```
    pub fn executor(mut self, executor: impl Executor) -> Self {
        self.options.executor = Some(Box::new(executor));
        self
    }
}

impl<K, V, E, C: Fallible> LoadingCacheBuilder<K, V, E, C> {
    /// Keeps each value for `limit` past its expiry, to be served if loading its successor fails or
    /// times out. Only `get` and `get_all` ever see such a value, but it counts toward the size, and
    /// the listener hears of it only when it goes. Invalidation removes it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::{ManualTicker, prelude::*};
    /// # let ticker = ManualTicker::new();
    /// let rates = CacheBuilder::new()
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .ticker(ticker.clone())
    ///     .loader(|_: &&str| Err("the bank is down"))
    ///     .stale_if_error(Duration::from_secs(3_600))
    ///     .build();
    /// rates.put("EUR", 1.09);
    /// ticker.advance(Duration::from_secs(600));
    /// assert_eq!(rates.get(&"EUR").ok(), Some(1.09));
    /// ticker.advance(Duration::from_secs(3_600));
    /// assert!(rates.get(&"EUR").is_err());
    /// ```
    pub fn stale_if_error(mut self, limit: Duration) -> Self {
        self.options.stale_if_error = Some(limit);
        self
    }

    /// Makes a call fail if it has waited this long for a load. The load goes on, and is stored when
    /// it ends. A blocking caller that runs the loader itself cannot be interrupted.
    ///
    /// It is real time, not the ticker's; a tokio runtime needs its time driver for it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let cache = CacheBuilder::new()
    ///     .loader(|path: &String| std::fs::read(path))
    ///     .wait_timeout(Duration::from_secs(2))
    ///     .build();
    /// ```
    pub fn wait_timeout(mut self, limit: Duration) -> Self {
        self.options.wait_timeout = Some(limit);
        self
    }
}

impl<K, T, E, C> LoadingCacheBuilder<K, Option<T>, E, C> {
    /// Expires a `None` after `limit`, in place of `expire_after_write` and `expire_after`, so that
    /// "not found" can be cached briefly. A key that a bulk load leaves out then counts as `None`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let settings = CacheBuilder::new()
    ///     .infallible_loader(|name: &String| std::env::var(name).ok())
    ///     .expire_not_found_after(Duration::from_secs(5))
    ///     .build();
    /// assert_eq!(settings.get("no such variable"), None);
    /// assert!(settings.contains_key("no such variable"));
    /// ```
    pub fn expire_not_found_after(mut self, limit: Duration) -> Self {
        self.options.expire_not_found_after(limit);
        self
    }
}

impl<K, V, E> LoadingCacheBuilder<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Gives `get_all` a closure that does the work of [`load_all`](crate::CacheLoader::load_all).
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// let lengths = CacheBuilder::new()
    ///     .loader(|word: &&str| Ok::<_, String>(word.len()))
    ///     .bulk_loader(|words| Ok(words.iter().map(|word| (*word, word.len())).collect()))
    ///     .build();
    /// assert_eq!(lengths.get_all(["a", "abc"]).unwrap()["abc"], 3);
    /// ```
    pub fn bulk_loader(
        mut self,
        load_all: impl Fn(&[K]) -> Result<HashMap<K, V>, E> + Send + Sync + 'static,
    ) -> Self {
        self.source.set_blocking_bulk(load_all);
        self
    }
}

#[cfg(feature = "tokio")]
impl<K, V, E> LoadingCacheBuilder<K, V, E, crate::AsyncLoadingCache<K, V, E>>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Gives `get_all` a closure that does the work of
    /// [`load_all`](crate::AsyncCacheLoader::load_all).
    ///
    /// ```
    /// # use cache_loader::prelude::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let doubles = CacheBuilder::new()
    ///     .async_loader(|n: u64| async move { Ok::<_, String>(2 * n) })
    ///     .bulk_loader(|all| async move { Ok(all.into_iter().map(|n| (n, 2 * n)).collect()) })
    ///     .build();
    /// assert_eq!(doubles.get_all([1, 2]).await.unwrap()[&2], 4);
    /// # }
    /// ```
    pub fn bulk_loader<F>(mut self, load_all: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<HashMap<K, V>, E>> + Send + 'static,
    {
        self.source.set_async_bulk(load_all);
        self
    }
}

impl<K, V, E, C> LoadingCacheBuilder<K, V, E, C>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    C: Handle<Core = Core<K, V, E>>,
{
    /// Builds the cache.
    ///
    /// # Panics
    /// If a setting is bad. [`try_build`](Self::try_build) returns the error instead.
    #[must_use]
    #[track_caller]
    pub fn build(self) -> C {
        match self.try_build() {
            Ok(cache) => cache,
            Err(error) => panic!("{error}"),
        }
    }

    /// Builds the cache, from settings that may be bad.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let builder = CacheBuilder::new().infallible_loader(|n: &u64| n + 1);
    /// let error = builder.refresh_after_write(Duration::ZERO).try_build().unwrap_err();
    /// assert_eq!(error.setting(), "refresh_after_write");
    /// ```
    ///
    /// # Errors
    /// As for [`CacheBuilder::try_build`], or if the refresh options contradict each other.
    pub fn try_build(mut self) -> Result<C, BuildError> {
        self.options.prepare(&mut self.cache)?;
        let levels = self.cache.try_build()?.into();
        Ok(C::wrap(Core::new(levels, self.source, self.options)))
    }
}

impl<K, V, E, C> fmt::Debug for LoadingCacheBuilder<K, V, E, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingCacheBuilder")
            .field("cache", &self.cache)
            .field("loading", &self.options)
            .finish_non_exhaustive()
    }
}
