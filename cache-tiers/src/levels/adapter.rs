//! A tier of the user's own as a [`Store`].
//!
//! `Tier` has no lease over a record that is present. So such a record is replaced only if it is still
//! there, unchanged, when the load ends. Nor does it know tags, so those are found by reading.

use std::collections::HashMap;
use std::future::ready;
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::sync::Mutex;

use cache_core::seam::Mode;

use crate::locks::lock;
use crate::store::{Ask, Ending, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{Fill, Lease, LeaseToken, Record, Tier, TierContext, TierError};

/// The version of what the tier has, and cannot read.
const UNREADABLE: u64 = 0;
/// How many records are read at a time to find a tag.
const STEP: usize = 500;

pub(super) struct Adapter {
    pub(super) tier: Box<dyn Tier>,
    context: TierContext,
    /// The versions that loads are to replace, by their leases, of which the tier knows nothing.
    replacing: Mutex<HashMap<LeaseToken, u64>>,
}

fn versioned(mut record: Record) -> Record {
    let mut hasher = DefaultHasher::new();
    (&record.value, record.written).hash(&mut hasher);
    record.version = hasher.finish().max(UNREADABLE + 1);
    record
}

impl Adapter {
    pub(super) fn new(tier: Box<dyn Tier>, context: TierContext) -> Self {
        let replacing = Mutex::default();
        Self {
            tier,
            context,
            replacing,
        }
    }

    fn lease_one(&self, ask: &Ask) -> Result<Lease, TierError> {
        let version = match self.tier.lease(&ask.key, ask.waited) {
            Ok(Lease::Found(record)) => match versioned(record) {
                record if Some(record.version) == ask.replacing => record.version,
                record => return Ok(Lease::Found(record)),
            },
            Ok(Lease::Granted(token)) if ask.replacing.is_some() => {
                self.tier.release(&ask.key, token);
                return Ok(Lease::Gone);
            }
            Err(error) if error.is_unusable_record() => UNREADABLE,
            other => return other,
        };
        // At random, so that it is none of the tier's own.
        let token = LeaseToken::new(RandomState::new().hash_one(()));
        lock(&self.replacing).insert(token, version);
        Ok(Lease::Granted(token))
    }

    fn settle_one(&self, Settlement { key, token, ending }: Settlement) -> Result<Fill, TierError> {
        let (key, replacing) = (&key, lock(&self.replacing).remove(&token));
        let record = match (ending, replacing) {
            (Ending::Fill(record) | Ending::Put(record), None) => {
                return self.tier.fill(key, token, record);
            }
            (Ending::Remove | Ending::Release, None) => {
                self.tier.release(key, token);
                return Ok(Fill::Outdated);
            }
            (Ending::Release, Some(_)) => return Ok(Fill::Outdated),
            (Ending::Fill(record) | Ending::Put(record), Some(_)) => Some(record),
            (Ending::Remove, Some(_)) => None,
        };
        let version = match self.tier.get(key) {
            Err(error) if error.is_unusable_record() => Some(UNREADABLE),
            found => found?.map(|found| versioned(found).version),
        };
        if version != replacing {
            return Ok(Fill::Outdated);
        }
        self.write_one(key, record).map(|()| Fill::Stored)
    }

    fn write_one(&self, key: &[u8], record: Option<Record>) -> Result<(), TierError> {
        match record {
            Some(record) => self.tier.put(key, record),
            None => self.tier.remove(key),
        }
    }

    fn remove_tagged(&self, tag: &str) -> Result<(), TierError> {
        let Some(keys) = self.tier.keys()? else {
            return self.tier.clear();
        };
        for keys in keys.chunks(STEP) {
            let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
            for (key, record) in keys.iter().zip(self.tier.get_many(&keys)) {
                let tags = match record {
                    Err(error) if error.is_unusable_record() => None,
                    record => record?.and_then(|it| self.context.tags_of(key, &it.value)),
                };
                if tags.is_some_and(|tags| tags.iter().any(|own| own == tag)) {
                    self.tier.remove(key)?;
                }
            }
        }
        Ok(())
    }
}

impl Store for Adapter {
    fn polling(&self) -> Polling {
        Polling::Blocks
    }

    fn read<'a>(&'a self, key: &'a [u8], _: Mode) -> Reply<'a, Result<Option<Record>, TierError>> {
        Box::pin(ready(self.tier.get(key).map(|it| it.map(versioned))))
    }

    fn read_all<'a>(&'a self, keys: &'a [Vec<u8>]) -> Replies<'a, Option<Record>> {
        let keys = Vec::from_iter(keys.iter().map(Vec::as_slice));
        let records = self.tier.get_many(&keys);
        let records = records.into_iter().map(|record| Ok(record?.map(versioned)));
        Box::pin(ready(records.collect()))
    }

    fn write(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        let write = |Write { key, record }| self.write_one(&key, record);
        Box::pin(ready(writes.into_iter().map(write).collect()))
    }

    fn lease<'a>(&'a self, asks: &'a [Ask]) -> Replies<'a, Lease> {
        Box::pin(ready(asks.iter().map(|ask| self.lease_one(ask)).collect()))
    }

    fn settle(&self, settlements: Vec<Settlement>) -> Replies<'_, Fill> {
        let fills = settlements.into_iter().map(|it| self.settle_one(it));
        Box::pin(ready(fills.collect()))
    }

    fn remove_tag<'a>(&'a self, tag: &'a str) -> Reply<'a, Result<(), TierError>> {
        Box::pin(ready(self.remove_tagged(tag)))
    }

    fn remove_all(&self) -> Reply<'_, Result<(), TierError>> {
        Box::pin(ready(self.tier.clear()))
    }

    fn list(&self) -> Reply<'_, Result<Option<Vec<Vec<u8>>>, TierError>> {
        Box::pin(ready(self.tier.keys()))
    }
}
