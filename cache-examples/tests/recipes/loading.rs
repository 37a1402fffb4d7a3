use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use cache_loader::prelude::*;
use cache_loader::{CacheLoader, ManualTicker, WeakLoadingCache};

use crate::crowd::{CALLERS, Count, on_threads, wait_until};

/// The page's loader, whose reload lasts until every other caller has its answer.
struct Versions {
    callers: Count,
}

impl CacheLoader<u32, u64> for Versions {
    type Error = Infallible;

    fn load(&self, _: &u32) -> Result<u64, Infallible> {
        Ok(1)
    }

    fn reload(&self, _: &u32, old: &u64) -> Result<u64, Infallible> {
        self.callers.add();
        wait_until(|| self.callers.get() >= old * CALLERS);
        Ok(old + 1)
    }
}

#[test]
fn an_incremental_reload_takes_one_step_and_only_its_reader_waits() {
    let (ticker, callers) = (ManualTicker::new(), Count::default());
    let minute = Duration::from_secs(60);
    let versions = CacheBuilder::new()
        .ticker(ticker.clone())
        .loader(Versions {
            callers: callers.clone(),
        })
        .refresh_after_write(minute)
        .build();
    assert_eq!(versions.get(&7), Ok(1));
    for old in 1..=3 {
        ticker.advance(minute);
        let mut got = on_threads(|_| {
            let version = versions.get(&7).unwrap();
            if version == old {
                callers.add();
            }
            version
        });
        got.sort_unstable();
        assert_eq!(got, [[old; 19].as_slice(), &[old + 1]].concat());
    }
}

#[test]
fn a_loader_that_uses_its_cache_runs_once_for_each_key_and_sees_no_false_cycle() {
    type Own = WeakLoadingCache<InfallibleLoadingCache<u64, u64>>;
    let (own, loads) = (Arc::new(OnceLock::<Own>::new()), Count::default());
    let (seen, counted) = (Arc::clone(&own), loads.clone());
    let fibonacci = CacheBuilder::new()
        .infallible_loader(move |&n: &u64| {
            counted.add();
            // So the callers are all in loads of their own before any asks for another's.
            wait_until(|| counted.get() >= CALLERS);
            let cache = seen.wait().upgrade().unwrap();
            thread::yield_now();
            if n < 2 {
                n
            } else {
                cache.get(&(n - 1)) + cache.get(&(n - 2))
            }
        })
        .build();
    own.set(fibonacci.downgrade()).unwrap();
    let got = on_threads(|caller| fibonacci.get(&(50 - caller)));
    assert_eq!(got[..2], [12_586_269_025, 7_778_742_049]);
    assert!(got.windows(3).all(|three| three[0] == three[1] + three[2]));
    assert_eq!(loads.get(), 51);
}
