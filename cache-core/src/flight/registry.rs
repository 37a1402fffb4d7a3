//! The flights of one segment. A key has at most one active flight, and any number of revoked ones.

use std::borrow::Borrow;
use std::mem;

use hashbrown::HashTable;

use super::{Audience, Owner, Waiter};
use crate::id::Id;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Loads a key that has no value.
    Load,
    /// Reloads the value of this entry.
    Reload(Id),
    /// Keeps other writes and loads off the key, whose entry is this one or `Id::NONE`.
    Claim(Id),
}

/// A flight's identity. It is never reused, and finding it takes no comparison of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    hash: u32,
    number: u64,
}

pub(crate) struct Record<K> {
    /// First, so that waiters are released before the key's destructor runs.
    pub(crate) audience: Audience,
    key: K,
    ticket: Ticket,
    owner: Owner,
    pub(crate) kind: Kind,
    /// Its result must not be stored.
    pub(crate) revoked: bool,
    /// It is a claim whose entry has been removed since it read the value.
    pub(crate) orphaned: bool,
}

impl<K> Record<K> {
    #[inline(always)]
    fn new(key: K, ticket: Ticket, kind: Kind, owner: Owner) -> Self {
        Self {
            key,
            ticket,
            owner,
            kind,
            revoked: false,
            orphaned: false,
            audience: Audience::default(),
        }
    }

    /// Whether newcomers have to reckon with it. A claim excludes others even when it is revoked.
    fn is_active(&self) -> bool {
        !self.revoked || matches!(self.kind, Kind::Claim(_))
    }

    pub(crate) fn waiter<V>(&mut self) -> Waiter<V> {
        self.audience.join(self.owner)
    }
}

pub(crate) struct Registry<K> {
    /// Most of the time a segment has one flight or none, and this spares the table.
    first: Option<Record<K>>,
    others: HashTable<Record<K>>,
    issued: u64,
}

/// hashbrown uses both ends of a 64-bit hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<K> Registry<K> {
    pub(crate) fn new() -> Self {
        Self {
            first: None,
            others: HashTable::new(),
            issued: 0,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    /// Takes out the record of a load, if that is the only flight, and nobody has revoked or joined
    /// it. It owns a key, so drop it after the unlock.
    #[inline(always)]
    pub(crate) fn remove_lone_load(&mut self, ticket: Ticket) -> Option<K> {
        let record = self.first.as_ref()?;
        let is_usual = self.others.is_empty()
            && record.ticket.number == ticket.number
            && matches!(record.kind, Kind::Load)
            && !record.revoked
            && record.audience.is_empty();
        if !is_usual {
            return None;
        }
        let Record { key, audience, .. } = self.first.take()?;
        // It is empty, and not dropping it lets the compiler leave the record where it is.
        mem::forget(audience);
        Some(key)
    }

    #[inline]
    fn find(&mut self, hash: u32, test: impl Fn(&Record<K>) -> bool) -> Option<&mut Record<K>> {
        let test = |record: &Record<K>| record.ticket.hash == hash && test(record);
        match &mut self.first {
            Some(first) if test(first) => Some(first),
            _ if self.others.is_empty() => None,
            _ => self.others.find_mut(widen(hash), test),
        }
    }

    /// The active flight of a key.
    #[inline]
    pub(crate) fn active<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Record<K>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.find(hash, |record| {
            record.is_active() && record.key.borrow() == key
        })
    }

    /// The active reload or claim of an entry.
    #[inline]
    pub(crate) fn of_entry(&mut self, hash: u32, id: Id) -> Option<&mut Record<K>> {
        self.find(hash, |record| {
            record.is_active()
                && (record.kind == Kind::Reload(id) || record.kind == Kind::Claim(id))
        })
    }

    #[inline]
    pub(crate) fn get(&mut self, ticket: Ticket) -> &mut Record<K> {
        self.find(ticket.hash, |record| record.ticket == ticket)
            .expect("a flight is registered until its leader ends it")
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Record<K>> {
        self.first.iter_mut().chain(&mut self.others)
    }

    #[inline(always)]
    pub(crate) fn register(&mut self, hash: u32, key: K, kind: Kind, owner: Owner) -> Ticket {
        self.issued += 1;
        let ticket = Ticket {
            hash,
            number: self.issued,
        };
        // Each arm builds its own record, which spares the usual one a copy.
        match self.first {
            None => self.first = Some(Record::new(key, ticket, kind, owner)),
            Some(_) => self.register_other(key, ticket, kind, owner),
        }
        ticket
    }

    #[inline(never)]
    fn register_other(&mut self, key: K, ticket: Ticket, kind: Kind, owner: Owner) {
        let record = Record::new(key, ticket, kind, owner);
        let rehash = |record: &Record<K>| widen(record.ticket.hash);
        self.others.insert_unique(rehash(&record), record, rehash);
    }

    /// Takes a record out. It owns a key, so drop it after the unlock.
    #[inline]
    pub(crate) fn remove(&mut self, ticket: Ticket) -> Record<K> {
        self.first
            .take_if(|record| record.ticket == ticket)
            .unwrap_or_else(|| self.remove_other(ticket))
    }

    #[inline(never)]
    fn remove_other(&mut self, ticket: Ticket) -> Record<K> {
        let found = self
            .others
            .find_entry(widen(ticket.hash), |record| record.ticket == ticket);
        let (record, _) = found
            .ok()
            .expect("a flight is registered until its leader ends it")
            .remove();
        if self.others.is_empty() && self.others.capacity() > 64 {
            self.others = HashTable::new();
        }
        record
    }
}
