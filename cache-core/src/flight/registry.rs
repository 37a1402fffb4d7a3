//! The flights of one segment.
//!
//! A key has at most one load or reload that is not revoked, and at most one claim. It has both only
//! while a claim judges a value that is being reloaded. It may have any number of notices, and of
//! revoked loads.

use std::mem;
use std::sync::Arc;

use hashbrown::{Equivalent, HashTable};

use super::{Audience, Owner, Waiter, Work};
use crate::hashing::KeyHash;
use crate::id::{Id, Renumbering};
use crate::table::{KeyRoom, SharedKey};

/// A flight that outlasts more invalidations of tags than this is revoked, so that one that hangs
/// does not gather them for ever.
const MOST_VOIDED_TAGS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Loads a key that has no value.
    Load,
    /// Reloads the value of this entry.
    Reload(Id),
    /// Keeps other writes and loads off the key, whose entry is this one or `Id::NONE`.
    Claim(Id),
    /// Keeps them off while a listener is told of a removal.
    Notice,
}

/// The leader's part of a flight: its identity, and a share of its key.
pub(crate) struct Ticket<K> {
    pub(crate) hash: KeyHash,
    number: u64,
    key: SharedKey<K>,
}

impl<K> Ticket<K> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn key(&self) -> &K {
        &self.key
    }
}

/// What others know of a flight.
pub(crate) struct Status {
    pub(crate) audience: Audience,
    pub(crate) kind: Kind,
    /// Its result must not be stored.
    pub(crate) revoked: bool,
    /// It is a claim whose entry has been removed since it read the value.
    pub(crate) orphaned: bool,
    /// It is a claim that a blind write revokes, and does not wait for.
    pub(crate) yields: bool,
    /// The tags that have been invalidated since it began.
    #[expect(clippy::box_collection, reason = "it is rare, and records are moved")]
    voided_tags: Option<Box<Vec<Arc<str>>>>,
}

impl Status {
    /// Whether a tag has been invalidated since it began.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn has_voided_tags(&self) -> bool {
        self.voided_tags.is_some()
    }

    /// Whether that is so for one of these.
    pub(crate) fn is_voided_by(&self, tags: &[Arc<str>]) -> bool {
        let mut voided = self.voided_tags.iter().flat_map(|tags| tags.iter());
        voided.any(|tag| tags.contains(tag))
    }

    /// Notes the invalidation of a tag. Returns `false` if there is no room for it.
    pub(crate) fn void_tag(&mut self, tag: &Arc<str>) -> bool {
        let voided = self.voided_tags.get_or_insert_default();
        let has_room = voided.len() < MOST_VOIDED_TAGS;
        if has_room && voided.last() != Some(tag) {
            voided.push(Arc::clone(tag));
        }
        has_room
    }
}

pub(crate) struct Record<K> {
    pub(crate) status: Status,
    ticket: Ticket<K>,
    owner: Owner,
}

impl<K> Record<K> {
    pub(crate) fn key(&self) -> &K {
        self.ticket.key()
    }

    /// Whether writes wait for it. A claim excludes others even when it is revoked.
    pub(crate) fn excludes(&self) -> bool {
        matches!(self.status.kind, Kind::Claim(_) | Kind::Notice)
    }

    pub(crate) fn waiter<V>(&mut self) -> Waiter<V> {
        let work = if self.excludes() {
            Work::Holding
        } else {
            Work::Loading
        };
        self.status.audience.join_for(work, self.owner)
    }
}

pub(crate) struct Registry<K> {
    /// Most of the time a segment has one flight or none, and this spares the table.
    first: Option<Record<K>>,
    others: HashTable<Record<K>>,
    len: usize,
    issued: u64,
    room: Option<KeyRoom<K>>,
}

/// hashbrown uses both ends of a 64-bit hash.
pub(crate) fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<K> Registry<K> {
    pub(crate) fn new() -> Self {
        Self {
            first: None,
            others: HashTable::new(),
            len: 0,
            issued: 0,
            room: None,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn find(&mut self, hash: u32, test: impl Fn(&Record<K>) -> bool) -> Option<&mut Record<K>> {
        let test = |record: &Record<K>| record.ticket.hash.low() == hash && test(record);
        match &mut self.first {
            Some(first) if test(first) => Some(first),
            _ if self.others.is_empty() => None,
            _ => self.others.find_mut(widen(hash), test),
        }
    }

    /// Whether any key with this hash has a flight.
    #[inline(never)]
    pub(crate) fn has(&mut self, hash: u32) -> bool {
        self.find(hash, |_| true).is_some()
    }

    /// A claim or notice on a key.
    pub(crate) fn excluding<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Record<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find(hash, |record| {
            record.excludes() && key.equivalent(record.ticket.key())
        })
    }

    /// One of those that even a blind write waits for.
    pub(crate) fn unyielding<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Record<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find(hash, |record| {
            record.excludes() && !record.status.yields && key.equivalent(record.ticket.key())
        })
    }

    /// The load or reload of a key that is not revoked.
    #[inline(never)]
    pub(crate) fn loading<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Record<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find(hash, |record| {
            !record.excludes() && !record.status.revoked && key.equivalent(record.ticket.key())
        })
    }

    /// The reload of an entry that is not revoked, or the claim on it.
    pub(crate) fn of_entry(&mut self, hash: u32, id: Id) -> Option<&mut Record<K>> {
        self.find(hash, |Record { status, .. }| {
            status.kind == Kind::Claim(id) || (status.kind == Kind::Reload(id) && !status.revoked)
        })
    }

    /// A flight that may yet store a value, for a key that `is_key` accepts.
    pub(crate) fn about_to_store(
        &mut self,
        hash: u32,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<&mut Record<K>> {
        self.find(hash, |Record { status, ticket, .. }| {
            !status.revoked && status.kind != Kind::Notice && is_key(ticket.key())
        })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get(&mut self, ticket: &Ticket<K>) -> &mut Record<K> {
        self.find(ticket.hash.low(), |record| {
            record.ticket.number == ticket.number
        })
        .expect("a flight is registered until its leader ends it")
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record<K>> {
        self.first.iter_mut().chain(&mut self.others)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn register(
        &mut self,
        hash: KeyHash,
        key: K,
        kind: Kind,
        owner: Owner,
    ) -> Ticket<K> {
        self.issued += 1;
        let number = self.issued;
        let room = self.room.take().unwrap_or_else(Box::new_uninit);
        let (key, share) = SharedKey::split(key, room);
        self.add(Record {
            ticket: Ticket { hash, number, key },
            owner,
            status: Status {
                audience: Audience::default(),
                kind,
                revoked: false,
                orphaned: false,
                yields: false,
                voided_tags: None,
            },
        });
        let key = share;
        Ticket { hash, number, key }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add(&mut self, record: Record<K>) {
        self.len += 1;
        if self.first.is_none() {
            mem::forget(self.first.replace(record));
        } else {
            self.add_other(record);
        }
    }

    #[cold]
    #[inline(never)]
    fn add_other(&mut self, record: Record<K>) {
        let rehash = |record: &Record<K>| widen(record.ticket.hash.low());
        self.others.insert_unique(rehash(&record), record, rehash);
    }

    /// Ends a flight. Drop the status, which wakes those who wait, and then the key, after the unlock.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn remove(&mut self, ticket: Ticket<K>) -> (Status, K) {
        self.len -= 1;
        // The usual record is read where it lies.
        if (self.first.as_ref()).is_none_or(|first| first.ticket.number != ticket.number) {
            self.bring_to_front(ticket.hash, ticket.number);
        }
        let record = self.first.take().expect("it has been brought there");
        let (key, room) = record.ticket.key.join(ticket.key);
        self.room = Some(room);
        (record.status, key)
    }

    #[inline(never)]
    fn bring_to_front(&mut self, hash: KeyHash, number: u64) {
        let found = (self.others)
            .find_entry(widen(hash.low()), |record| record.ticket.number == number)
            .ok();
        let (record, _) = found
            .expect("a flight is registered until its leader ends it")
            .remove();
        if let Some(first) = self.first.replace(record) {
            self.add_other(first);
        }
        if self.others.is_empty() && self.others.capacity() > 64 {
            self.others = HashTable::new();
        }
    }

    /// Moves the flights whose hashes `belongs` accepts to a new registry, with their entries' new
    /// ids.
    pub(crate) fn extract(&mut self, belongs: impl Fn(KeyHash) -> bool, ids: &Renumbering) -> Self {
        let mut part = Self {
            issued: self.issued,
            ..Self::new()
        };
        let belongs = |record: &mut Record<K>| belongs(record.ticket.hash);
        let first = self.first.take_if(belongs);
        for mut record in first.into_iter().chain(self.others.extract_if(belongs)) {
            if let Kind::Reload(id) | Kind::Claim(id) = &mut record.status.kind {
                *id = ids.of(*id);
            }
            part.add(record);
        }
        self.len -= part.len;
        part
    }
}
