//! Files of each format, and the move from one to the next. No fixture may ever be regenerated.

use std::fs;
use std::time::Duration;

use cache_core::ManualTicker;
use serde::{Deserialize, Serialize};
use tempfile::{TempDir, tempdir};

use super::tags::words;
use super::*;

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

fn tier(folder: &TempDir) -> DiskTier {
    DiskTier::persistent(folder.path(), "test")
}

fn copy_of(fixture: &str) -> TempDir {
    let (folder, fixtures) = (tempdir().unwrap(), Path::new("tests/fixtures"));
    fs::write(
        tier(&folder).path(),
        fs::read(fixtures.join(fixture)).unwrap(),
    )
    .unwrap();
    folder
}

fn version(folder: &TempDir) -> [u8; 4] {
    *fs::read(tier(folder).path()).unwrap()[16..]
        .first_chunk()
        .unwrap()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Product {
    title: String,
    cents: u32,
    tags: Vec<String>,
}

type Products = TieredCache<(String, u32), Product>;

/// The fixture was written with the clock set to 2020.
#[track_caller]
fn assert_is_the_format_1_fixture(cache: &Products) {
    let get = |name: &str| cache.get_if_present(&(name.to_owned(), 1));
    let tea = Product {
        title: "Tea".into(),
        cents: 350,
        tags: vec!["hot".into()],
    };
    assert_eq!(get("eternal"), Some(tea.clone()));
    assert_eq!(get("for 500 years"), Some(tea));
    assert_eq!(get("for a minute"), None);
    assert_eq!(get("invalidated"), None);
    assert_eq!(cache.tier_size().unwrap().entry_count(), 2);
}

#[test]
fn a_file_of_format_1_is_read_and_stays_in_that_format() {
    let folder = copy_of("format-1.tier");
    let cache: Products = CacheBuilder::new().tier(tier(&folder)).build().unwrap();
    assert_is_the_format_1_fixture(&cache);
    let product = cache.get_if_present(&("eternal".to_owned(), 1)).unwrap();
    cache
        .put_with_ttl(("new".into(), 1), product, YEAR)
        .unwrap();
    drop(cache);
    assert_eq!(version(&folder), [1, 0, 0, 0]);
}

#[test]
fn a_tagger_moves_a_file_of_format_1_on_whole() {
    let folder = copy_of("format-1.tier");
    let open = || -> Products {
        let memory = CacheBuilder::new().tagger(|key: &(String, u32), _: &Product| [key.0.clone()]);
        memory.tier(tier(&folder)).build().unwrap()
    };
    (0..2).for_each(|_| assert_is_the_format_1_fixture(&open()));
    assert_eq!(version(&folder), [1, 0, 1, 0]);
    open().invalidate_tag("eternal").unwrap();
    let left: Vec<_> = ["eternal", "for 500 years"]
        .map(|name| (name.to_owned(), 1))
        .into();
    let found = open().get_all_present(&left);
    assert_eq!(Vec::from_iter(found.into_keys()), left[1..]);
}

/// Keys 0 to 2 of the fixture were put at the end of 2026, by this cache.
fn refreshing(
    folder: &TempDir,
    years_later: u32,
    source: Result<&'static str, &'static str>,
) -> TieredLoadingCache<u32, String, &'static str> {
    let ticker = ManualTicker::new();
    let memory = CacheBuilder::new().tagger(words).ticker(ticker.clone());
    let cache = memory
        .expire_after_write(80 * YEAR)
        .tier(tier(folder))
        .loader(move |_: &u32| source.map(str::to_owned))
        .refresh_after_write(40 * YEAR)
        .stale_if_error(80 * YEAR)
        .build();
    ticker.advance(years_later * YEAR);
    cache.unwrap()
}

#[test]
fn a_file_of_format_1_1_has_its_tags() {
    let folder = copy_of("format-1.1.tier");
    assert_eq!(version(&folder), [1, 0, 1, 0]);
    let cache = refreshing(&folder, 0, Err("down"));
    cache.invalidate_tag("green").unwrap();
    assert_eq!(
        cache.get_all_present(&[0, 1, 2]),
        [(1, "black tea".into())].into()
    );
}

#[test]
fn a_file_of_format_1_1_knows_when_a_value_is_due() {
    let folder = copy_of("format-1.1.tier");
    let get = |years_later| refreshing(&folder, years_later, Ok("reloaded")).get(&0);
    assert_eq!(get(0).unwrap(), "green tea");
    assert_eq!(get(45).unwrap(), "reloaded");
}

#[test]
fn a_file_of_format_1_1_knows_when_a_value_is_stale() {
    let folder = copy_of("format-1.1.tier");
    let cache = refreshing(&folder, 85, Err("down"));
    assert_eq!(cache.get_if_present(&0), None);
    assert_eq!(cache.get(&0).unwrap(), "green tea");
    drop(cache);
    assert!(refreshing(&folder, 165, Err("down")).get(&0).is_err());
}
