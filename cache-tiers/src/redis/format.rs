//! What is stored in Redis: the names of keys, and the layout of a value.
//!
//! Every key starts with `PREFIX:{NAME}:`. Braces are escaped in both parts, so no cache's keys start
//! with another's stem. The format's version is in the value, not the key, so that releases with
//! different formats still invalidate each other's entries.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use crate::escape::escape;
use crate::{TierError, TierErrorKind};

const MAGIC: &[u8; 2] = b"ct";
const VERSION: u8 = 1;
/// The magic, the version and the stamp.
pub(super) const HEADER: usize = MAGIC.len() + 1 + 8;

/// Tells one write, or one lease, from every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Stamp(pub(super) u64);

impl Stamp {
    /// Drawn from the system's entropy, which no program can seed alike on two nodes.
    pub(super) fn new() -> Self {
        Self(RandomState::new().hash_one(()))
    }

    pub(super) fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(u64::from_be_bytes).map(Self)
    }
}

pub(super) struct Keys {
    pub(super) entries: String,
    pub(super) leases: String,
    /// Touched by `clear`, to tell the nodes that track it.
    pub(super) cleared: String,
    /// The stream of versions. It exists only while some node polls.
    pub(super) log: String,
    /// Never written: waiting on it is the heartbeat.
    pub(super) idle: String,
}

impl Keys {
    pub(super) fn new(prefix: &str, name: &str) -> Self {
        let [prefix, name] = [prefix, name].map(|text| escape(text, |b| !b"{}*?[]\\".contains(&b)));
        let key = |last| format!("{prefix}:{{{name}}}:{last}");
        Self {
            entries: key("e:"),
            leases: key("l:"),
            cleared: key("cleared"),
            log: key("versions"),
            idle: key("idle"),
        }
    }

    pub(super) fn entry(&self, key: &[u8]) -> Vec<u8> {
        [self.entries.as_bytes(), key].concat()
    }

    pub(super) fn lease(&self, key: &[u8]) -> Vec<u8> {
        [self.leases.as_bytes(), key].concat()
    }
}

pub(super) fn encode(stamp: Stamp, value: &[u8]) -> Vec<u8> {
    [MAGIC, &[VERSION][..], &stamp.to_bytes(), value].concat()
}

pub(super) fn stamp(stored: &[u8]) -> Option<Stamp> {
    Stamp::from_bytes(
        stored
            .strip_prefix(MAGIC)?
            .strip_prefix(&[VERSION])?
            .get(..8)?,
    )
}

pub(super) fn decode(mut stored: Vec<u8>) -> Result<Vec<u8>, TierError> {
    if stamp(&stored).is_none() {
        return Err(foreign());
    }
    stored.drain(..HEADER);
    Ok(stored)
}

pub(super) fn foreign() -> TierError {
    let message = format!("a value in Redis is not in format {VERSION}, which this release reads");
    TierError::new(TierErrorKind::Format, message)
}

/// A lifetime as the scripts take it: milliseconds, or 0 for none. Redis refuses an expiry that
/// overflows, so one of more than a thousand years is none.
pub(super) fn millis(lifetime: Option<Duration>) -> u64 {
    const LONGEST: u64 = 1000 * 365 * 24 * 60 * 60 * 1000;
    let millis = lifetime.and_then(|lifetime| u64::try_from(lifetime.as_millis()).ok());
    millis
        .filter(|millis| *millis <= LONGEST)
        .map_or(0, |millis| millis.max(1))
}
