//! What is on disk, and what is still there after a restart.

use std::fs;

use tempfile::tempdir;

use super::*;
use crate::waiting::block_on;
use cache_tiers::TierErrorKind;

#[test]
fn what_memory_evicts_comes_back_from_disk() {
    let folder = tempdir().unwrap();
    let cache = over(DiskTier::overflow(folder.path(), "test")).unwrap();
    fill(&cache, 0..1000);
    cache.flush().unwrap();
    assert_eq!(cache.tier_size().unwrap().entry_count(), 990);
    for key in 0..1000 {
        assert_eq!(cache.get_if_present(&key), Some(text(key)));
        assert!(cache.is_in_memory(&key));
    }
}

#[test]
fn an_overflow_tier_starts_empty_and_gives_its_space_back() {
    let folder = tempdir().unwrap();
    let tier = || DiskTier::overflow(folder.path(), "test");
    fill(&over(tier()).unwrap(), 0..1000);
    assert_eq!(fs::metadata(tier().path()).unwrap().len(), 4096);
    assert_eq!(over(tier()).unwrap().get_if_present(&1), None);
}

#[test]
fn a_run_as_overflow_leaves_nothing_for_a_later_persistent_run() {
    let folder = tempdir().unwrap();
    fill(&persistent(folder.path()).unwrap(), 0..100);
    fill(
        &over(DiskTier::overflow(folder.path(), "test")).unwrap(),
        0..100,
    );
    assert_eq!(
        persistent(folder.path())
            .unwrap()
            .tier_size()
            .unwrap()
            .entry_count(),
        0
    );
}

#[test]
fn writes_loads_and_invalidations_survive_a_restart() {
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path()).unwrap();
    fill(&cache, 0..100);
    cache.put(1, "replaced".into()).unwrap();
    cache.invalidate(&2).unwrap();
    cache.get_or_load(&500, || "loaded".into());
    block_on(cache.put_async(501, "async".into())).unwrap();
    drop(cache);

    let cache = persistent(folder.path()).unwrap();
    assert_eq!(cache.get_if_present(&0), Some(text(0)));
    assert_eq!(cache.get_if_present(&1).unwrap(), "replaced");
    assert_eq!(cache.get_if_present(&2), None);
    assert_eq!(cache.get_if_present(&500).unwrap(), "loaded");
    assert_eq!(block_on(cache.get_if_present_async(&501)).unwrap(), "async");
}

#[test]
fn invalidate_all_survives_a_restart() {
    let folder = tempdir().unwrap();
    let cache = persistent(folder.path()).unwrap();
    fill(&cache, 0..100);
    cache.flush().unwrap();
    cache.invalidate_all().unwrap();
    cache.put(7, "later".into()).unwrap();
    cache.close().unwrap();
    let found = persistent(folder.path())
        .unwrap()
        .get_all_present(&Vec::from_iter(0..100));
    assert_eq!(found, [(7, "later".to_owned())].into());
}

#[test]
fn close_frees_the_file_while_handles_remain() {
    let folder = tempdir().unwrap();
    let first = persistent(folder.path()).unwrap();
    fill(&first, 0..1);
    first.close().unwrap();
    first.close().unwrap();
    assert_eq!(
        first.put(1, text(1)).unwrap_err().kind(),
        TierErrorKind::Closed
    );
    assert_eq!(
        persistent(folder.path()).unwrap().get_if_present(&0),
        Some(text(0))
    );
}
