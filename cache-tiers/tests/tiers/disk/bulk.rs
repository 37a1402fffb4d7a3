//! A bulk write is one commit.

use tempfile::tempdir;

use super::*;

/// The number of the file's last commit, from the two slots of redb's header.
fn last_commit(folder: &Path) -> u64 {
    let file = std::fs::read(DiskTier::persistent(folder, "test").path()).unwrap();
    let number =
        |slot: usize| u64::from_le_bytes(*file[4096 + slot + 104..].first_chunk().unwrap());
    number(64).max(number(192))
}

#[test]
fn replacing_or_invalidating_a_thousand_keys_takes_as_many_commits_as_one_key() {
    let folder = tempdir().unwrap();
    let cache = over(DiskTier::persistent(folder.path(), "test").maximum_bytes(1 << 30)).unwrap();
    fill(&cache, 0..1000);
    cache.flush().unwrap();
    let commits = |write: &dyn Fn() -> Result<(), TierError>| {
        let before = last_commit(folder.path());
        write().unwrap();
        last_commit(folder.path()) - before
    };
    let one = commits(&|| cache.put(0, "other".into()));
    assert!(one > 0);
    assert_eq!(
        commits(&|| cache.put_all((0..1000).map(|key| (key, "new".into())))),
        one
    );
    assert_eq!(
        commits(&|| cache.invalidate_many(&Vec::from_iter(1..1000))),
        one
    );
    drop(cache);
    let found = persistent(folder.path())
        .unwrap()
        .get_all_present(&Vec::from_iter(0..1000));
    assert_eq!(found, [(0, "new".to_owned())].into());
}
