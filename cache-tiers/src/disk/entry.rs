//! One entry as the file holds it.
//!
//! Format 1, little-endian: a CRC-32 of the key and of all that follows, the write's sequence number,
//! the two deadlines, the value. redb verifies its own checksums only at opening, so ours is what stops
//! later damage from becoming a wrong value.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::Record;

const HEADER: usize = 4 + 3 * 8;

/// The cost of the largest entry that is stored. redb's limit is 3 GiB.
pub(super) const LARGEST: u64 = 1 << 30;

/// What an entry counts toward the bounds. Its key is also in the table of write order.
pub(super) fn cost(key: &[u8], value_len: usize) -> u64 {
    2 * key.len() as u64 + value_len as u64 + 64
}

/// The cost of an entry that is stored as `bytes`.
pub(super) fn stored_cost(key: &[u8], bytes: &[u8]) -> u64 {
    cost(key, bytes.len().saturating_sub(HEADER))
}

/// Milliseconds since 1970 by the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Millis(pub(super) u64);

impl Millis {
    pub(super) const NEVER: Self = Self(u64::MAX);

    pub(super) fn of(time: SystemTime) -> Self {
        Self(0).after(Some(time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }

    fn after(self, lifetime: Option<Duration>) -> Self {
        let millis = lifetime.and_then(|lifetime| u64::try_from(lifetime.as_millis()).ok());
        millis.map_or(Self::NEVER, |millis| Self(self.0.saturating_add(millis)))
    }
}

/// An entry's place in the order of writes, and when it goes: the keys of its rows in the indexes.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) sequence: u64,
    pub(super) deadline: Millis,
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) value: Vec<u8>,
    live_until: Millis,
    idle_until: Millis,
}

impl Entry {
    pub(super) fn new(record: Record, now: Millis) -> Self {
        Self {
            live_until: now.after(record.time_to_live),
            idle_until: now.after(record.time_to_idle),
            value: record.value,
        }
    }

    pub(super) fn deadline(&self) -> Millis {
        self.live_until.min(self.idle_until)
    }

    /// The record, unless it has expired. The clock is read only if it can.
    pub(super) fn into_record(self, now: impl FnOnce() -> Millis) -> Option<Record> {
        if self.deadline() == Millis::NEVER {
            return Some(Record::new(self.value, None));
        }
        let now = now();
        let left = (self.live_until != Millis::NEVER)
            .then(|| Duration::from_millis(self.live_until.0.saturating_sub(now.0)));
        (now < self.deadline()).then(|| Record::new(self.value, left))
    }

    /// Whether writing this over `old` would change nothing but the rounding of a trip through memory.
    pub(super) fn repeats(&self, old: &Self) -> bool {
        self.live_until.0.abs_diff(old.live_until.0) <= 1
            && self.idle_until.0.abs_diff(old.idle_until.0) <= 1
            && self.value == old.value
    }

    /// Whether this only lengthens the life of `old`, so that a crash which undid it would do no harm.
    pub(super) fn extends(&self, old: &Self) -> bool {
        self.live_until.0.saturating_add(1) >= old.live_until.0
            && self.idle_until >= old.idle_until
            && self.value == old.value
    }

    pub(super) fn encode(&self, key: &[u8], sequence: u64, bytes: &mut Vec<u8>) {
        bytes.clear();
        bytes.extend([0; 4]);
        for number in [sequence, self.live_until.0, self.idle_until.0] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(&self.value);
        let sum = checksum(key, &bytes[4..]);
        bytes[..4].copy_from_slice(&sum);
    }

    /// `None` if the bytes are damaged.
    pub(super) fn decode(key: &[u8], bytes: &[u8]) -> Option<Self> {
        let [_, live_until, idle_until] = numbers(bytes)?;
        (bytes[..4] == checksum(key, &bytes[4..])).then(|| Self {
            value: bytes[HEADER..].to_vec(),
            live_until: Millis(live_until),
            idle_until: Millis(idle_until),
        })
    }
}

pub(super) fn position(bytes: &[u8]) -> Option<Position> {
    let [sequence, live_until, idle_until] = numbers(bytes)?;
    Some(Position {
        sequence,
        deadline: Millis(live_until.min(idle_until)),
    })
}

fn numbers(bytes: &[u8]) -> Option<[u64; 3]> {
    let (words, _) = bytes.get(4..HEADER)?.as_chunks();
    Some([0, 1, 2].map(|index| u64::from_le_bytes(words[index])))
}

fn checksum(key: &[u8], rest: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(rest);
    hasher.finalize().to_le_bytes()
}
