//! The task that keeps a node connected. While the link is up it watches the servers, renews leases
//! and sweeps; when the link goes down, it reconnects with back-off and makes up for the gap.

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::{join, select_all};
use tokio::time::{sleep, timeout};

use super::debt::Departure;
use super::link::{Outcome, Purpose};
use super::node::{Node, Pace};
use super::scripts::PROBE;
use super::settings::Invalidation;
use super::watch::{Coverage, Inbox, Poller, Subscriptions};
use crate::{TierError, TierErrorKind, TierRole};

const HEARTBEAT: Duration = Duration::from_millis(400);
/// What another cache has learnt of the servers this recently is not asked again.
const RECENT: Duration = Duration::from_millis(200);
/// How long the first calls wait for old copies to be dropped.
const LONGEST_FORGETTING: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// How often a node looks for a sweep that another has left.
const SWEEP_CHECK: Duration = Duration::from_secs(5);
/// How often, and how many of, the hottest copies count as used in a server that evicts. Every tenth
/// time it is `MANY_IN_USE`.
const TOUCH: Duration = Duration::from_millis(100);
const FEW_IN_USE: usize = 32;
const MANY_IN_USE: usize = 1024;
/// The longest that one choice of the hottest is kept.
const LONGEST_RANKING: Duration = Duration::from_secs(30);

/// Tells those who wait how the first attempt to connect went.
type First = oneshot::Sender<Outcome<()>>;

struct Supervisor {
    node: Arc<Node>,
    inbox: Arc<Inbox>,
}

enum Watch {
    Push(Subscriptions),
    Poll(Poller),
    /// There are no local copies to keep right.
    Nothing,
}

/// Runs until it is aborted, and tells `first` how the first attempt to connect went.
pub(super) async fn supervise(node: Arc<Node>, first: First) {
    let inbox = Arc::new(Inbox::default());
    let supervisor = Supervisor { node, inbox };
    let delivery = supervisor.inbox.deliver(&supervisor.node);
    join(delivery, supervisor.stay_connected(first)).await;
}

impl Supervisor {
    async fn stay_connected(&self, first: First) {
        let (link, settings) = (&self.node.link, &self.node.settings);
        let mut backoff = FIRST_BACKOFF.min(settings.maximum_backoff);
        let mut first = Some(first);
        loop {
            let watch = self.connect(&mut first).await;
            let watch = watch.inspect_err(|error| link.fail(error));
            if let Some(first) = first.take() {
                drop(first.send(watch.as_ref().map(drop).map_err(Clone::clone)));
            } else if watch.is_ok() {
                log::info!("the cache {:?} has reached Redis", settings.name);
            }
            if let Ok(watch) = watch {
                let since = Instant::now();
                self.serve(watch).await;
                // A server that accepts connections and then fails at once has not recovered.
                if since.elapsed() >= settings.maximum_backoff {
                    backoff = FIRST_BACKOFF.min(settings.maximum_backoff);
                }
            }
            // The jitter keeps a fleet from reconnecting in step.
            sleep(backoff.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            backoff = (backoff * 2).min(settings.maximum_backoff);
        }
    }

    async fn connect(&self, first: &mut Option<First>) -> Outcome<Watch> {
        let (node, link) = (&self.node, &self.node.link);
        let survey = link.survey(Duration::ZERO).await?;
        link.review(&survey, Departure::Suspect);
        self.probe().await?;
        let watch = match (node.settings.role, node.settings.invalidation) {
            (TierRole::Remote, _) => Watch::Nothing,
            (_, Invalidation::Poll(interval)) => Watch::Poll(Poller::start(node, interval).await?),
            (_, Invalidation::Push) => {
                let mut subscriptions = Subscriptions::default();
                let following = subscriptions.follow((node, &self.inbox), &survey, RECENT);
                following.await?;
                Watch::Push(subscriptions)
            }
        };
        node.echoes.clear();
        link.take_refused_calls();
        self.forget_all(first).await;
        while let Some(debt) = link.raise_or_take_debt() {
            if let Err(error) = node.pay(&debt).await {
                link.put_back(debt);
                return Err(error);
            }
        }
        // Loads that ran without Redis since the first invalidation have left copies that it never saw.
        if link.take_refused_calls() > 0 {
            self.forget_all(first).await;
        }
        Ok(watch)
    }

    /// A forked child has copies before its first attempt, and their listener may be waiting for that.
    async fn forget_all(&self, first: &mut Option<First>) {
        let (node, mut forgetting) = (&self.node, pin!(self.node.forget_all()));
        if (timeout(LONGEST_FORGETTING, &mut forgetting).await).is_err() {
            drop(first.take().map(|first| first.send(node.link.check_up())));
            forgetting.await;
        }
    }

    async fn probe(&self) -> Outcome<()> {
        let (keys, purpose) = (&self.node.keys, Purpose::Repair(None));
        let probe = vec![keys.first().script(PROBE, &[&keys.idle])];
        let Some(Err(error)) = self.node.link.send(&purpose, probe).await?.pop() else {
            return Ok(());
        };
        let mend = "use Redis 6.2 or later, and allow EVAL, DEL and XADD on the cache's keys";
        let message = format!("{error}; {mend}");
        Err(TierError::new(error.kind(), message))
    }

    /// Returns when the link is down.
    async fn serve(&self, watch: Watch) {
        let (node, inbox) = (&*self.node, &*self.inbox);
        let (subscriptions, poller) = match watch {
            Watch::Push(subscriptions) => (Some(subscriptions), None),
            Watch::Poll(poller) => (None, Some(poller)),
            Watch::Nothing => (None, None),
        };
        let fail = |outcome: Outcome<Infallible>| {
            let Err(error) = outcome;
            node.link.fail(&error);
        };
        let mut duties = vec![
            node.link.until_down().boxed(),
            self.follow_servers(subscriptions).map(fail).boxed(),
            self.renew_leases().boxed(),
            self.sweep().boxed(),
            self.touch_copies().boxed(),
        ];
        duties.extend(poller.map(|poller| poller.run(node, inbox).map(fail).boxed()));
        select_all(duties).await;
    }

    async fn follow_servers(&self, mut push: Option<Subscriptions>) -> Outcome<Infallible> {
        let (node, inbox) = (&self.node, &self.inbox);
        let departure = if node.keys.is_spread() {
            Departure::Orderly
        } else {
            Departure::Suspect
        };
        loop {
            let recent = match timeout(HEARTBEAT, inbox.lost.notified()).await {
                Ok(()) => Duration::ZERO,
                Err(_) => RECENT,
            };
            let survey = node.link.survey(recent).await?;
            node.link.review(&survey, departure);
            if let Some(push) = &mut push
                && push.follow((node, inbox), &survey, RECENT).await? == Coverage::Gap
            {
                inbox.add_everything();
            }
        }
    }

    async fn renew_leases(&self) {
        loop {
            sleep(HEARTBEAT.min(self.node.settings.lease_time / 5)).await;
            self.node.renew_leases().await;
        }
    }

    async fn sweep(&self) {
        loop {
            drop(timeout(SWEEP_CHECK, self.node.sweep_due.notified()).await);
            match self.node.sweep(Pace::Background).await {
                Err(error) if error.kind() != TierErrorKind::Unavailable => {
                    log::warn!("cleared entries are left in Redis: {error}");
                    return pending().await;
                }
                _ => {}
            }
        }
    }

    /// Redis does not see the reads of a local copy, so it would evict the hottest entries first. A
    /// server that hides its settings is taken to evict.
    async fn touch_copies(&self) {
        let (node, link) = (&self.node, &self.node.link);
        if node.settings.role == TierRole::Remote {
            return pending().await;
        }
        let (mut hottest, mut stale_at) = (Vec::new(), Instant::now());
        for most in [MANY_IN_USE].into_iter().chain([FEW_IN_USE; 9]).cycle() {
            sleep(TOUCH).await;
            let evicts = link.survey(2 * HEARTBEAT).await.is_ok_and(|survey| {
                survey.infos.is_empty() || survey.infos.iter().any(|info| info.evicts_by_use)
            });
            if !evicts {
                sleep(HEARTBEAT).await;
                continue;
            }
            if Instant::now() >= stale_at {
                let context = node.context.clone();
                let rank = move || {
                    let began = Instant::now();
                    (context.keys_in_use(MANY_IN_USE), began.elapsed())
                };
                let took;
                (hottest, took) = link.runtime.call_cache(rank).await;
                // Ranking takes time for every copy, so a large cache does it rarely.
                stale_at = Instant::now() + (took * 100).min(LONGEST_RANKING);
            }
            node.stamps(&hottest[..most.min(hottest.len())]).await;
        }
    }
}
