//! A tier of the user's own as a [`Store`].
//!
//! `Tier` has no lease over a record that is present. So such a record is replaced only if it is still
//! there, unchanged, when the load ends. Nor does it know tags, so those are found by reading.

use std::collections::HashSet;
use std::future::ready;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Mutex;

use crate::locks::lock;
use crate::store::{Ask, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{Fill, Lease, LeaseToken, Record, Tier, TierContext, TierError};

/// The version of what the tier has, and cannot read.
const UNREADABLE: u64 = 0;
/// How many records are read at a time to find a tag.
const STEP: usize = 500;

pub(super) struct Adapter {
    pub(super) tier: Box<dyn Tier>,
    context: TierContext,
    /// The keys and versions that loads are to replace. The tier knows nothing of these leases.
    replacing: Mutex<HashSet<(Vec<u8>, u64)>>,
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
        if !lock(&self.replacing).insert((ask.key.clone(), version)) {
            // A load that has been voided holds the same lease, and is about to give it up.
            return Ok(Lease::Denied);
        }
        Ok(Lease::Granted(LeaseToken::new(version)))
    }

    fn settle_one(&self, Settlement { key, token, record }: Settlement) -> Result<Fill, TierError> {
        let lease = (key, token.get());
        let (was_present, key) = (lock(&self.replacing).remove(&lease), &lease.0);
        let Some(record) = record else {
            if !was_present {
                self.tier.release(key, token);
            }
            return Ok(Fill::Outdated);
        };
        if !was_present {
            return self.tier.fill(key, token, record);
        }
        let version = match self.tier.get(key) {
            Err(error) if error.is_unusable_record() => Some(UNREADABLE),
            found => found?.map(|found| versioned(found).version),
        };
        if version != Some(token.get()) {
            return Ok(Fill::Outdated);
        }
        self.tier.put(key, record).map(|()| Fill::Stored)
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

    fn read<'a>(&'a self, keys: &'a [Vec<u8>]) -> Replies<'a, Option<Record>> {
        let records = match keys {
            [key] => vec![self.tier.get(key)],
            _ => self
                .tier
                .get_many(&Vec::from_iter(keys.iter().map(Vec::as_slice))),
        };
        let records = records.into_iter().map(|record| Ok(record?.map(versioned)));
        Box::pin(ready(records.collect()))
    }

    fn write(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        let write = |Write { key, record }| match record {
            Some(record) => self.tier.put(&key, record),
            None => self.tier.remove(&key),
        };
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
