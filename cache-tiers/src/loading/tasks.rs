//! A loader's work for an async caller. On tokio it is a task of its own, which outlives a caller
//! who gives up; anywhere else it runs in the caller.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use cache_core::seam::{Flight, Owner, Waiter};
use cache_loader::LoadError;

use super::{check_complete, errors, fail_all, keys_of};
use crate::TieredCache;
use crate::cache::Joined;
use crate::levels::{Bulk, Led, Missed, TierKey, TierValue};

/// How many single loads one `get_all` has running. Each may take a pool thread and a connection.
const MOST_AT_ONCE: usize = 64;

/// A loader as a future sees it. Its work counts as `owner`'s, wherever it runs.
pub(super) trait Source<K, V, E>: Clone + Send + Sync + 'static {
    fn load(&self, key: K, owner: Owner) -> impl Future<Output = Result<V, E>> + Send;
    fn load_all(
        &self,
        keys: Vec<K>,
        owner: Owner,
    ) -> impl Future<Output = Result<HashMap<K, V>, E>> + Send;
    fn loads_in_bulk(&self) -> bool;
}

/// It keeps a caller's future small for its hits. It also settles here that the work is `Send`, which
/// the compiler could not prove in a caller whose keys, values or errors have lifetimes in their types.
pub(super) type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub(super) fn load_async<'a, K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    cache: &'a TieredCache<K, V>,
    source: &'a impl Source<K, V, E>,
    key: K,
    missed: Missed,
) -> Boxed<'a, Result<V, LoadError<E>>> {
    Box::pin(async move {
        let (owner, errors) = (Owner::task(), errors());
        let led = |flight, missed| lead(cache.clone(), source.clone(), flight, missed, owner);
        match cache.join(&key, missed, owner, &errors).await {
            Joined::Ended(result) => return result,
            Joined::Lead(flight, missed) => {
                let waiter = flight.waiter();
                if let Some(result) = apart(waiter, led(flight.into_owned(), missed)).await {
                    return result;
                }
            }
        }
        match cache.join(&key, missed, owner, &errors).await {
            Joined::Ended(result) => result,
            Joined::Lead(flight, missed) => led(flight.into_owned(), missed).await,
        }
    })
}

async fn lead<K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    cache: TieredCache<K, V>,
    source: impl Source<K, V, E>,
    flight: Flight<'static, K, V>,
    missed: Missed,
    owner: Owner,
) -> Result<V, LoadError<E>> {
    let key = flight.key().clone();
    let load = async { Ok(source.load(key, owner).await?) };
    owner
        .drive(cache.lead(flight, missed, errors(), load))
        .await
}

pub(super) fn get_all_async<'a, K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    cache: &'a TieredCache<K, V>,
    source: &'a impl Source<K, V, E>,
    keys: impl Iterator<Item = K>,
) -> Boxed<'a, Result<HashMap<K, V>, LoadError<E>>> {
    Box::pin(load_missing(cache, source, cache.hits(keys)))
}

async fn load_missing<K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    cache: &TieredCache<K, V>,
    source: &impl Source<K, V, E>,
    (mut values, missing): (HashMap<K, V>, Vec<K>),
) -> Result<HashMap<K, V>, LoadError<E>> {
    if missing.is_empty() {
        return Ok(values);
    }
    let owner = Owner::task();
    let leader = source.loads_in_bulk().then_some(owner);
    let Bulk {
        found,
        led,
        mut others,
    } = cache
        .unblock(move |levels| levels.begin_bulk(missing, leader))
        .await;
    values.extend(found);
    if let Some(first) = led.first() {
        let (keys, waiter) = (keys_of(&led), first.flight.waiter());
        match apart(waiter, lead_all(cache.clone(), source.clone(), led, owner)).await {
            Some(loaded) => {
                values.extend(loaded?);
                check_complete(&keys, &values)?;
            }
            None => others.extend(keys),
        }
    }
    let mut loads = others
        .into_iter()
        .map(|key| (key.clone(), load_async(cache, source, key, Missed::Both)));
    let mut running = Vec::new();
    poll_fn(|context| {
        let mut index = 0;
        loop {
            running.extend(loads.by_ref().take(MOST_AT_ONCE - running.len()));
            let Some((_, load)) = running.get_mut(index) else {
                break;
            };
            match load.as_mut().poll(context) {
                Poll::Ready(Ok(value)) => drop(values.insert(running.swap_remove(index).0, value)),
                Poll::Ready(Err(error)) => return Poll::Ready(Err(error)),
                Poll::Pending => index += 1,
            }
        }
        if running.is_empty() {
            Poll::Ready(Ok(()))
        } else {
            Poll::Pending
        }
    })
    .await?;
    Ok(values)
}

async fn lead_all<K: TierKey, V: TierValue, E: Send + Sync + 'static>(
    cache: TieredCache<K, V>,
    source: impl Source<K, V, E>,
    led: Vec<Led<K, V>>,
    owner: Owner,
) -> Result<HashMap<K, V>, LoadError<E>> {
    let stopwatch = cache.levels.engine().stopwatch();
    match owner.drive(source.load_all(keys_of(&led), owner)).await {
        Ok(loaded) => {
            stopwatch.succeed();
            let end = cache.unblock(move |levels| owner.run(|| levels.end_bulk(led, loaded)));
            Ok(end.await)
        }
        Err(error) => {
            drop(stopwatch);
            Err(fail_all(led, error))
        }
    }
}

/// Runs `work`, which ends the flight of `waiter`. `None` if a runtime that has shut down drops it.
async fn apart<V: TierValue, T: Send + 'static, E: Send + Sync + 'static>(
    waiter: Waiter<V>,
    work: impl Future<Output = Result<T, LoadError<E>>> + Send + 'static,
) -> Option<Result<T, LoadError<E>>> {
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        let task = runtime.spawn(work);
        // Only a wait on the flight is seen by the deadlock detector.
        if matches!(waiter.await, cache_core::seam::Outcome::Deadlock) {
            return Some(Err(cache_loader::seam::recursive()));
        }
        return match task.await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(result) => Some(result),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_)) => None,
        };
    }
    drop(waiter);
    Some(work.await)
}
