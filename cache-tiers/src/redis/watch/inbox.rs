//! The changes that a cache has heard of, and has yet to act on.
//!
//! Dropping a copy runs the user's listener, which may block. Connections are read all the same, so
//! nothing piles up in Redis; and an inbox that grows too large turns into "drop everything".

use std::collections::HashSet;
use std::mem;
use std::sync::Mutex;

use tokio::sync::Notify;

use crate::locks::lock;
use crate::redis::keys::tag_for_key;
use crate::redis::node::Node;

/// What the keys of one inbox may take, each counted with `OVERHEAD`.
const MOST_BYTES: usize = 8 << 20;
const OVERHEAD: usize = 48;

#[derive(Default)]
pub(in crate::redis) struct Inbox {
    changes: Mutex<Changes>,
    arrived: Notify,
    /// Tells the supervisor that a connection on which it listened has gone.
    pub(in crate::redis) lost: Notify,
}

#[derive(Default)]
struct Changes {
    keys: HashSet<Vec<u8>>,
    bytes: usize,
    everything: bool,
}

impl Inbox {
    pub(super) fn add(&self, key: &[u8]) {
        let mut changes = lock(&self.changes);
        if changes.bytes > MOST_BYTES {
            drop(changes);
            return self.add_everything();
        }
        if !changes.everything && changes.keys.insert(key.to_vec()) {
            changes.bytes += key.len() + OVERHEAD;
            self.arrived.notify_one();
        }
    }

    pub(in crate::redis) fn add_everything(&self) {
        *lock(&self.changes) = Changes {
            everything: true,
            ..Changes::default()
        };
        self.arrived.notify_one();
    }

    /// Passes changes on to the cache, for ever.
    pub(in crate::redis) async fn deliver(&self, node: &Node) {
        loop {
            self.arrived.notified().await;
            let changes = mem::take(&mut *lock(&self.changes));
            if changes.everything {
                node.echoes.clear();
                node.forget_all().await;
                continue;
            }
            // A push does not say who wrote, and merges writes. So where this node has written, the
            // stamp that Redis now holds decides; any later write brings another push.
            let (mut others, mut written, mut own) = (Vec::new(), Vec::new(), Vec::new());
            for key in changes.keys {
                match node.echoes.take(&key) {
                    Some(stamp) => {
                        written.push(key);
                        own.push(stamp);
                    }
                    None => others.push(key),
                }
            }
            let stored = node.stamps(&written).await;
            for ((key, own), stored) in written.into_iter().zip(own).zip(stored) {
                if !stored.is_some_and(|stored| stored.is_same_write(own)) {
                    others.push(key);
                }
            }
            node.forget(others).await;
        }
    }
}

impl Node {
    pub(in crate::redis) async fn forget_all(&self) {
        let context = self.context.clone();
        let forget = move || context.invalidate_all();
        self.link.runtime.call_cache(forget).await;
    }

    async fn forget(&self, keys: Vec<Vec<u8>>) {
        if keys.is_empty() {
            return;
        }
        let context = self.context.clone();
        let forget = move || {
            for key in keys {
                match tag_for_key(&key) {
                    Some(tag) => context.invalidate_tag(tag),
                    None => context.invalidate(&key),
                }
            }
        };
        self.link.runtime.call_cache(forget).await;
    }
}
