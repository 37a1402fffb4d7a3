//! Programs that users have written against the API. They have to compile just as they are.

use std::collections::HashMap;
use std::time::Duration;
use std::{fs, io, thread};

#[test]
#[rustfmt::skip]
fn the_program_for_a_cache_runs() {
    crate::fixtures::block_on(async {
    use cache_loader::prelude::*;
    use cache_loader::{EvictionPolicy, ManualTicker, RemovalCause, RemovalNotification};

    let ticker = ManualTicker::new();                  // Clone; ticker.advance(Duration)
    let cache: Cache<String, Vec<u8>> = CacheBuilder::new()
        .maximum_size(10_000)                          // u64; may be combined with a weight
        .maximum_weight(64 << 20)                      // u64
        .weigher(|_: &String, v: &Vec<u8>| v.len() as u64)
        .eviction_policy(EvictionPolicy::Lru)          // Adaptive (default), Lru, Lfu, Fifo
        .expire_after_write(Duration::from_secs(600))
        .expire_after_access(Duration::from_secs(60))
        .initial_capacity(1_000)
        .concurrency_level(1)                          // the most segments; the default fits the machine
        .ticker(ticker.clone())                        // any `Ticker`
        .removal_listener(|n: RemovalNotification<String, Vec<u8>>| {
            let _: (String, Vec<u8>, RemovalCause) = (n.key, n.value, n.cause);
        })                                             // Explicit, Replaced, Expired, Size, Collected
        .record_stats()
        .build();                                      // panics on a bad setting; try_build() returns it

    cache.put("a".to_owned(), vec![1]);                // -> ()
    let _: Option<Vec<u8>> = cache.get_if_present("a");
    let _: bool = cache.contains_key("a");             // counts as no access
    let _: Vec<u8> = cache.get_or_load("b", || vec![2]);
    let _: Result<Vec<u8>, io::Error> = cache.try_get_or_load("c", || fs::read("c"));
    let _: Vec<u8> = cache.get_or_load_async("d", async { vec![4] }).await;   // on any runtime
    cache.invalidate("a");                             // -> ()
    cache.invalidate_all();
    cache.clean_up();
    cache.set_maximum_size(500);
    let _: (u64, u64) = (cache.entry_count(), cache.weighted_size());
    let _: Vec<(String, Vec<u8>)> = cache.iter().collect();
    let stats = cache.stats();                         // a snapshot; Display; `later - earlier`
    let _: [u64; 5] = [stats.hit_count(), stats.miss_count(), stats.load_success_count(),
                       stats.load_failure_count(), stats.eviction_count()];
    let _: f64 = stats.hit_rate();

    assert_eq!((stats.hit_count(), stats.miss_count(), stats.load_failure_count()), (1, 3, 1));
    assert_eq!((cache.entry_count(), cache.maximum_size()), (0, Some(500)));
    });
}

fn fetch_user(id: u64) -> io::Result<String> {
    Ok(format!("user {id}"))
}

#[test]
#[rustfmt::skip]
fn the_program_for_a_loading_cache_runs() {
    use cache_loader::prelude::*;
    use cache_loader::{Job, LoadError};

    let users: LoadingCache<u64, String, io::Error> = CacheBuilder::new()
        .maximum_size(10_000)
        .expire_after_write(Duration::from_secs(600))
        .loader(|id: &u64| fetch_user(*id))            // a closure, or any `CacheLoader` (load, load_all, reload)
        .refresh_after_write(Duration::from_secs(60))
        .executor(|job: Job| drop(thread::spawn(job))) // optional; Job = Box<dyn FnOnce() + Send>
        .build();

    let _: Result<String, LoadError<io::Error>> = users.get(&7);   // a failure is shared by all who waited
    let _: Result<HashMap<u64, String>, _> = users.get_all([1, 2, 3]);
    users.refresh(&7);
    users.invalidate(&7);                              // all of `Cache` works on it

    crate::fixtures::wait_until(|| crate::fixtures::flights(&users) == 0);
    assert_eq!(users.get_if_present(&3).as_deref(), Some("user 3"));
    assert_eq!((users.contains_key(&7), users.entry_count()), (false, 3));
}

#[cfg(feature = "tokio")]
#[test]
fn the_same_program_runs_with_an_async_loader() {
    for flavour in crate::fixtures::Flavour::asynchronous() {
        let runtime = flavour.runtime();
        runtime.call(async_program()).result().unwrap();
    }
}

#[cfg(feature = "tokio")]
async fn async_program() -> anyhow::Result<()> {
    use cache_loader::prelude::*;

    let users: AsyncLoadingCache<u64, String, io::Error> = CacheBuilder::new()
        .maximum_size(10_000)
        .expire_after_write(Duration::from_secs(600))
        .async_loader(|id: u64| async move { fetch_user(id) })
        .refresh_after_write(Duration::from_secs(60))
        .executor(|job: cache_loader::Job| drop(thread::spawn(job)))
        .build();
    assert_eq!(users.get(&7).await?, "user 7");
    assert_eq!(users.get_all([1, 2, 3]).await?.len(), 3);
    users.refresh(&7).await;
    users.invalidate(&7);
    assert_eq!(users.entry_count(), 3);
    Ok(())
}
