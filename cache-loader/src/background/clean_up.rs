//! Calling `clean_up` at an interval, from a thread or a task.

use std::hash::Hash;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use cache_core::seam::{self, contain};
use cache_core::{Cache, WeakCache, WeakValueCache};
use crossbeam_channel::RecvTimeoutError;

use crate::sealed::Sealed;

/// A shorter interval would only spin.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);

/// Gives every cache its clean-up helpers. It is in the prelude.
pub trait CacheExt: Sealed {
    /// Starts a thread that calls `clean_up` after each `interval` (at least a millisecond). The
    /// thread ends as soon as the guard or the cache is dropped.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// let cache: Cache<u64, String> = CacheBuilder::new().expire_after_write(Duration::from_secs(60)).build();
    /// let _cleaning = cache.clean_up_every(Duration::from_secs(1))?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the thread cannot be started.
    fn clean_up_every(&self, interval: Duration) -> io::Result<CleanUpGuard>;

    /// The same on a task of the current tokio runtime (feature `tokio`). The work itself runs on
    /// tokio's blocking threads, since it calls listeners and destructors.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use cache_loader::prelude::*;
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let cache: Cache<u64, String> = CacheBuilder::new().expire_after_write(Duration::from_secs(60)).build();
    /// let _cleaning = cache.spawn_clean_up_every(Duration::from_secs(1));
    /// # }
    /// ```
    ///
    /// # Panics
    /// Outside a tokio runtime, or in one without its time driver.
    #[cfg(feature = "tokio")]
    fn spawn_clean_up_every(&self, interval: Duration) -> CleanUpGuard;
}

type Stop = Arc<dyn Fn() + Send + Sync>;

impl<K, V> CacheExt for Cache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn clean_up_every(&self, interval: Duration) -> io::Result<CleanUpGuard> {
        let (sender, stopped) = crossbeam_channel::bounded(1);
        let stop: Stop = Arc::new(move || _ = sender.try_send(()));
        seam::engine(self).on_drop(&stop);
        let (cache, kept) = (self.downgrade(), Arc::clone(&stop));
        let thread = thread::Builder::new()
            .name("cache-clean-up".to_owned())
            .spawn(move || {
                let _kept = kept;
                while stopped.recv_timeout(interval.max(SHORTEST_INTERVAL))
                    == Err(RecvTimeoutError::Timeout)
                {
                    clean_up(&cache);
                }
            })?;
        Ok(CleanUpGuard {
            stop: Some(stop),
            thread: Some(thread),
        })
    }

    #[cfg(feature = "tokio")]
    fn spawn_clean_up_every(&self, interval: Duration) -> CleanUpGuard {
        // Without a time driver this panics here, where the caller sees it, and not in the task.
        drop(tokio::time::sleep(Duration::ZERO));
        let stopped = Arc::new(tokio::sync::Notify::new());
        let notify = Arc::clone(&stopped);
        let stop: Stop = Arc::new(move || notify.notify_one());
        seam::engine(self).on_drop(&stop);
        let (cache, kept) = (self.downgrade(), Arc::clone(&stop));
        tokio::spawn(async move {
            let _kept = kept;
            while tokio::time::timeout(interval.max(SHORTEST_INTERVAL), stopped.notified())
                .await
                .is_err()
            {
                let cache = cache.clone();
                if tokio::task::spawn_blocking(move || clean_up(&cache))
                    .await
                    .is_err()
                {
                    return;
                }
            }
        });
        CleanUpGuard {
            stop: Some(stop),
            thread: None,
        }
    }
}

impl<K, T> CacheExt for WeakValueCache<K, T>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    T: Send + Sync + ?Sized + 'static,
{
    fn clean_up_every(&self, interval: Duration) -> io::Result<CleanUpGuard> {
        self.as_ref().clean_up_every(interval)
    }

    #[cfg(feature = "tokio")]
    fn spawn_clean_up_every(&self, interval: Duration) -> CleanUpGuard {
        self.as_ref().spawn_clean_up_every(interval)
    }
}

fn clean_up<K: seam::Key, V: seam::Value>(cache: &WeakCache<K, V>) {
    contain("a scheduled clean-up", || {
        cache.upgrade().map(|cache| cache.clean_up())
    });
}

/// Stops a scheduled clean-up when it is dropped. For a thread, it waits for a round that is under
/// way.
#[must_use = "dropping the guard stops the clean-up; keep it, or call `detach`"]
pub struct CleanUpGuard {
    stop: Option<Stop>,
    thread: Option<JoinHandle<()>>,
}

impl CleanUpGuard {
    /// Lets the clean-up go on for as long as the cache lives.
    pub fn detach(mut self) {
        (self.stop, self.thread) = (None, None);
    }
}

impl Drop for CleanUpGuard {
    fn drop(&mut self) {
        self.stop.iter().for_each(|stop| stop());
        // A listener or a destructor can drop the guard on the clean-up thread itself.
        if let Some(thread) = self
            .thread
            .take()
            .filter(|own| own.thread().id() != thread::current().id())
        {
            drop(thread.join());
        }
    }
}

impl fmt::Debug for CleanUpGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CleanUpGuard").finish_non_exhaustive()
    }
}
