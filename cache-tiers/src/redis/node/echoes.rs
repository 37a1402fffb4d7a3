//! This node's recent writes, by which it recognises their notifications and keeps its own copies.
//!
//! Forgetting a write is always safe: its echo then costs one read from Redis.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::locks::lock;
use crate::redis::format::Stamp;

const MOST_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub(in crate::redis) struct Echoes(Mutex<HashMap<Vec<u8>, Stamp>>);

impl Echoes {
    pub(in crate::redis) fn expect(&self, key: &[u8], stamp: Stamp) {
        let mut expected = lock(&self.0);
        if expected.len() >= MOST_REMEMBERED {
            expected.clear();
        }
        expected.insert(key.to_vec(), stamp);
    }

    /// The stamp of this node's last write of `key`, once.
    pub(in crate::redis) fn take(&self, key: &[u8]) -> Option<Stamp> {
        lock(&self.0).remove(key)
    }

    pub(in crate::redis) fn clear(&self) {
        lock(&self.0).clear();
    }
}
