//! From a file to caches that behave as it says.

use cache_manager::{CacheManager, ManagerConfig};

use crate::fixtures::{MINUTE, ticking};

#[test]
fn a_manager_runs_on_a_file_in_any_format() {
    for file in ["caches.toml", "ehcache2.xml", "ehcache3.xml"] {
        let config = ManagerConfig::from_file(format!("tests/manager/config/fixtures/{file}"));
        let manager = CacheManager::from_config(config.unwrap());
        let (cache, ticker) = ticking(manager.builder("from the template"));
        cache.put_all((0..200).map(|key| (key, 0))).unwrap();
        assert_eq!(cache.iter().unwrap().count(), 100, "{file}");
        assert_eq!(cache.stats().eviction_count(), 100, "{file}");
        ticker.advance(10 * MINUTE);
        assert_eq!(cache.iter().unwrap().count(), 0, "{file}");
    }
}

#[test]
#[cfg(feature = "size-of")]
fn a_cache_that_a_file_bounds_in_bytes_needs_one_call() {
    let config = super::read("<ehcache><cache name='a' maxBytesLocalHeap='100k'/></ehcache>");
    assert!(config.warnings()[0].message().contains(".weigh_by_size()"));
    let manager = CacheManager::from_config(config);
    let cache = manager.builder("a").weigh_by_size().create().unwrap();
    cache
        .put_all((0..100_u32).map(|key| (key, vec![0_u64; 1250])))
        .unwrap();
    assert_eq!(cache.iter().unwrap().count(), 10);
}
