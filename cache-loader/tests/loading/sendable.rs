//! Futures are `Send` when keys, values or errors have lifetimes in their types. Inside a future the
//! compiler forgets that those are `'static`, so this takes care in the signatures.

use std::error::Error;
use std::fmt::Display;
use std::sync::Arc;

use cache_loader::prelude::*;

use crate::fixtures::block_on;

type Shown = Arc<dyn Display + Send + Sync>;
type Boxed = Box<dyn Error + Send + Sync>;

fn run(future: impl Future<Output = ()> + Send + 'static) {
    block_on(future);
}

fn shown() -> Shown {
    Arc::new(7)
}

#[test]
fn the_futures_of_a_cache_are_send() {
    let cache: Cache<&str, Shown> = CacheBuilder::new().build();
    run(async move {
        let fail = || async { Err(Boxed::from("down")) };
        cache.get_or_load_async(&"a", async { shown() }).await;
        assert!(cache.try_get_or_load_async(&"b", fail()).await.is_err());
        let shared = cache.try_get_or_load_shared_async(&"c", fail()).await;
        assert!(shared.is_err());
        assert_eq!(cache.entry_count(), 1);
    });
}

#[test]
fn the_futures_of_a_cache_of_weak_values_are_send() {
    let cache = CacheBuilder::new().weak_values().build();
    run(async move {
        let fail = || async { Err(Boxed::from("down")) };
        let _held = cache.get_or_load_async(&"a", async { shown() }).await;
        assert!(cache.try_get_or_load_async(&"b", fail()).await.is_err());
        let shared = cache.try_get_or_load_shared_async(&"c", fail()).await;
        assert!(shared.is_err());
        assert_eq!(cache.entry_count(), 1);
    });
}

#[cfg(feature = "tokio")]
#[test]
fn the_futures_of_a_loading_cache_are_send() {
    let cache = CacheBuilder::new()
        .async_loader(|_: &'static str| async { Ok::<_, Boxed>(shown()) })
        .build();
    run(async move {
        assert!(cache.get(&"a").await.is_ok());
        let words = ["b ", "c "];
        let keys = words.iter().map(|word| word.trim());
        assert!(cache.get_all(keys).await.is_ok());
        cache.refresh(&"d").await;
        cache.refresh_all(["e"]).await;
        assert_eq!(cache.entry_count(), 5);
    });
}

#[cfg(feature = "tokio")]
#[test]
fn the_futures_of_a_cache_that_cannot_fail_are_send() {
    let cache = CacheBuilder::new()
        .infallible_async_loader(|_: &'static str| async { shown() })
        .build();
    run(async move {
        cache.get(&"a").await;
        cache.get_all(["b"]).await;
        cache.refresh(&"c").await;
        cache.refresh_all(["d"]).await;
        assert_eq!(cache.entry_count(), 4);
    });
}
