//! Tags. Each has a key that holds a stamp, and a record counts while its tags keep the stamps that it
//! notes. Removing a tag replaces the stamp; a tag that Redis evicts voids its records too.
//!
//! A load learns its tags only at its end. So the cache has a clock that each removal moves: a lease
//! notes the time, and the load is outdated if one of its tags was removed later.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use super::Node;
use super::reads::{Read, Unchecked};
use crate::Record;
use crate::redis::format::{self, Stamp, TagStamps};
use crate::redis::keys::key_for_tag;
use crate::redis::link::{Outcome, Purpose, parse};
use crate::redis::net::Request;
use crate::redis::scripts::{CLOCK, HOLD_TAG, REMOVE_TAG};

/// How long a tag's key outlives its last record, or its removal.
pub(super) const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const CLOCK_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// A time on the cache's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tick(pub(super) u64);

pub(super) enum Clock {
    Read,
    Advance,
    /// For a clock that Redis has lost, and that now lags behind a tag.
    CatchUp(Tick),
}

/// The stamps of the tags of some records, and when each was last removed.
pub(super) struct Tags(HashMap<String, Outcome<(Stamp, Tick)>>);

impl Tags {
    pub(super) fn stamps_of(&self, record: &Record) -> Outcome<TagStamps> {
        let stamp = |tag: &String| Ok((tag.clone(), self.0[tag].clone()?.0.0));
        record.tags.iter().map(stamp).collect()
    }

    pub(super) fn last_removal(&self, record: &Record) -> Option<Tick> {
        let held = record.tags.iter().flat_map(|tag| &self.0[tag]);
        held.map(|(_, removed)| *removed).max()
    }
}

impl Node {
    pub(in crate::redis) async fn remove_tag(&self, tag: &str) -> Outcome<()> {
        let purpose = Purpose::write([&*key_for_tag(tag)]);
        self.remove_tags(&purpose, &[tag]).await
    }

    pub(super) async fn remove_tags(&self, purpose: &Purpose, tags: &[&str]) -> Outcome<()> {
        if tags.is_empty() {
            return Ok(());
        }
        let now: u64 = self.link.query(purpose, self.clock(Clock::Advance)).await?;
        let remembered = format::millis(Some(REMEMBERED_FOR));
        let removal = |tag: &&str| {
            self.keys
                .tag_script(REMOVE_TAG, tag)
                .arg(now)
                .arg(remembered)
        };
        let removals = Vec::from_iter(tags.iter().map(removal));
        self.link.query_all::<()>(purpose, removals).await.map(drop)
    }

    /// A clock that is missing starts at the wall clock's microseconds, and so past the last one.
    pub(super) fn clock(&self, action: Clock) -> Request {
        let (least, step) = match action {
            Clock::Read => (0, 0),
            Clock::Advance => (0, 1),
            Clock::CatchUp(Tick(least)) => (least, 0),
        };
        let start = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (self.keys.first().script(CLOCK, &[&self.keys.clock]))
            .arg(start.as_micros() as u64)
            .arg(least)
            .arg(format::millis(Some(CLOCK_LIFETIME)))
            .arg(step)
    }

    /// Makes the tags of `records` last as long as those will. Without tags it sends nothing.
    pub(super) async fn hold_tags(&self, purpose: &Purpose, records: &[&Record]) -> Outcome<Tags> {
        let mut lifetimes = HashMap::new();
        for record in records {
            let lifetime = self.lifetime(record).unwrap_or(Duration::MAX);
            for tag in &record.tags {
                let longest = lifetimes.entry(tag.clone()).or_insert(lifetime);
                *longest = lifetime.max(*longest);
            }
        }
        let hold = |(tag, lifetime): (&String, &Duration)| {
            let lifetime = format::millis(lifetime.checked_add(REMEMBERED_FOR));
            self.keys.tag_script(HOLD_TAG, tag).arg(lifetime)
        };
        let requests = lifetimes.iter().map(hold).collect();
        let replies = self.link.send(purpose, requests).await?;
        let state = |reply| {
            let held: Vec<u8> = parse(reply)?;
            let read = || {
                let removed = str::from_utf8(held.get(8..)?).ok()?.parse().ok()?;
                Some((Stamp::from_bytes(&held)?, Tick(removed)))
            };
            read().ok_or_else(format::foreign)
        };
        let states = replies.into_iter().map(state);
        Ok(Tags(lifetimes.into_keys().zip(states).collect()))
    }

    /// Drops the records of which a tag has been removed. Without tags it sends nothing.
    pub(super) async fn check_tags(&self, found: Vec<Unchecked>) -> Outcome<Vec<Read>> {
        let noted = found.iter().flatten().flatten();
        if noted.clone().all(|(_, tags)| tags.is_empty()) {
            let record = |found: Unchecked| Ok(found?.map(|(record, _)| record));
            return Ok(found.into_iter().map(record).collect());
        }
        let tags = BTreeSet::from_iter(noted.flat_map(|(_, tags)| tags.keys().cloned()));
        let get = |tag: &String| {
            let part = self.keys.part(&key_for_tag(tag));
            part.command("GETRANGE", part.tag(tag)).arg(0).arg(7)
        };
        let requests = tags.iter().map(get).collect();
        let replies = self.link.send(&Purpose::Read, requests).await?;
        let stamp = |reply| Some(Stamp::from_bytes(&parse::<Vec<u8>>(reply).ok()?)?.0);
        let now: HashMap<_, _> = tags.iter().zip(replies.into_iter().map(stamp)).collect();
        let stands = |(record, tags): (Record, TagStamps)| {
            let is_same = |(tag, stamp)| now[&tag] == Some(stamp);
            tags.into_iter().all(is_same).then_some(record)
        };
        let check = |found: Unchecked| Ok(found?.and_then(stands));
        Ok(found.into_iter().map(check).collect())
    }

    /// Whether `record` was stored by a node without this cache's tagger, so that removing its tag
    /// would miss it. It runs the user's code.
    pub(super) fn lacks_tags(&self, key: &[u8], record: &Record) -> bool {
        let own = || self.context.tags_of(key, &record.value);
        self.has_tagger && record.tags.is_empty() && own().is_some_and(|tags| !tags.is_empty())
    }
}
