//! Our cache, taking a script's calls and describing them in the recorder's words.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use cache_core::seam;
use cache_loader::prelude::*;
use cache_loader::{CacheLoader, EvictionPolicy, LoadErrorKind, RemovalCause, RemovalNotification};

use crate::source::{Mood, Source, Unavailable};

pub struct Subject {
    cache: LoadingCache<u32, u32, Unavailable>,
    source: Source,
    removals: Receiver<RemovalNotification<u32, u32>>,
    /// Whether to make up for three deliberate differences, which most scripts would meet: when a
    /// reload is due, the pause after one fails, and that Guava counts `compute` as a load.
    is_adjusted: bool,
}

fn number(text: &str) -> u32 {
    text.parse()
        .unwrap_or_else(|_| panic!("not a number: {text}"))
}

fn nanos(text: &str) -> Duration {
    Duration::from_nanos(number(text).into())
}

fn optional(value: Option<impl Display>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

fn map(entries: impl IntoIterator<Item = (u32, u32)>) -> String {
    let sorted = BTreeMap::from_iter(entries);
    let pairs: Vec<_> = sorted.iter().map(|(k, v)| format!("{k}={v}")).collect();
    format!("{{{}}}", pairs.join(","))
}

impl Subject {
    pub fn new(options: &[&str]) -> Self {
        let (source, (sender, removals)) = (Source::default(), mpsc::channel());
        source.state().loads_in_bulk = options.contains(&"bulk");
        let is_adjusted = !options.contains(&"unadjusted");
        let ticker = source.state().ticker.clone();
        let mut builder = CacheBuilder::new()
            .eviction_policy(EvictionPolicy::Lru)
            .concurrency_level(1)
            .ticker(ticker)
            .record_stats()
            .removal_listener(move |removal| sender.send(removal).unwrap())
            .loader(source.clone());
        for option in options {
            builder = match option.split_once('=').unwrap_or((option, "")) {
                ("size", most) => builder.maximum_size(number(most).into()),
                ("weight", most) => builder
                    .maximum_weight(number(most).into())
                    .weigher(|_, value| u64::from(value % 7)),
                ("write", time) => builder.expire_after_write(nanos(time)),
                ("access", time) => builder.expire_after_access(nanos(time)),
                ("refresh", time) if is_adjusted => builder
                    .refresh_after_write(nanos(time) + Duration::from_nanos(1))
                    .refresh_backoff(Duration::ZERO, Duration::ZERO),
                ("refresh", time) => builder.refresh_after_write(nanos(time)),
                ("bulk" | "unadjusted", "") => builder,
                _ => panic!("no such option: {option}"),
            };
        }
        Self {
            cache: builder.build(),
            source,
            removals,
            is_adjusted,
        }
    }

    pub fn advance(&self, time: &str) {
        self.source.state().ticker.advance(nanos(time));
    }

    pub fn set_mood(&self, name: &str) {
        self.source.state().mood = Mood::named(name);
    }

    pub fn outcome(&self, call: &str, numbers: &[&str]) -> String {
        let numbers: Vec<u32> = numbers.iter().copied().map(number).collect();
        let before = self.cache.stats();
        let answer = self.answer(call, &numbers);
        self.cache.clean_up();
        seam::engine(self.cache.as_ref()).validate();

        let stats = self.cache.stats() - before;
        let computed = u64::from(self.is_adjusted && call == "compute" && numbers.len() == 2);
        let counts = [
            ("hits", stats.hit_count()),
            ("misses", stats.miss_count()),
            ("loads", stats.load_success_count() + computed),
            ("failures", stats.load_failure_count()),
            ("evictions", stats.eviction_count()),
        ];
        let mut parts = vec![answer, format!("count:{}", self.cache.entry_count())];
        let risen = counts.iter().filter(|(_, count)| *count > 0);
        parts.extend(risen.map(|(name, count)| format!("{name}:{count}")));
        parts.append(&mut self.source.state().asked);

        let (mut removed, mut expired) = (Vec::new(), Vec::new());
        for removal in self.removals.try_iter() {
            let list = match removal.cause {
                RemovalCause::Expired => &mut expired,
                _ => &mut removed,
            };
            list.push(format!(
                "{}:{}={}",
                removal.cause, removal.key, removal.value
            ));
        }
        expired.sort();
        if call == "invalidate_all" {
            removed.sort();
        }
        [parts, removed, expired].concat().join(" ")
    }

    #[allow(clippy::unit_arg)] // It keeps each call to one line.
    fn answer(&self, call: &str, numbers: &[u32]) -> String {
        let cache = &self.cache;
        let nothing = |()| "-".to_owned();
        let failure = |kind| match kind {
            LoadErrorKind::Failed => "failed".to_owned(),
            LoadErrorKind::Missing => "missing".to_owned(),
            other => panic!("{other:?}"),
        };
        match (call, numbers) {
            ("get", [key]) => cache
                .get(key)
                .map_or_else(|error| failure(error.kind()), |value| value.to_string()),
            ("get_all", keys) => cache
                .get_all(keys.iter().copied())
                .map_or_else(|error| failure(error.kind()), map),
            ("get_or_load", [key]) => cache
                .try_get_or_load_shared(key, || self.source.load(key))
                .map_or("failed".to_owned(), |value| value.to_string()),
            ("invalidate_while_loading", [key, value]) => {
                let load = || {
                    cache.invalidate(key);
                    *value
                };
                cache.get_or_load(key, load).to_string()
            }
            ("get_if_present", [key]) => optional(cache.get_if_present(key)),
            ("get_all_present", keys) => map(cache.get_all_present(keys)),
            ("contains_key", [key]) => cache.contains_key(key).to_string(),
            ("iter", []) => map(cache.iter()),
            ("refresh", [key]) => nothing(cache.refresh(key)),
            ("put", &[key, value]) => nothing(cache.put(key, value)),
            ("get_and_put", &[key, value]) => optional(cache.get_and_put(key, value)),
            ("put_if_absent", &[key, value]) => optional(cache.put_if_absent(key, value)),
            ("replace", &[key, value]) => optional(cache.replace(key, value)),
            ("compare_and_replace", &[key, old, new]) => {
                cache.compare_and_replace(key, &old, new).to_string()
            }
            ("compute", &[key, ref value @ ..]) => optional(cache.compute(key, |old| {
                let shown = format!("shown:{}", optional(old));
                self.source.state().asked.push(shown);
                value.first().copied()
            })),
            ("remove", [key]) => optional(cache.remove(key)),
            ("remove_if", [key, old]) => cache.remove_if(key, |v| v == old).is_some().to_string(),
            ("invalidate_many", keys) => nothing(cache.invalidate_many(keys)),
            ("invalidate_all", []) => nothing(cache.invalidate_all()),
            _ => panic!("no such call: {call} {numbers:?}"),
        }
    }
}
