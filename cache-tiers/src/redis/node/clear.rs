//! Clearing and listing a cache.
//!
//! A clear begins a new epoch, which voids every record and lease at once. A sweep then scans for them,
//! to free their memory and for the sake of programs that know no epochs. The caller makes its first
//! steps, which is all of it in a small database; the rest is left to the background. The first part's
//! epoch says that a sweep is due, so another node finishes it if this one dies.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use redis::cmd;

use super::Node;
use crate::redis::debt::Debt;
use crate::redis::format::{self, EPOCH, Stamp};
use crate::redis::link::{Outcome, Purpose};
use crate::redis::net::Server;
use crate::redis::scripts::{ANNOUNCE_CLEAR, BEGIN_EPOCH, CLAIM_SWEEP, END_SWEEP, SWEEP};

/// Follows the epoch until its sweep is done.
const UNSWEPT: u8 = b'!';
const KEYS_PER_SCAN: usize = 1000;
/// How many steps a clear makes itself, for each pass over each server.
const FIRST_STEPS: usize = 2;
/// The pause between steps in the background, which leaves the server to its other clients.
const PAUSE: Duration = Duration::from_millis(5);
/// How long after a sweeping node dies another may take over.
const CLAIM: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::redis) enum Pace {
    /// With pauses, and only if no other node is sweeping.
    Background,
    Full,
}

/// A walk over the keys that match some patterns, on every primary.
struct Scan {
    passes: VecDeque<(Arc<Server>, String)>,
    cursor: u64,
}

impl Node {
    pub(in crate::redis) async fn clear(&self) -> Outcome<()> {
        let purpose = Purpose::Write(Arc::new(Debt::Everything));
        self.clear_for(&purpose).await
    }

    pub(super) async fn clear_for(&self, purpose: &Purpose) -> Outcome<()> {
        let (keys, link) = (&self.keys, &self.link);
        let epoch = [&Stamp::new().to_bytes()[..EPOCH], &[UNSWEPT]].concat();
        let begin = keys.parts.iter();
        let begin = begin.map(|part| part.script(BEGIN_EPOCH, &[&part.epoch]).arg(&epoch));
        link.query_all::<()>(purpose, Vec::from_iter(begin)).await?;
        let sweeping = match purpose {
            Purpose::Repair(_) => Purpose::Repair(None),
            _ => Purpose::Read,
        };
        if !matches!(self.sweep_a_little(&sweeping, &epoch).await, Ok(true)) {
            self.is_unswept.store(true, Relaxed);
            self.sweep_due.notify_one();
        }
        let names = [&keys.cleared, &keys.first().log];
        link.query(purpose, keys.first().script(ANNOUNCE_CLEAR, &names))
            .await
    }

    /// Whether that was enough.
    async fn sweep_a_little(&self, purpose: &Purpose, epoch: &[u8]) -> Outcome<bool> {
        let mut scan = self.scan(&self.keys.sweep_patterns).await?;
        for _ in 0..FIRST_STEPS * scan.passes.len() {
            self.sweep_step(purpose, &mut scan).await?;
            if scan.passes.is_empty() {
                return self.end_sweep(purpose, epoch).await;
            }
        }
        Ok(false)
    }

    /// Sweeps until no clear is left unswept.
    pub(in crate::redis) async fn sweep(&self, pace: Pace) -> Outcome<()> {
        let (keys, purpose, stamp) = (&self.keys, &Purpose::Read, Stamp::new());
        loop {
            let first = keys.first();
            let epoch = first.command("GETRANGE", &first.epoch).arg(0).arg(EPOCH);
            let epoch: Vec<u8> = self.link.query(purpose, epoch).await?;
            if epoch.get(EPOCH) != Some(&UNSWEPT) {
                self.is_unswept.store(false, Relaxed);
                return Ok(());
            }
            let mut scan = self.scan(&keys.sweep_patterns).await?;
            let mut claimed: Option<Instant> = None;
            while !scan.passes.is_empty() {
                if pace == Pace::Background {
                    if claimed.is_none_or(|at| at.elapsed() > CLAIM / 5) {
                        let claim = first.script(CLAIM_SWEEP, &[&keys.sweeper, &keys.idle]);
                        let claim = claim.arg(stamp.0).arg(format::millis(Some(CLAIM)));
                        if !self.link.query::<bool>(purpose, claim).await? {
                            return Ok(());
                        }
                        claimed = Some(Instant::now());
                    }
                    tokio::time::sleep(PAUSE).await;
                }
                self.sweep_step(purpose, &mut scan).await?;
            }
            // Whoever has cleared again meanwhile sees to that.
            if !self.end_sweep(purpose, &epoch).await? && pace == Pace::Full {
                return Ok(());
            }
        }
    }

    pub(in crate::redis) fn is_unswept(&self) -> bool {
        self.is_unswept.load(Relaxed)
    }

    async fn sweep_step(&self, purpose: &Purpose, scan: &mut Scan) -> Outcome<()> {
        let mut by_part = BTreeMap::new();
        for name in self.scan_step(scan).await? {
            if let Some(part) = self.keys.part_number_of(&name) {
                let epoch = || vec![self.keys.parts[part].epoch.clone().into_bytes()];
                by_part.entry(part).or_insert_with(epoch).push(name);
            }
        }
        let sweep = |(part, names): (usize, Vec<_>)| self.keys.parts[part].script(SWEEP, &names);
        let sweeps = Vec::from_iter(by_part.into_iter().map(sweep));
        self.link.query_all::<()>(purpose, sweeps).await.map(drop)
    }

    /// Whether `epoch` is still the last. On a single primary it then goes, so that what other programs
    /// write counts again. In a cluster it stays, since a scan can miss a key that is being moved.
    async fn end_sweep(&self, purpose: &Purpose, epoch: &[u8]) -> Outcome<bool> {
        let first = self.keys.first();
        let kept = if self.keys.is_spread() { EPOCH } else { 0 };
        let end = first.script(END_SWEEP, &[&first.epoch, &first.log, &self.keys.sweeper]);
        let end = end.arg(epoch).arg(&epoch[..kept]);
        self.link.query(purpose, end).await
    }

    pub(in crate::redis) async fn list(&self) -> Outcome<Vec<Vec<u8>>> {
        self.link.check_up()?;
        let mut scan = self.scan(&[self.keys.entry_stem.clone() + "*"]).await?;
        let mut keys = Vec::new();
        while !scan.passes.is_empty() {
            let names = self.scan_step(&mut scan).await?;
            let found = names.iter().filter_map(|name| self.keys.key_of(name));
            let found = Vec::from_iter(found.map(<[u8]>::to_vec));
            let reads = self.fetch(&found).await;
            let stands = found.into_iter().zip(reads);
            keys.extend(
                stands.filter_map(|(key, read)| (!matches!(read, Ok(None))).then_some(key)),
            );
        }
        Ok(keys)
    }

    async fn scan(&self, patterns: &[String]) -> Outcome<Scan> {
        let survey = self.link.survey(Duration::from_secs(1)).await?;
        let mut passes = VecDeque::new();
        for pattern in patterns {
            let primaries = survey.primaries.iter();
            passes.extend(primaries.map(|server| (Arc::clone(server), pattern.clone())));
        }
        Ok(Scan { passes, cursor: 0 })
    }

    /// The next few names.
    async fn scan_step(&self, scan: &mut Scan) -> Outcome<Vec<Vec<u8>>> {
        let Some((server, pattern)) = scan.passes.front().cloned() else {
            return Ok(Vec::new());
        };
        let mut step = cmd("SCAN");
        step.arg(scan.cursor).arg("MATCH").arg(pattern);
        step.arg("COUNT").arg(KEYS_PER_SCAN);
        let limit = self.settings.timeout;
        let step = async move { server.query(step, limit).await };
        let (cursor, names) = self.link.runtime.run(step).await?;
        scan.cursor = cursor;
        if cursor == 0 {
            scan.passes.pop_front();
        }
        Ok(names)
    }
}
