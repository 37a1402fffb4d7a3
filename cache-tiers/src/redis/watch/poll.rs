//! Reading each part's log of versions. A log is an ordinary key, so it moves with its slot, and a
//! failover that loses some of it shows as a gap.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Inbox;
use crate::TierErrorKind;
use crate::redis::format::{self, Stamp};
use crate::redis::link::{Outcome, Purpose, STEP, parse};
use crate::redis::node::Node;
use crate::redis::scripts::MARK_LOG;

/// A log goes, and writers stop adding to it, this long after its last poller.
const LOG_LIFETIME: Duration = Duration::from_secs(600);

/// The id of a version, with its key and stamp.
type Version = (String, (Vec<u8>, Vec<u8>));

pub(in crate::redis) struct Poller {
    interval: Duration,
    /// The last version that was read of each part. Its id alone could recur, in a log made again.
    seen: Vec<Version>,
}

impl Poller {
    /// Every change after this returns will be seen.
    pub(in crate::redis) async fn start(node: &Node, interval: Duration) -> Outcome<Self> {
        let mut poller = Self {
            interval,
            seen: vec![Version::default(); node.keys.parts.len()],
        };
        let all = Vec::from_iter(0..poller.seen.len());
        poller.mark(node, &Purpose::Repair(None), &all).await?;
        Ok(poller)
    }

    pub(in crate::redis) async fn run(mut self, node: &Node, inbox: &Inbox) -> Outcome<Infallible> {
        let (mut polled, mut renewed) = (Instant::now(), Instant::now());
        loop {
            // A cluster has hundreds of logs, and reading them must leave the thread to others too.
            let took = polled.elapsed();
            let rest = if node.keys.is_spread() {
                took
            } else {
                Duration::ZERO
            };
            sleep(self.interval.saturating_sub(took).max(rest)).await;
            polled = Instant::now();
            if renewed.elapsed() > LOG_LIFETIME / 10 {
                renewed = polled;
                let parts = node.keys.parts.iter();
                let renew = parts.map(|p| p.command("PEXPIRE", &p.log).arg(self.log_millis()));
                node.link.send(&Purpose::Read, renew.collect()).await?;
            }
            let mut unread = Vec::from_iter(0..self.seen.len());
            while !unread.is_empty() {
                unread = self.read(node, inbox, unread).await?;
            }
        }
    }

    /// Reads on in the logs of `parts`, and returns those that hold more.
    async fn read(&mut self, node: &Node, inbox: &Inbox, parts: Vec<usize>) -> Outcome<Vec<usize>> {
        let range = |number: &usize| {
            let (part, (from, _)) = (&node.keys.parts[*number], &self.seen[*number]);
            let range = part.command("XRANGE", &part.log).arg(from).arg("+");
            range.arg("COUNT").arg(STEP)
        };
        let ranges = parts.iter().map(range).collect();
        let replies = node.link.send(&Purpose::Read, ranges).await?;
        let (mut unread, mut broken) = (Vec::new(), Vec::new());
        for (part, reply) in parts.into_iter().zip(replies) {
            let versions: Vec<Version> = match parse(reply) {
                // Another program has written nonsense there.
                Err(error) if error.kind() == TierErrorKind::Format => Vec::new(),
                versions => versions?,
            };
            if versions.first() != Some(&self.seen[part]) {
                // The log was trimmed past this node, or cleared, or lost.
                broken.push(part);
                continue;
            }
            if versions.len() == STEP {
                unread.push(part);
            }
            for version in versions.into_iter().skip(1) {
                let (_, (key, stamp)) = &version;
                let own = node.echoes.take(key).zip(Stamp::from_bytes(stamp));
                if !key.is_empty() && !own.is_some_and(|(own, stamp)| own.is_same_write(stamp)) {
                    inbox.add(key);
                }
                self.seen[part] = version;
            }
        }
        if !broken.is_empty() {
            self.mark(node, &Purpose::Read, &broken).await?;
            inbox.add_everything();
        }
        Ok(unread)
    }

    /// Starts afresh at the ends of the logs of `parts`.
    async fn mark(&mut self, node: &Node, purpose: &Purpose, parts: &[usize]) -> Outcome<()> {
        let stamp = Stamp::new().to_bytes().to_vec();
        let mark = |number: &usize| {
            let part = &node.keys.parts[*number];
            let mark = part.script(MARK_LOG, &[&part.log]);
            mark.arg(self.log_millis()).arg(&stamp)
        };
        let marks = Vec::from_iter(parts.iter().map(mark));
        let ids: Vec<String> = node.link.query_all(purpose, marks).await?;
        for (part, id) in parts.iter().zip(ids) {
            self.seen[*part] = (id, (Vec::new(), stamp.clone()));
        }
        Ok(())
    }

    fn log_millis(&self) -> u64 {
        format::millis(Some(LOG_LIFETIME + 3 * self.interval))
    }
}
