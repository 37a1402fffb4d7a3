//! Managers by name.

use cache_manager::{CacheManager, CachingProvider};

#[test]
fn a_provider_has_one_manager_for_each_name_and_a_default() {
    let provider = CachingProvider::new();
    assert_eq!(provider.manager("shop"), provider.manager("shop"));
    assert_eq!(provider.manager("shop").name(), "shop");
    assert_ne!(provider.manager("shop"), provider.default_manager());
    assert_eq!(provider.manager_names(), ["default", "shop"]);
}

#[test]
fn the_global_provider_is_shared() {
    let shared = || CachingProvider::global().manager("shared");
    assert_eq!(std::thread::spawn(shared).join().unwrap(), shared());
}

#[test]
fn a_closed_manager_gives_way_to_a_new_one() {
    let provider = CachingProvider::new();
    provider.manager("shop").close().unwrap();
    assert!(provider.manager_names().is_empty());
    assert!(!provider.manager("shop").is_closed());
}

#[test]
fn a_displaced_manager_is_closed() {
    let provider = CachingProvider::new();
    let (old, new) = (provider.default_manager(), CacheManager::no_op());
    provider.set_default_manager(new.clone()).unwrap();
    provider.set_default_manager(new.clone()).unwrap();
    assert!(old.is_closed() && !new.is_closed());
    assert_eq!(provider.default_manager(), new);
}

#[test]
fn closing_a_provider_closes_its_managers_and_their_caches() {
    let provider = CachingProvider::new();
    let manager = provider.manager("shop");
    let cache = manager.builder::<u32, u32>("users").create().unwrap();
    provider.close().unwrap();
    assert!(manager.is_closed() && cache.is_closed());
}
