//! The attributes in a program whose only dependency is `cache-manager`, with no feature: what it is
//! told of a misuse, and what affects the whole process. The rest is tested in `cache-manager`.

use std::io;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use cache_manager::{CacheManager, CachingOff, CachingProvider, cache_evict, cacheable};

static RUNS: AtomicU32 = AtomicU32::new(0);

/// Keeps the other tests out, and counts runs from 1 again.
fn alone() -> MutexGuard<'static, ()> {
    static PROCESS: Mutex<()> = Mutex::new(());
    let guard = PROCESS.lock().unwrap_or_else(PoisonError::into_inner);
    RUNS.store(0, Ordering::SeqCst);
    guard
}

fn run() -> u32 {
    RUNS.fetch_add(1, Ordering::SeqCst) + 1
}

/// After a change to a message, or to the compiler's wording, run this with `TRYBUILD=overwrite`.
#[test]
fn a_misuse_is_an_error_that_points_at_the_token_and_names_the_mend() {
    trybuild::TestCases::new().compile_fail("tests/macros/misuse/*.rs");
}

#[test]
fn one_attribute_and_one_import_cache_a_function() {
    #[cacheable(maximum_size = 1000, expire_after_write = "10m")]
    fn find(name: &str, page: u32) -> Result<Vec<String>, io::Error> {
        Ok(vec![format!("{name} {page} {}", run())])
    }
    let _alone = alone();
    let found = [1, 2, 1].map(|page| find("a", page).unwrap());
    assert_eq!(found, [["a 1 1"], ["a 2 2"], ["a 1 1"]]);
}

#[test]
fn caching_can_be_switched_off_on_every_thread() {
    #[cacheable]
    fn find() -> u32 {
        run()
    }
    let _alone = alone();
    let elsewhere = || thread::spawn(find).join().unwrap();
    assert_eq!(find(), 1);
    let off = CachingOff::for_process();
    assert_eq!([find(), elsewhere()], [2, 3]);
    drop(off);
    assert_eq!([find(), elsewhere()], [1, 1]);
}

#[test]
fn a_name_follows_the_default_manager_from_start_to_shutdown() {
    #[cacheable("users")]
    fn find(_id: u32) -> u32 {
        run()
    }
    #[cache_evict("users")]
    fn delete(_id: u32) {}
    let _alone = alone();
    let refusal = catch_unwind(|| find(7))
        .unwrap_err()
        .downcast::<String>()
        .unwrap();
    assert!(
        refusal.contains(r#"no cache is named "users""#),
        "{refusal}"
    );

    for first in [1, 3] {
        let manager = CacheManager::new();
        manager.builder::<u32, u32>("users").create().unwrap();
        CachingProvider::global()
            .set_default_manager(manager)
            .unwrap();
        assert_eq!([find(7), find(7)], [first, first]);
        delete(7);
        assert_eq!(find(7), first + 1);
    }

    CachingProvider::global().close().unwrap();
    delete(7);
    assert_eq!([find(7), find(7)], [5, 6]);
}
