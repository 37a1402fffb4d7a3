//! A full disk. A limit on the size of a child process's files stands in for it.

use std::ops::Range;

use cache_tiers::Record;
use cache_tiers::TierErrorKind::Io;
use tempfile::tempdir;

use super::*;
use crate::child::{self, Child};
use crate::waiting::MINUTE;

/// No file may grow past 2 MiB.
const NEARLY_FULL: &str = "trap '' XFSZ; ulimit -f 4096";
/// Nothing past the tier's own header may be written.
const UNWRITABLE: &str = "trap '' XFSZ; ulimit -f 8";

/// Runs `part` in a child under `limit`, on a folder that holds 1,100 entries, and returns the folder.
fn with_disk(limit: &str, part: impl FnOnce(&Path)) -> Option<tempfile::TempDir> {
    if let Some(folder) = child::orders() {
        part(Path::new(&folder));
        child::say("done");
        return None;
    }
    let folder = tempdir().unwrap();
    fill(&persistent(folder.path()).unwrap(), 0..1100);
    let mut child = Child::start(limit, folder.path().to_str().unwrap());
    assert_eq!(child.hear().as_deref(), Some("done"));
    Some(folder)
}

#[track_caller]
fn assert_holds(cache: &Texts, keys: Range<u32>) {
    for key in keys {
        assert_eq!(cache.get_if_present(&key), Some(text(key)));
    }
}

#[test]
fn new_keys_that_find_no_room_erase_nothing() {
    let folder = with_disk(NEARLY_FULL, |folder| {
        let tier = DiskTier::persistent(folder, "test").write_buffer_bytes(100_000);
        let cache = over(tier).unwrap();
        let refused = (2000..9000).filter(|key| cache.put(*key, text(*key).repeat(50)).is_err());
        assert!(refused.count() > 3000);
        assert_holds(&cache, 0..1000);
    });
    if let Some(folder) = folder {
        assert_holds(&persistent(folder.path()).unwrap(), 0..1000);
    }
}

#[test]
fn new_keys_that_find_no_room_erase_nothing_that_has_overflowed() {
    with_disk(NEARLY_FULL, |folder| {
        let tier = opened(DiskTier::overflow(folder, "other").write_buffer_bytes(100_000));
        let put =
            |key: u32, length| tier.put(&key.to_be_bytes(), Record::new(vec![7; length], None));
        (0..1000).for_each(|key| put(key, 10).unwrap());
        tier.flush().unwrap();
        assert!((1000..9000).filter(|key| put(*key, 1000).is_err()).count() > 3000);
        assert!((0..1000_u32).all(|key| tier.get(&key.to_be_bytes()).unwrap().is_some()));
    });
}

#[test]
fn a_longer_life_that_finds_no_room_leaves_the_entry_as_it_was() {
    with_disk(NEARLY_FULL, |folder| {
        let tier = opened(DiskTier::persistent(folder, "other"));
        let put = |key, length, hours: u32| {
            tier.put(
                &[key],
                Record::new(vec![7; length], Some(hours * 60 * MINUTE)),
            )
        };
        put(0, 10, 1).and(tier.flush()).unwrap();
        put(0, 10, 2).and(put(1, 3 << 20, 1)).unwrap();
        assert_eq!(tier.flush().unwrap_err().kind(), Io);
        drop(put(0, 10, 3));
        assert!(tier.get(&[0]).unwrap().is_some());
    });
}

#[test]
fn every_read_is_answered_while_commits_fail_and_the_file_is_recovered() {
    with_disk(NEARLY_FULL, |folder| {
        let cache = over(DiskTier::persistent(folder, "test").page_cache_bytes(0)).unwrap();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for key in 2000..2005 {
                    cache.get_or_load(&key, || "x".repeat(3 << 20));
                    assert_eq!(cache.flush().unwrap_err().kind(), Io);
                    cache.flush().unwrap();
                }
            });
            while !writer.is_finished() {
                assert_holds(&cache, 0..100);
            }
        });
    });
}

#[test]
fn a_file_that_cannot_be_written_is_opened_and_read() {
    let folder = with_disk(UNWRITABLE, |folder| {
        let cache = persistent(folder).unwrap();
        assert!(!cache.is_tier_available());
        assert_eq!(cache.put(5000, text(5000)).unwrap_err().kind(), Io);
        assert_eq!(cache.flush().unwrap_err().kind(), Io);
        assert_holds(&cache, 0..1000);
    });
    if let Some(folder) = folder {
        assert_holds(&persistent(folder.path()).unwrap(), 0..1000);
    }
}

#[test]
fn corrections_that_cannot_be_written_hold_after_a_restart_and_erase_nothing_else() {
    let assert_corrected = |cache: Texts| {
        assert_eq!(cache.get_all_present(&[0, 1, 2]), [].into());
        assert_holds(&cache, 3..1000);
    };
    let folder = with_disk(UNWRITABLE, |folder| {
        let cache = persistent(folder).unwrap();
        assert_eq!(cache.invalidate(&0).unwrap_err().kind(), Io);
        assert_eq!(cache.put(1, "new".into()).unwrap_err().kind(), Io);
        drop(cache);
        let cache = persistent(folder).unwrap();
        assert_eq!(cache.invalidate(&2).unwrap_err().kind(), Io);
        assert_corrected(cache);
    });
    if let Some(folder) = folder {
        (0..2).for_each(|_| assert_corrected(persistent(folder.path()).unwrap()));
    }
}

#[test]
fn puts_that_are_refused_before_the_next_recovery_still_outlast_a_crash() {
    let folder = with_disk(UNWRITABLE, |folder| {
        let cache = persistent(folder).unwrap();
        assert!((0..100).all(|key| cache.put(key, "new".into()).is_err()));
        std::mem::forget(cache);
    });
    if let Some(folder) = folder {
        let cache = persistent(folder.path()).unwrap();
        assert!((0..100).all(|key| cache.get_if_present(&key).is_none()));
        assert_holds(&cache, 100..1000);
    }
}

#[test]
fn more_corrections_than_can_be_listed_leave_the_tier_empty() {
    let folder = with_disk(UNWRITABLE, |folder| {
        let cache = persistent(folder).unwrap();
        assert!(cache.invalidate_many(&Vec::from_iter(0..1001)).is_err());
        std::mem::forget(cache);
    });
    if let Some(folder) = folder {
        let size = persistent(folder.path()).unwrap().tier_size().unwrap();
        assert_eq!(size.entry_count(), 0);
    }
}

#[test]
fn a_put_that_waits_behind_a_commit_that_fails_does_not_claim_success() {
    with_disk(NEARLY_FULL, |folder| {
        let tier = opened(DiskTier::persistent(folder, "other"));
        let put = |key, value: Vec<u8>| tier.put(&[key], Record::new(value, None));
        for round in 0..20 {
            drop(tier.flush());
            put(0, vec![round]).and(tier.flush()).unwrap();
            put(1, vec![7; 3 << 20]).unwrap();
            let outcome = std::thread::scope(|scope| {
                scope.spawn(|| tier.flush());
                std::thread::yield_now();
                put(0, vec![round, round])
            });
            let stored = tier.get(&[0]).unwrap().map(|record| record.value);
            assert_eq!(stored, outcome.ok().map(|()| vec![round, round]));
        }
    });
}
