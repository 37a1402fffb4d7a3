//! The bounds on entries, bytes and the file.

use std::fs;

use cache_tiers::Record;
use tempfile::tempdir;

use super::*;

#[test]
fn the_entries_written_longest_ago_go_first() {
    let folder = tempdir().unwrap();
    let tier = || DiskTier::persistent(folder.path(), "test");
    fill(&over(tier().maximum_entries(100)).unwrap(), 0..1000);
    let kept = |cache: Texts| {
        let mut keys: Vec<_> = cache
            .get_all_present(&Vec::from_iter(0..1000))
            .into_keys()
            .collect();
        keys.sort_unstable();
        keys
    };
    assert_eq!(kept(over(tier()).unwrap()), Vec::from_iter(900..1000));
    assert_eq!(
        kept(over(tier().maximum_entries(5)).unwrap()),
        Vec::from_iter(995..1000)
    );
}

#[test]
fn an_entry_beyond_the_bound_evicts_only_its_own_older_value() {
    let folder = tempdir().unwrap();
    let tier = || DiskTier::persistent(folder.path(), "test").maximum_bytes(10_000);
    let cache = over(tier()).unwrap();
    fill(&cache, 0..2);
    cache.put(0, "x".repeat(20_000)).unwrap();
    drop(cache);
    assert_eq!(
        over(tier()).unwrap().get_all_present(&Vec::from_iter(0..2)),
        [(1, text(1))].into()
    );
}

#[test]
fn under_churn_the_file_stays_within_five_times_the_bound_and_a_mebibyte() {
    const BOUND: u64 = 1 << 20;
    // 4100 is just over a page, which wastes the most.
    for sizes in [100..400, 2050..2051, 4100..4101, 1..100_000] {
        let folder = tempdir().unwrap();
        let tier = opened(DiskTier::overflow(folder.path(), "test").maximum_bytes(BOUND));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..16 {
            let mut written = 0;
            while written < BOUND as usize / 2 {
                let value = vec![7; random.usize(sizes.clone())];
                written += value.len() + 72;
                tier.put(
                    &random.u32(..20_000).to_le_bytes(),
                    Record::new(value, None),
                )
                .unwrap();
            }
            tier.flush().unwrap();
            assert!(tier.size().unwrap().byte_count() <= BOUND);
            let file = fs::metadata(tier.path()).unwrap().len();
            assert!(
                file <= 5 * BOUND + (1 << 20),
                "{file} bytes with values of {sizes:?}"
            );
        }
        assert!(tier.size().unwrap().byte_count() > BOUND * 9 / 10);
    }
}

#[test]
fn an_unbounded_file_shrinks_when_it_is_cleared() {
    let folder = tempdir().unwrap();
    let tier = opened(DiskTier::persistent(folder.path(), "test"));
    for key in 0..100_u8 {
        tier.put(&[key], Record::new(vec![key; 100_000], None))
            .unwrap();
    }
    tier.flush().unwrap();
    assert!(fs::metadata(tier.path()).unwrap().len() > 10_000_000);
    tier.clear().unwrap();
    assert!(fs::metadata(tier.path()).unwrap().len() <= 1 << 20);
}

#[test]
fn writers_cannot_run_further_ahead_of_the_disk_than_the_buffer() {
    let folder = tempdir().unwrap();
    let tier = opened(DiskTier::overflow(folder.path(), "test").write_buffer_bytes(20_000));
    for key in 0..200_u8 {
        tier.put(&[key], Record::new(vec![0; 1934], None)).unwrap();
        let waiting = u64::from(key) + 1 - tier.size().unwrap().entry_count();
        assert!(
            waiting <= 10,
            "{waiting} entries of 2,000 bytes are buffered"
        );
    }
}
