//! Reading records.

use std::mem;
use std::sync::Arc;

use cache_core::seam::Mode;
use futures_channel::oneshot;
use redis::Value;

use super::Node;
use crate::locks::lock;
use crate::redis::format::{self, EPOCH, HEADER, Stamp, TagStamps};
use crate::redis::link::{Outcome, Purpose, in_steps, parse};
use crate::redis::net::Request;
use crate::{Record, TierError, TierRole};

pub(super) type Read = Outcome<Option<Record>>;
/// A record whose tags have not been checked yet.
pub(super) type Unchecked = Outcome<Option<(Record, TagStamps)>>;
pub(super) type Reader = (Vec<u8>, oneshot::Sender<Read>);

/// While so many shared pipelines are under way, more readers gather for the next. That costs them a
/// fraction of a round trip, and spares both ends many small ones.
pub(super) const PIPELINES_AT_ONCE: usize = 4;

impl Node {
    pub(in crate::redis) async fn read(
        self: &Arc<Self>,
        keys: &[Vec<u8>],
        mode: Mode,
    ) -> Vec<Read> {
        let mut reads = match (keys, mode) {
            ([key], Mode::Async) => vec![self.read_with_others(key).await],
            ([_], Mode::Blocking) => Box::pin(self.read_here(keys)).await,
            _ => Box::pin(self.fetch(keys)).await,
        };
        if self.has_tagger {
            for (key, read) in keys.iter().zip(&mut reads) {
                if let Ok(record) = read {
                    record.take_if(|record| self.lacks_tags(key, record));
                }
            }
        }
        reads
    }

    /// Reads the one key on the caller's thread, if it can.
    async fn read_here(self: &Arc<Self>, keys: &[Vec<u8>]) -> Vec<Read> {
        let (parts, requests) = self.requests_for(keys);
        let Some(replies) = self.link.send_here(requests) else {
            return vec![self.read_with_others(&keys[0]).await];
        };
        let reads = self.check_tags(self.records(keys, &parts, replies)).await;
        reads.unwrap_or_else(|error| vec![Err(error)])
    }

    /// Concurrent callers share a pipeline, and with it a task, a timer and a look at the epoch.
    async fn read_with_others(self: &Arc<Self>, key: &[u8]) -> Read {
        let (sender, receiver) = oneshot::channel();
        let reader = (key.to_vec(), sender);
        let is_first = {
            let mut readers = lock(&self.readers);
            readers.push(reader);
            readers.len() == 1
        };
        if is_first {
            let node = Arc::clone(self);
            self.link.runtime.spawn(async move {
                let _turn = node.read_turns.acquire().await;
                let readers = mem::take(&mut *lock(&node.readers));
                let (keys, senders): (Vec<_>, Vec<_>) = readers.into_iter().unzip();
                for (sender, read) in senders.into_iter().zip(node.fetch(&keys).await) {
                    drop(sender.send(read));
                }
            });
        }
        receiver.await.unwrap_or_else(|_| Err(TierError::closed()))
    }

    /// Runs none of the user's code.
    pub(super) async fn fetch(&self, keys: &[Vec<u8>]) -> Vec<Read> {
        in_steps(keys, |keys| self.fetch_step(keys)).await
    }

    async fn fetch_step(&self, keys: &[Vec<u8>]) -> Outcome<Vec<Read>> {
        let (parts, requests) = self.requests_for(keys);
        let replies = self.link.send(&Purpose::Read, requests).await?;
        self.check_tags(self.records(keys, &parts, replies)).await
    }

    /// The numbers of the keys' parts, in order, and what reads the keys.
    ///
    /// The epochs are read first: one that is read later may have been dropped, its sweep done. A write
    /// that falls between a `GET` and its `PTTL` also invalidates what was read.
    fn requests_for(&self, keys: &[Vec<u8>]) -> (Vec<usize>, Vec<Request>) {
        let mut parts = Vec::from_iter(keys.iter().map(|key| self.keys.part_number(key)));
        parts.sort_unstable();
        parts.dedup();
        let mut requests = Vec::with_capacity(parts.len() + 2 * keys.len() + 1);
        for part in parts.iter().map(|number| &self.keys.parts[*number]) {
            requests.push(part.command("GETRANGE", &part.epoch).arg(0).arg(EPOCH - 1));
        }
        for key in keys {
            let part = self.keys.part(key);
            let entry = part.entry(key);
            requests.extend(["GET", "PTTL"].map(|name| part.command(name, &entry)));
        }
        // A primary that has become a replica answers reads, with old values, but refuses this. In a
        // cluster it redirects them.
        if self.settings.role == TierRole::Remote && !self.keys.is_spread() {
            requests.push(self.keys.first().command("DEL", &self.keys.idle));
        }
        (parts, requests)
    }

    /// What the replies to those requests come to.
    fn records(
        &self,
        keys: &[Vec<u8>],
        parts: &[usize],
        replies: Vec<Outcome<Value>>,
    ) -> Vec<Unchecked> {
        let mut replies = replies.into_iter();
        let epochs = Vec::from_iter(replies.by_ref().take(parts.len()).map(parse::<Vec<u8>>));
        let mut next = || replies.next().unwrap_or(Ok(Value::Nil));
        let read = |key: &Vec<u8>| -> Unchecked {
            let (stored, left) = (next(), next());
            let part = parts.partition_point(|part| *part < self.keys.part_number(key));
            let epoch = epochs[part].as_ref().map_err(Clone::clone)?;
            let found = decode(stored?, left?)?;
            Ok(found.filter(|(record, _)| Stamp(record.version).is_of(epoch)))
        };
        keys.iter().map(read).collect()
    }

    /// The stamps of the entries of `keys`. Asking counts as a use of them.
    pub(in crate::redis) async fn stamps(&self, keys: &[Vec<u8>]) -> Vec<Option<Stamp>> {
        let header = |key: &Vec<u8>| {
            let part = self.keys.part(key);
            let range = part.command("GETRANGE", part.entry(key));
            range.arg(0).arg(HEADER - 1)
        };
        let step = |keys: &[_]| {
            let requests = keys.iter().map(header).collect();
            self.link.send(&Purpose::Read, requests)
        };
        let headers = in_steps(keys, step).await.into_iter().map(parse::<Vec<u8>>);
        headers.map(|bytes| Stamp::of_value(&bytes.ok()?)).collect()
    }
}

/// Reads the replies to a `GET` and a `PTTL`.
pub(super) fn decode(stored: Value, left: Value) -> Unchecked {
    match (stored, left) {
        (Value::Nil, _) | (_, Value::Int(-2)) => Ok(None),
        (Value::BulkString(stored), Value::Int(left)) => format::decode(stored, left).map(Some),
        _ => Err(format::foreign()),
    }
}
