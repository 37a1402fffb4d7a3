//! The keys whose values in the file a crash must not bring back.
//!
//! When their commit fails, they are listed in the file's first page, for which a full disk still has
//! room. Each is known by a checksum, so the list may name an innocent key too.

use std::collections::BTreeSet;

/// As many as fit in the page.
const MOST: usize = 1000;

#[derive(Default)]
pub(super) struct Outdated(BTreeSet<u32>);

impl Outdated {
    pub(super) fn insert(&mut self, key: &[u8]) {
        // One too many is all that has to be known.
        if self.0.len() <= MOST {
            self.0.insert(crc32fast::hash(key));
        }
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.0.extend(&other.0);
    }

    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.0.contains(&crc32fast::hash(key))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A checksum of the rest, the count, and the keys' checksums. `None` if there are too many.
    pub(super) fn encode(&self) -> Option<Vec<u8>> {
        let count = (self.0.len() <= MOST).then_some(self.0.len() as u32)?;
        let words = [count].into_iter().chain(self.0.iter().copied());
        let list: Vec<_> = words.flat_map(u32::to_le_bytes).collect();
        Some([&crc32fast::hash(&list).to_le_bytes(), &*list].concat())
    }

    /// `None` if the list is damaged.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut words = bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let count = words.nth(1)?.try_into().ok()?;
        let list = Self(words.take(count).collect());
        bytes.starts_with(&list.encode()?).then_some(list)
    }
}
