//! The names of a cache's keys in Redis.
//!
//! A cache is divided into parts, each of which lies in one slot and has its own epoch and log, so a
//! script can reach all that concerns one key. On a single primary there is one part, and its names
//! are those of format 1. Users' text is escaped, so no cache's names start with another's stem.

use super::net::{Topology, slot_of};
use crate::escape::escape;

/// Numbered in three octal digits, the parts fall evenly over the slots, whatever the cache's name.
const CLUSTER_PARTS: usize = 256;
/// Starts the key under which a tag's removal is announced. MessagePack never starts with 0xC1.
const TAG_MARK: &[u8] = b"\xC1tag:";

pub(super) struct Keys {
    pub(super) parts: Vec<Part>,
    /// What the names of all entries start with.
    pub(super) entry_stem: String,
    /// What a sweep scans for, pass by pass.
    pub(super) sweep_patterns: Vec<String>,
    /// How many versions each part's log keeps.
    pub(super) log_length: u32,
    /// These lie in the first part. This one is touched by a clear, to tell the nodes that track it.
    pub(super) cleared: String,
    /// Held by the node that sweeps.
    pub(super) sweeper: String,
    /// Counts the removals of tags.
    pub(super) clock: String,
    /// Never written. Deleting it shows that a server takes writes.
    pub(super) idle: String,
}

pub(super) struct Part {
    pub(super) slot: u16,
    entries: String,
    leases: String,
    tags: String,
    /// What the stamps written since the last clear start with.
    pub(super) epoch: String,
    /// The stream of versions. It exists only while some node polls.
    pub(super) log: String,
}

impl Keys {
    pub(super) fn new(topology: &Topology, prefix: &str, name: &str) -> Self {
        let plain = |byte| !b"{}*?[]\\".contains(&byte);
        let prefix = escape(prefix, plain);
        if *topology == Topology::Cluster {
            let name = escape(name, |byte| plain(byte) && byte != b':');
            let key = |part, kind: &str| {
                format!(
                    "{prefix}:{}:{{{name}:{part:03o}}}",
                    kind.trim_end_matches(':')
                )
            };
            let slot = |part| slot_of(format!("{name}:{part:03o}").as_bytes());
            Self {
                entry_stem: format!("{prefix}:e:{{{name}:"),
                sweep_patterns: vec![format!("{prefix}:[elt]:{{{name}:*")],
                log_length: 1000,
                ..Self::of_parts((0..CLUSTER_PARTS).map(slot), key)
            }
        } else {
            let name = escape(name, plain);
            let key = |_, kind: &str| format!("{prefix}:{{{name}}}:{kind}");
            Self::of_parts([0].into_iter(), key)
        }
    }

    fn of_parts(slots: impl Iterator<Item = u16>, key: impl Fn(usize, &str) -> String) -> Self {
        let part = |(part, slot)| Part {
            slot,
            entries: key(part, "e:"),
            leases: key(part, "l:"),
            tags: key(part, "t:"),
            epoch: key(part, "epoch"),
            log: key(part, "versions"),
        };
        Self {
            parts: slots.enumerate().map(part).collect(),
            entry_stem: key(0, "e:"),
            // Leases go first: a node that knows no epochs could fill behind the scan.
            sweep_patterns: vec![key(0, "l:") + "*", key(0, "[et]:") + "*"],
            log_length: 10_000,
            cleared: key(0, "cleared"),
            sweeper: key(0, "sweeper"),
            clock: key(0, "clock"),
            idle: key(0, "idle"),
        }
    }

    pub(super) fn is_spread(&self) -> bool {
        self.parts.len() > 1
    }

    pub(super) fn first(&self) -> &Part {
        &self.parts[0]
    }

    pub(super) fn part_number(&self, key: &[u8]) -> usize {
        if self.is_spread() {
            usize::from(slot_of(key)) % CLUSTER_PARTS
        } else {
            0
        }
    }

    pub(super) fn part(&self, key: &[u8]) -> &Part {
        &self.parts[self.part_number(key)]
    }

    /// The key of the entry that Redis calls `name`.
    pub(super) fn key_of<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        name.starts_with(self.entry_stem.as_bytes())
            .then(|| name.get(self.first().entries.len()..))?
    }

    /// The part of the entry, lease or tag that Redis calls `name`.
    pub(super) fn part_number_of(&self, name: &[u8]) -> Option<usize> {
        if !self.is_spread() {
            return Some(0);
        }
        let digits = name.get(self.entry_stem.len()..)?.get(..4)?;
        let digits = str::from_utf8(digits).ok()?.strip_suffix('}')?;
        let number = usize::from_str_radix(digits, 8).ok()?;
        (number < CLUSTER_PARTS).then_some(number)
    }
}

impl Part {
    pub(super) fn entry(&self, key: &[u8]) -> Vec<u8> {
        [self.entries.as_bytes(), key].concat()
    }

    pub(super) fn lease(&self, key: &[u8]) -> Vec<u8> {
        [self.leases.as_bytes(), key].concat()
    }

    pub(super) fn tag(&self, tag: &str) -> String {
        [&*self.tags, tag].concat()
    }
}

/// The key that stands for `tag` among changes and debts. It also decides the tag's part.
pub(super) fn key_for_tag(tag: &str) -> Vec<u8> {
    [TAG_MARK, tag.as_bytes()].concat()
}

pub(super) fn tag_for_key(key: &[u8]) -> Option<&str> {
    str::from_utf8(key.strip_prefix(TAG_MARK)?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_caches_parts_fall_evenly_over_the_slots() {
        for name in ["", "prices", "a:b", "{x}", "é"] {
            let mut counts = [0; 64];
            for part in Keys::new(&Topology::Cluster, "cache", name).parts {
                counts[usize::from(part.slot) / 256] += 1;
            }
            assert_eq!(counts, [4; 64], "{name}");
        }
    }
}
