//! Files that are full, held, damaged, newer or not ours, and names that look like paths.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use cache_tiers::TierErrorKind::{self, Damaged, Format, Io, Locked, Setting};
use tempfile::{TempDir, tempdir};

use super::*;
use crate::child::{self, Child};

/// A closed store of 300 entries, and its file.
fn written() -> (TempDir, PathBuf) {
    let folder = tempdir().unwrap();
    fill(&persistent(folder.path()).unwrap(), 0..300);
    let path = DiskTier::persistent(folder.path(), "test").path();
    (folder, path)
}

#[track_caller]
fn assert_refused(tier: DiskTier, kind: TierErrorKind, words: &str) {
    let error = over(tier).unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[test]
fn a_file_that_is_not_ours_is_left_as_it_is() {
    let folder = tempdir().unwrap();
    for open in [DiskTier::overflow, DiskTier::persistent] {
        let tier = open(folder.path(), "test");
        let path = tier.path();
        fs::write(&path, "somebody's notes").unwrap();
        assert_refused(tier, Format, "is not a disk tier's file");
        assert_eq!(fs::read_to_string(path).unwrap(), "somebody's notes");
    }
}

#[test]
fn a_pipe_a_folder_or_a_link_in_the_files_place_is_refused() {
    let folder = tempdir().unwrap();
    let tier = |name: &str| DiskTier::overflow(folder.path(), name);
    let made = Command::new("mkfifo").arg(tier("pipe").path()).status();
    assert!(made.unwrap().success());
    fs::create_dir(tier("folder").path()).unwrap();
    let elsewhere = folder.path().join("elsewhere");
    std::os::unix::fs::symlink(&elsewhere, tier("link").path()).unwrap();
    for name in ["pipe", "folder", "link"] {
        assert_refused(tier(name), Format, "is not a disk tier's file");
    }
    assert!(!elsewhere.exists());
}

#[test]
fn a_newer_format_is_left_as_it_is() {
    let (folder, path) = written();
    let mut bytes = fs::read(&path).unwrap();
    bytes[16] = 2;
    fs::write(&path, &bytes).unwrap();
    assert_refused(
        DiskTier::persistent(folder.path(), "test"),
        Format,
        "format 2",
    );
    assert_refused(
        DiskTier::overflow(folder.path(), "test"),
        Format,
        "format 2",
    );
    assert!(fs::read(path).unwrap() == bytes);
}

#[test]
fn a_file_held_by_another_process_is_refused() {
    if let Some(folder) = child::orders() {
        let cache = persistent(Path::new(&folder)).unwrap();
        child::say("holding");
        std::io::stdin().lines().next();
        return drop(cache);
    }
    let (folder, _) = written();
    let mut child = Child::start("", folder.path().to_str().unwrap());
    child.hear().unwrap();
    assert_refused(DiskTier::overflow(folder.path(), "test"), Locked, "in use");
    child.kill();
    assert_eq!(
        persistent(folder.path()).unwrap().get_if_present(&0),
        Some(text(0))
    );
}

#[test]
fn a_file_cut_short_is_reported() {
    let (folder, path) = written();
    let bytes = fs::read(&path).unwrap();
    for length in [18, 21, 4096, 4100, 5000, bytes.len() / 2] {
        fs::write(&path, &bytes[..length]).unwrap();
        assert_refused(
            DiskTier::persistent(folder.path(), "test"),
            Damaged,
            "delete it",
        );
    }
}

/// Applies each damage in turn to a closed file, and returns how many of the files were refused.
fn refusals<D: Fn(&mut Vec<u8>)>(damages: impl FnOnce(&[u8]) -> Vec<D>) -> usize {
    let (folder, path) = written();
    persistent(folder.path()).unwrap().invalidate(&0).unwrap();
    let bytes = fs::read(&path).unwrap();
    let right = (1..300).map(|key| (key, text(key))).collect();
    let mut refused = 0;
    for (index, damage) in damages(&bytes).iter().enumerate() {
        let mut damaged = bytes.clone();
        damage(&mut damaged);
        fs::write(&path, damaged).unwrap();
        match persistent(folder.path()) {
            Ok(cache) => {
                let found = cache.get_all_present(&Vec::from_iter(0..300));
                assert!(found == right, "damage {index}");
            }
            Err(error) => {
                assert!(
                    matches!(error.kind(), Damaged | Format),
                    "damage {index}: {error}"
                );
                refused += 1;
            }
        }
    }
    refused
}

#[test]
fn a_changed_byte_in_a_closed_file_gives_an_error_or_the_right_values() {
    let refused = refusals(|bytes| {
        let used: Vec<_> = (21..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let mut random = fastrand::Rng::with_seed(3);
        let anywhere = (0..60).map(|_| used[random.usize(..used.len())]);
        let places = (4096..4416).step_by(8).chain(anywhere);
        places
            .map(|at| move |file: &mut Vec<u8>| file[at] ^= 0x55)
            .collect()
    });
    assert!(refused > 10);
}

#[test]
fn a_lost_or_misplaced_page_gives_an_error_or_the_right_values() {
    const PAGE: usize = 4096;
    let refused = refusals(|bytes| {
        let used = |at: &usize| bytes[*at..][..PAGE].iter().any(|byte| *byte != 0);
        let pages = (PAGE..bytes.len()).step_by(PAGE).filter(used);
        let damage = |(at, from): (usize, Option<usize>)| {
            move |file: &mut Vec<u8>| match from {
                Some(from) => file.copy_within(from..from + PAGE, at),
                None => file[at..][..PAGE].fill(0),
            }
        };
        pages
            .flat_map(|at| [(at, None), (at, Some(at - PAGE))])
            .map(damage)
            .collect()
    });
    assert!(refused > 10);
}

#[test]
fn a_file_that_was_copied_as_text_is_refused() {
    let damages: Vec<fn(&mut Vec<u8>)> = vec![
        |file| {
            *file = file
                .split(|byte| *byte == b'\n')
                .collect::<Vec<_>>()
                .join(&b"\r\n"[..])
        },
        |file| file.retain(|byte| *byte != b'\r'),
        |file| file.retain(|byte| *byte != 0),
        |file| *file = [b"\xEF\xBB\xBF", &file[..]].concat(),
        |file| *file = String::from_utf8_lossy(file).into_owned().into_bytes(),
        |file| file.iter_mut().for_each(|byte| *byte &= 0x7F),
    ];
    assert_eq!(refusals(|_| damages), 6);
}

#[test]
fn damage_to_an_open_file_is_a_counted_miss() {
    let (folder, path) = written();
    let cache = over(DiskTier::persistent(folder.path(), "test").page_cache_bytes(0)).unwrap();
    let file = OpenOptions::new().write(true).open(&path).unwrap();
    let (bytes, needle) = (fs::read(&path).unwrap(), text(150));
    for (at, window) in (0..).zip(bytes.windows(needle.len())) {
        if window == needle.as_bytes() {
            file.write_at(b"T", at).unwrap();
        }
    }
    assert_eq!(cache.get_if_present(&150), None);
    assert_eq!(cache.tier_stats().failure_count(), 1);
    assert_eq!(cache.get_or_load(&150, || "loaded".into()), "loaded");

    file.write_all_at(&vec![0xA5; bytes.len() - 8192], 8192)
        .unwrap();
    for key in 0..100 {
        assert!(
            cache
                .get_if_present(&key)
                .is_none_or(|value| value == text(key))
        );
    }
    assert!(cache.tier_stats().failure_count() > 1);
    assert_eq!(cache.invalidate(&0).unwrap_err().kind(), Damaged);
}

#[test]
fn a_value_of_another_type_is_a_counted_miss_and_is_loaded_again() {
    let (folder, _) = written();
    let open = || -> TieredCache<u32, u64> {
        CacheBuilder::new()
            .tier(DiskTier::persistent(folder.path(), "test"))
            .build()
            .unwrap()
    };
    let cache = open();
    assert_eq!(cache.get_if_present(&1), None);
    assert_eq!(cache.tier_stats().undecodable_count(), 1);
    assert_eq!(cache.get_or_load(&1, || 11), 11);
    drop(cache);
    assert_eq!(open().get_if_present(&1), Some(11));
}

/// A limit on the size of files stands in for the full disk.
#[test]
fn a_full_disk_is_reported_and_never_brings_back_a_replaced_value() {
    if let Some(folder) = child::orders() {
        let cache = persistent(Path::new(&folder)).unwrap();
        let huge = "x".repeat(4 << 20);
        cache.put(1000, huge.clone()).unwrap();
        assert_eq!(cache.flush().unwrap_err().kind(), Io);
        assert_eq!(cache.get_if_present(&1), Some(text(1)));
        crate::waiting::eventually("the tier recovers", || cache.flush().is_ok());
        assert!(cache.is_tier_available());

        assert_eq!(cache.put(0, huge).unwrap_err().kind(), Io);
        assert_eq!(cache.get_if_present(&0), None);
        assert_eq!(cache.get_or_load(&2000, || text(2000)), text(2000));
        child::say("done");
        std::io::stdin().lines().next();
        return;
    }
    let (folder, _) = written();
    let mut child = Child::start(
        "trap '' XFSZ; ulimit -f 4096",
        folder.path().to_str().unwrap(),
    );
    assert_eq!(child.hear().unwrap(), "done");
    child.kill();
    assert_eq!(persistent(folder.path()).unwrap().get_if_present(&0), None);
}

#[test]
fn no_name_leads_out_of_the_folder_or_to_another_names_file() {
    let root = tempdir().unwrap();
    let folder = root.path().join("caches");
    let names = [
        "../up", "/abs", "..", ".", "", "a/b", "a%2Fb", "a\\b", "A", "a", "nul\0", "é", "c:",
    ];
    let caches = names.map(|name| over(DiskTier::persistent(&folder, name)).unwrap());
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
    let files = fs::read_dir(&folder)
        .unwrap()
        .filter(|f| f.as_ref().unwrap().path().is_file());
    assert_eq!(files.count(), caches.len());
}

#[test]
fn long_names_that_differ_at_their_ends_keep_their_own_entries() {
    let folder = tempdir().unwrap();
    let stems = [
        "缓".repeat(29),
        "A".repeat(100),
        "n".repeat(254),
        "🦀".repeat(254),
    ];
    let names = stems
        .iter()
        .flat_map(|stem| [format!("{stem}存"), format!("{stem}冲")]);
    let open = |name: &str| over(DiskTier::persistent(folder.path(), name)).unwrap();
    names
        .clone()
        .for_each(|name| open(&name).put(0, name).unwrap());
    names.for_each(|name| assert_eq!(open(&name).get_if_present(&0), Some(name)));
}

#[test]
fn a_name_keeps_its_file() {
    let file = |name: String| DiskTier::persistent("", name).path();
    let longest = format!("cache-{}.tier", "n".repeat(244));
    assert_eq!(file("n".repeat(244)), Path::new(&longest));
    let abridged = format!(
        "cache-{}+3deebb24c1f9e31fa1129eed29a3eba43294ec80.tier",
        "n".repeat(120)
    );
    assert_eq!(file("n".repeat(245)), Path::new(&abridged));
}

#[test]
fn bad_settings_are_named() {
    let (folder, file) = written();
    let tier = |name: &str| DiskTier::overflow(folder.path(), name);
    assert_refused(tier(&"n".repeat(300)), Setting, "shorter name");
    assert_refused(
        tier("a").sweep_interval(Duration::ZERO),
        Setting,
        "sweep_interval is 0s",
    );
    assert_refused(DiskTier::overflow(&file, "a"), Io, file.to_str().unwrap());
}
