//! Storing keys that a bulk load returned unasked.
//!
//! Such a key has no flight for a write to revoke. So while any [`Watch`] exists, each segment logs
//! the hashes that are written, with the number of the latest watch. The log is bounded; when it
//! has to forget, running watches store nothing in that segment, which is always safe.

use std::collections::HashMap;

use super::segment::Segment;
use super::write::Verdict;
use super::{Aftermath, Engine, Key, Origin, Value};
use crate::expiry::Lifetime;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::SeqCst;

const MOST_LOGGED: usize = 16_384;

#[derive(Default)]
pub(super) struct Watches {
    running: AtomicU64,
    latest: AtomicU64,
}

impl Watches {
    #[inline]
    pub(super) fn any_running(&self) -> bool {
        self.running.load(SeqCst) > 0
    }
}

#[derive(Default)]
pub(super) struct WriteLog {
    written: Option<HashMap<u32, u64>>,
    /// Every key counts as written for watches up to this number.
    forgotten: u64,
}

impl WriteLog {
    fn written_since(&self, hash: u32, watch: u64) -> bool {
        let logged = self.written.as_ref().and_then(|written| written.get(&hash));
        watch <= self.forgotten.max(logged.copied().unwrap_or(0))
    }
}

impl<K: Key, V: Value> Segment<'_, '_, K, V> {
    #[inline]
    pub(super) fn note_write(&mut self, hash: u32) {
        if self.engine.watches.any_running() {
            self.log_write(hash);
        }
    }

    /// Frees the log if no watch needs it.
    pub(super) fn drop_idle_write_log(&mut self) {
        if !self.engine.watches.any_running() {
            self.state.write_log.written = None;
        }
    }

    #[cold]
    fn log_write(&mut self, hash: u32) {
        let written = self.state.write_log.written.get_or_insert_default();
        written.insert(hash, self.engine.watches.latest.load(SeqCst));
        if written.len() > MOST_LOGGED {
            // Writes from before the latest watch began are the least likely to matter.
            let latest = self.engine.watches.latest.load(SeqCst);
            written.retain(|_, watch| *watch == latest);
            if written.len() > MOST_LOGGED / 2 {
                return self.note_write_of_all();
            }
            self.state.write_log.forgotten = self.state.write_log.forgotten.max(latest - 1);
        }
    }

    pub(super) fn note_write_of_all(&mut self) {
        self.state.write_log = WriteLog {
            written: None,
            forgotten: self.engine.watches.latest.load(SeqCst),
        };
    }
}

/// Knows which keys have been written since it was made.
#[derive(Debug)]
pub struct Watch<'a, K, V> {
    engine: &'a Engine<K, V>,
    number: u64,
}

impl<K: Key, V: Value> Engine<K, V> {
    /// Starts watching. Call it before reading the source.
    pub fn watch(&self) -> Watch<'_, K, V> {
        self.watches.running.fetch_add(1, SeqCst);
        let number = self.watches.latest.fetch_add(1, SeqCst) + 1;
        Watch {
            engine: self,
            number,
        }
    }
}

impl<K: Key, V: Value> Watch<'_, K, V> {
    /// Stores a value unless its key has a flight, or has been written, loaded or invalidated since
    /// the watch began.
    pub fn offer(&self, key: K, value: V, lifetime: Lifetime, after: &mut Aftermath<'_, K, V>) {
        let engine = self.engine;
        let mut incoming = engine.incoming(engine.hashing.hash(&key), key, value, lifetime);
        engine.offer(&mut incoming, Origin::Load, after, |segment, draft, _| {
            if segment
                .state
                .write_log
                .written_since(draft.hash, self.number)
                || segment
                    .state
                    .flights
                    .active(draft.hash, &draft.key)
                    .is_some()
            {
                return Verdict::Skip(());
            }
            // A lone watch must not fill the log with its own writes.
            if engine.watches.running.load(SeqCst) > 1 {
                segment.note_write(draft.hash);
            }
            Verdict::Store(())
        });
    }
}

impl<K, V> Drop for Watch<'_, K, V> {
    fn drop(&mut self) {
        self.engine.watches.running.fetch_sub(1, SeqCst);
    }
}
