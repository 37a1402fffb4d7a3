//! The Redis tier as its cache sees it: a `Store` of futures, and a blocking `Tier` over that.

use std::future::ready;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{fmt, mem};

use cache_core::seam::{Mode, block_on};
use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::Shared;
use tokio::task::AbortHandle;

use super::link::Outcome;
use super::node::{Node, Pace};
use super::runtime::Runtime;
use super::settings::Settings;
use super::supervisor::supervise;
use crate::process::{PerProcess, Process};
use crate::store::{Ask, Ending, Polling, Replies, Reply, Settlement, Store, Write};
use crate::{
    Fill, Lease, LeaseToken, Record, Tier, TierContext, TierError, TierErrorKind, TierRole,
};

/// A tier in Redis, shared by every cache that has the same server, prefix and name.
///
/// It connects when the cache is built. A wrong password or a forbidden command fails the build; a
/// server that is down does not, and is retried in the background.
///
/// ```
/// let tier = cache_tiers::RedisTier::new("redis://:secret@127.0.0.1:6379/0", "products");
/// assert!(!format!("{tier:?}").contains("secret"));
/// ```
#[must_use]
pub struct RedisTier {
    pub(super) settings: Settings,
    /// Its locks ignore poisoning, and guard nothing that a panic leaves half changed.
    open: Option<AssertUnwindSafe<Open>>,
}

struct Open {
    context: TierContext,
    is_closed: AtomicBool,
    /// A forked child leaves its parent's node alone, and starts its own.
    running: PerProcess<Outcome<Running>>,
}

struct Running {
    process: Process,
    /// `None` only while it is dropped.
    parts: Option<Parts>,
}

struct Parts {
    node: Arc<Node>,
    supervisor: AbortHandle,
    first_attempt: Shared<oneshot::Receiver<Outcome<()>>>,
}

impl Running {
    fn start(settings: &Settings, context: &TierContext) -> Outcome<Self> {
        let node = Arc::new(Node::new(settings.clone(), context.clone())?);
        let (first, first_attempt) = oneshot::channel();
        let parts = Parts {
            supervisor: node.link.runtime.spawn(supervise(Arc::clone(&node), first)),
            first_attempt: first_attempt.shared(),
            node,
        };
        Ok(Self {
            process: Process::current(),
            parts: Some(parts),
        })
    }
}

impl Parts {
    fn stop(&self) {
        self.node.link.close();
        self.supervisor.abort();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        match self.parts.take() {
            Some(parts) if self.process.is_current() => parts.stop(),
            inherited => mem::forget(inherited),
        }
    }
}

impl RedisTier {
    pub(super) fn with(settings: Settings) -> Self {
        Self {
            settings,
            open: None,
        }
    }

    fn parts(&self) -> Outcome<&Parts> {
        let open = self.open.as_ref().ok_or_else(TierError::closed)?;
        let running = open
            .running
            .get_or_init(|| match open.is_closed.load(SeqCst) {
                true => Err(TierError::closed()),
                false => Running::start(&self.settings, &open.context),
            });
        let running = running.as_ref().map_err(Clone::clone)?;
        running.parts.as_ref().ok_or_else(TierError::closed)
    }

    /// The node, once it has tried to connect.
    async fn node(&self) -> Outcome<&Arc<Node>> {
        let parts = self.parts()?;
        if parts.first_attempt.peek().is_none() {
            drop(parts.first_attempt.clone().await);
        }
        Ok(&parts.node)
    }

    /// A batch of `count` keys, which fails whole if there is no node.
    fn batch<'a, T: Clone + Send + 'a, F>(
        &'a self,
        count: usize,
        call: impl FnOnce(&'a Arc<Node>) -> F + Send + 'a,
    ) -> Replies<'a, T>
    where
        F: Future<Output = Vec<Outcome<T>>> + Send,
    {
        Box::pin(async move {
            match self.node().await {
                Ok(node) => call(node).await,
                Err(error) => vec![Err(error); count],
            }
        })
    }

    fn write_one(&self, key: &[u8], record: Option<Record>) -> Outcome<()> {
        let key = key.to_vec();
        only(self.write(vec![Write { key, record }]))
    }

    fn settle_one(&self, key: &[u8], token: LeaseToken, ending: Ending) -> Outcome<Fill> {
        let key = key.to_vec();
        only(self.settle(vec![Settlement { key, token, ending }]))
    }
}

impl Store for RedisTier {
    fn polling(&self) -> Polling {
        Polling::Yields
    }

    fn default_time_to_live(&self) -> Option<Duration> {
        self.settings.time_to_live
    }

    fn read<'a>(&'a self, key: &'a [u8], mode: Mode) -> Reply<'a, Outcome<Option<Record>>> {
        Box::pin(async move { self.node().await?.read(key, mode).await })
    }

    fn read_all<'a>(&'a self, keys: &'a [Vec<u8>]) -> Replies<'a, Option<Record>> {
        self.batch(keys.len(), move |node| node.read_all(keys))
    }

    fn write(&self, writes: Vec<Write>) -> Replies<'_, ()> {
        self.batch(
            writes.len(),
            |node| async move { node.write(&writes).await },
        )
    }

    fn lease<'a>(&'a self, asks: &'a [Ask]) -> Replies<'a, Lease> {
        self.batch(asks.len(), |node| node.lease(asks))
    }

    fn settle(&self, ends: Vec<Settlement>) -> Replies<'_, Fill> {
        self.batch(ends.len(), |node| async move { node.settle(&ends).await })
    }

    fn remove_tag<'a>(&'a self, tag: &'a str) -> Reply<'a, Outcome<()>> {
        let tag = tag.to_owned();
        self.whole(|node| async move { node.remove_tag(&tag).await })
    }

    fn remove_all(&self) -> Reply<'_, Outcome<()>> {
        self.whole(|node| async move { node.clear().await })
    }

    fn list(&self) -> Reply<'_, Outcome<Option<Vec<Vec<u8>>>>> {
        Box::pin(async { self.node().await?.list().await.map(Some) })
    }
}

impl RedisTier {
    /// A write of several steps, all of which are taken even if its caller is cancelled.
    fn whole<F>(&self, call: impl FnOnce(Arc<Node>) -> F) -> Reply<'_, Outcome<()>>
    where
        F: Future<Output = Outcome<()>> + Send + 'static,
    {
        let call = match self.parts() {
            Ok(parts) => call(Arc::clone(&parts.node)),
            Err(error) => return Box::pin(ready(Err(error))),
        };
        Box::pin(async { self.node().await?.link.runtime.run(call).await })
    }
}

impl Tier for RedisTier {
    fn open(&mut self, context: TierContext) -> Outcome<()> {
        self.settings.check()?;
        self.open = Some(AssertUnwindSafe(Open {
            context,
            is_closed: AtomicBool::new(false),
            running: PerProcess::new(),
        }));
        let attempt = self.parts().and_then(|parts| {
            block_on(parts.first_attempt.clone()).unwrap_or_else(|_| Err(TierError::closed()))
        });
        match attempt {
            Err(error) if error.kind() == TierErrorKind::Unavailable => {
                log::warn!("starting without Redis, and trying again: {error}");
                Ok(())
            }
            attempt => attempt.inspect_err(|_| self.open = None),
        }
    }

    fn role(&self) -> TierRole {
        self.settings.role
    }

    fn get(&self, key: &[u8]) -> Outcome<Option<Record>> {
        Ok(block_on(self.read(key, Mode::Blocking))?.and_then(Record::while_fresh))
    }

    fn get_many(&self, keys: &[&[u8]]) -> Vec<Outcome<Option<Record>>> {
        let keys = Vec::from_iter(keys.iter().map(|key| key.to_vec()));
        let reads = block_on(self.read_all(&keys)).into_iter();
        reads
            .map(|read| Ok(read?.and_then(Record::while_fresh)))
            .collect()
    }

    fn put(&self, key: &[u8], record: Record) -> Outcome<()> {
        self.write_one(key, Some(record))
    }

    fn remove(&self, key: &[u8]) -> Outcome<()> {
        self.write_one(key, None)
    }

    fn clear(&self) -> Outcome<()> {
        block_on(self.remove_all())
    }

    fn keys(&self) -> Outcome<Option<Vec<Vec<u8>>>> {
        block_on(self.list())
    }

    fn lease(&self, key: &[u8], waited: Duration) -> Outcome<Lease> {
        let mut ask = [Ask {
            key: key.to_vec(),
            waited,
            replacing: None,
        }];
        loop {
            ask[0].replacing = match only(Store::lease(self, &ask))? {
                Lease::Found(record) => {
                    let version = record.version;
                    match record.while_fresh() {
                        Some(record) => return Ok(Lease::Found(record)),
                        None => Some(version),
                    }
                }
                Lease::Gone => None,
                lease => return Ok(lease),
            };
        }
    }

    fn fill(&self, key: &[u8], token: LeaseToken, record: Record) -> Outcome<Fill> {
        self.settle_one(key, token, Ending::Fill(record))
    }

    fn release(&self, key: &[u8], token: LeaseToken) {
        // If this fails, the lease lapses by itself.
        drop(self.settle_one(key, token, Ending::Release));
    }

    fn flush(&self) -> Outcome<()> {
        self.parts()?.node.link.check_nothing_owed()
    }

    fn close(&self) -> Outcome<()> {
        let Some(open) = &self.open else {
            return Ok(());
        };
        open.is_closed.store(true, SeqCst);
        let Ok(parts) = self.parts() else {
            return Ok(());
        };
        // This may be the last node that would. If it fails, the next to connect does.
        if parts.node.is_unswept() && !Runtime::is_this_thread() {
            drop(block_on(parts.node.sweep(Pace::Full)));
        }
        parts.stop();
        parts.node.link.check_nothing_owed()
    }

    fn is_available(&self) -> bool {
        self.parts()
            .is_ok_and(|parts| parts.node.link.check_up().is_ok())
    }

    fn store(&self) -> Option<&dyn Store> {
        Some(self)
    }
}

/// Waits for the answer to a batch of one.
fn only<T>(replies: Replies<'_, T>) -> Outcome<T> {
    let reply = block_on(replies).pop();
    reply.unwrap_or_else(|| Err(TierError::closed()))
}

impl fmt::Debug for RedisTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTier")
            .field("topology", &self.settings.location.topology)
            .field("prefix", &self.settings.prefix)
            .field("name", &self.settings.name)
            .field("role", &self.settings.role)
            .field("invalidation", &self.settings.invalidation)
            .finish_non_exhaustive()
    }
}
