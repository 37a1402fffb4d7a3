//! A writing process is killed at random moments.
//!
//! The child reports each operation before and after it. The parent then knows, for every key, which
//! states may be on disk.

use std::time::{Duration, Instant};

use tempfile::tempdir;

use super::*;
use crate::child::{self, Child};

const KEYS: u32 = 40;

fn open(folder: &Path) -> TieredCache<u32, (u64, String)> {
    CacheBuilder::new()
        .maximum_size(4)
        .tier(DiskTier::persistent(folder, "test"))
        .build()
        .unwrap()
}

/// A few large values make the file grow and be compacted, so that kills land there too.
fn padding(version: u64) -> String {
    "x".repeat(if version.is_multiple_of(31) {
        300_000
    } else {
        version as usize % 500
    })
}

fn write_for_ever(orders: &str) -> ! {
    let (round, folder) = orders.split_once(' ').unwrap();
    let round: u64 = round.parse().unwrap();
    let mut random = fastrand::Rng::with_seed(round);
    child::say("begin open 0 0");
    let cache = open(Path::new(folder));
    child::say("end");
    let mut version = round << 32;
    loop {
        version += 1;
        let key = random.u32(..KEYS);
        let operation = match random.u8(..100) {
            0 => "clear",
            1..10 => "flush",
            10..35 => "invalidate",
            _ => "put",
        };
        child::say(&format!("begin {operation} {key} {version}"));
        match operation {
            "clear" => cache.invalidate_all(),
            "flush" => cache.flush(),
            "invalidate" => cache.invalidate(&key),
            _ => cache.put(key, (version, padding(version))),
        }
        .unwrap();
        child::say("end");
    }
}

/// For each key, the versions that may be on disk. The last is the one that a flush makes certain.
struct Model {
    allowed: Vec<Vec<Option<u64>>>,
    running: Option<(String, usize, u64)>,
}

impl Model {
    fn hear(&mut self, line: &str) {
        if let ["begin", operation, key, version] = line.split(' ').collect::<Vec<_>>()[..] {
            let (key, version): (usize, u64) = (key.parse().unwrap(), version.parse().unwrap());
            match operation {
                "put" => self.allowed[key].push(Some(version)),
                "invalidate" => self.allowed[key].push(None),
                "clear" => self.allowed.iter_mut().for_each(|states| states.push(None)),
                _ => {}
            }
            self.running = Some((operation.to_owned(), key, version));
            return;
        }
        let (operation, key, version) = self.running.take().unwrap();
        match &*operation {
            "put" => self.allowed[key] = vec![None, Some(version)],
            "invalidate" => self.allowed[key] = vec![None],
            "clear" | "flush" => {
                self.allowed
                    .iter_mut()
                    .for_each(|states| *states = vec![*states.last().unwrap()]);
            }
            _ => {}
        }
    }
}

#[test]
fn after_each_of_100_kills_flushed_values_are_there_and_outdated_ones_are_not() {
    if let Some(orders) = child::orders() {
        write_for_ever(&orders);
    }
    let folder = tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(8);
    let mut model = Model {
        allowed: vec![vec![None]; KEYS as usize],
        running: None,
    };
    let mut required = 0;
    for round in 0..100 {
        let mut child = Child::start("", &format!("{round} {}", folder.path().display()));
        let lines = if round % 10 == 0 {
            1
        } else {
            random.usize(1..100)
        };
        (0..lines).for_each(|_| model.hear(&child.hear().expect("the child failed")));
        let moment = Instant::now() + Duration::from_micros(random.u64(..3000));
        while Instant::now() < moment {}
        child.kill();
        while let Some(line) = child.hear() {
            model.hear(&line);
        }

        let cache = open(folder.path());
        for (key, allowed) in (0..).zip(&mut model.allowed) {
            let found = cache.get_if_present(&key).map(|(version, text)| {
                assert_eq!(text, padding(version));
                version
            });
            assert!(
                allowed.contains(&found),
                "round {round}, key {key}: {found:?}, not {allowed:?}"
            );
            required += usize::from(!allowed.contains(&None));
            *allowed = vec![found];
        }
        assert_eq!(cache.tier_stats().failure_count(), 0);
    }
    assert!(required > 500, "only {required} values had to survive");
}
