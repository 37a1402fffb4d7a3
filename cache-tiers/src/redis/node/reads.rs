//! Reading records.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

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

/// How the values of several keys are asked for.
#[derive(Clone, Copy)]
enum Gets {
    Apart,
    /// By `MGET`, which is cheaper at both ends. It needs one slot, and an ACL may forbid it.
    Together,
}

impl Node {
    pub(in crate::redis) async fn read(self: &Arc<Self>, key: &[u8], mode: Mode) -> Read {
        let read = match mode {
            Mode::Async => self.read_with_others(key).await,
            Mode::Blocking => Box::pin(self.read_here(key)).await,
        };
        self.if_tagged(key, read)
    }

    pub(in crate::redis) async fn read_all(&self, keys: &[Vec<u8>]) -> Vec<Read> {
        let reads = keys.iter().zip(self.fetch(keys).await);
        reads.map(|(key, read)| self.if_tagged(key, read)).collect()
    }

    fn if_tagged(&self, key: &[u8], read: Read) -> Read {
        Ok(read?.filter(|record| !self.lacks_tags(key, record)))
    }

    /// Reads the key on the caller's thread, if it can.
    async fn read_here(self: &Arc<Self>, key: &[u8]) -> Read {
        let keys = &[key.to_vec()];
        let (parts, requests) = self.requests_for(keys, Gets::Apart);
        let Some(replies) = self.link.send_here(requests) else {
            return self.read_with_others(key).await;
        };
        let reads = self.check_tags(self.records(keys, &parts, replies)).await;
        reads?.pop().unwrap_or(Ok(None))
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
        if keys.len() > 1 && !self.keys.is_spread() && !self.is_mget_refused.load(Relaxed) {
            let (parts, requests) = self.requests_for(keys, Gets::Together);
            let mut replies = self.link.send(&Purpose::Read, requests).await?;
            let place = parts.len() + keys.len();
            if let Ok(Value::Array(values)) = replies.remove(place)
                && values.len() == keys.len()
            {
                replies.splice(place..place, values.into_iter().map(Ok));
                return self.check_tags(self.records(keys, &parts, replies)).await;
            }
            self.is_mget_refused.store(true, Relaxed);
        }
        let (parts, requests) = self.requests_for(keys, Gets::Apart);
        let replies = self.link.send(&Purpose::Read, requests).await?;
        self.check_tags(self.records(keys, &parts, replies)).await
    }

    /// The numbers of the keys' parts, in order, and what reads the keys.
    ///
    /// The epochs are read first: one that is read later may have been dropped, its sweep done. The
    /// values come last, so that a write meanwhile cannot lend its time to live to an expired value.
    /// It may give the new value the old one's, but it also invalidates that copy.
    fn requests_for(&self, keys: &[Vec<u8>], gets: Gets) -> (Vec<usize>, Vec<Request>) {
        let mut parts = Vec::from_iter(keys.iter().map(|key| self.keys.part_number(key)));
        parts.sort_unstable();
        parts.dedup();
        let mut requests = Vec::with_capacity(parts.len() + 2 * keys.len() + 1);
        for part in parts.iter().map(|number| &self.keys.parts[*number]) {
            requests.push(part.command("GETRANGE", &part.epoch).arg(0).arg(EPOCH - 1));
        }
        let entries = Vec::from_iter(keys.iter().map(|key| self.keys.part(key).entry(key)));
        let each = |name| {
            let entries = keys.iter().zip(&entries);
            entries.map(move |(key, entry)| self.keys.part(key).command(name, entry))
        };
        requests.extend(each("PTTL"));
        match gets {
            Gets::Apart => requests.extend(each("GET")),
            Gets::Together => requests.push(self.keys.first().command("MGET", &entries)),
        }
        // A primary that has become a replica answers reads, with old values, but refuses this. In a
        // cluster it redirects them.
        if self.settings.role == TierRole::Remote && !self.keys.is_spread() {
            requests.push(self.keys.first().command("DEL", &self.keys.idle));
        }
        (parts, requests)
    }

    /// What the replies to those requests come to, with one for each key's value.
    fn records(
        &self,
        keys: &[Vec<u8>],
        parts: &[usize],
        mut replies: Vec<Outcome<Value>>,
    ) -> Vec<Unchecked> {
        let values = replies.split_off(parts.len() + keys.len());
        let mut replies = replies.into_iter();
        let epochs = Vec::from_iter(replies.by_ref().take(parts.len()).map(parse::<Vec<u8>>));
        let read = |((key, stored), left): ((&Vec<u8>, Outcome<_>), Outcome<_>)| -> Unchecked {
            let part = parts.partition_point(|part| *part < self.keys.part_number(key));
            let epoch = epochs[part].as_ref().map_err(Clone::clone)?;
            let found = decode(stored?, left?)?;
            Ok(found.filter(|(record, _)| Stamp(record.version).is_of(epoch)))
        };
        keys.iter().zip(values).zip(replies).map(read).collect()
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
