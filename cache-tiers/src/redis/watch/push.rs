//! Listening to every primary's tracker.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::Inbox;
use crate::redis::link::Outcome;
use crate::redis::net::{Listener, Server, Survey, Tracker};
use crate::redis::node::Node;
use crate::{TierError, TierErrorKind};

#[derive(Default)]
pub(in crate::redis) struct Subscriptions(Vec<Subscription>);

#[derive(Clone)]
struct Subscription {
    server: Arc<Server>,
    tracker: Arc<Tracker>,
    /// The tracker holds it weakly.
    _ear: Arc<dyn Listener>,
}

/// Whether every change since the last look has been heard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::redis) enum Coverage {
    Whole,
    Gap,
}

struct Ear {
    node: Arc<Node>,
    inbox: Arc<Inbox>,
}

impl Listener for Ear {
    fn changed(&self, name: &[u8]) {
        match self.node.keys.key_of(name) {
            Some(key) => self.inbox.add(key),
            None => self.inbox.add_everything(),
        }
    }

    fn flushed(&self) {
        self.inbox.add_everything();
    }

    fn lost(&self) {
        self.inbox.lost.notify_one();
    }
}

impl Subscriptions {
    /// Listens to the primaries of `survey`, and to no others, on connections that have answered within
    /// `recent`. Every change after this returns will be heard.
    pub(in crate::redis) async fn follow(
        &mut self,
        (node, inbox): (&Arc<Node>, &Arc<Inbox>),
        survey: &Survey,
        recent: Duration,
    ) -> Outcome<Coverage> {
        let follow = |server| self.keep_or_subscribe(node, inbox, server, recent);
        let now = try_join_all(Vec::from_iter(survey.primaries.iter().map(follow))).await?;
        let is_kept = |new: &Subscription| {
            let mut old = self.0.iter();
            old.any(|old| Arc::ptr_eq(&old.tracker, &new.tracker))
        };
        let is_same = now.len() == self.0.len() && now.iter().all(is_kept);
        self.0 = now;
        Ok(if is_same {
            Coverage::Whole
        } else {
            Coverage::Gap
        })
    }

    async fn keep_or_subscribe(
        &self,
        node: &Arc<Node>,
        inbox: &Arc<Inbox>,
        server: &Arc<Server>,
        recent: Duration,
    ) -> Outcome<Subscription> {
        let limit = node.settings.timeout;
        if let Some(old) = self.0.iter().find(|old| Arc::ptr_eq(&old.server, server)) {
            old.tracker.check(recent, limit).await;
            if old.tracker.is_usable() {
                return Ok(old.clone());
            }
        }
        let ear: Arc<dyn Listener> = Arc::new(Ear {
            node: Arc::clone(node),
            inbox: Arc::clone(inbox),
        });
        let tracker = server.tracker(limit).await.map_err(with_mend)?;
        for prefix in [&node.keys.entry_stem, &node.keys.cleared] {
            let listening = tracker.listen(prefix, Arc::downgrade(&ear), limit).await;
            listening.map_err(|error| with_mend(server.error(&error)))?;
        }
        Ok(Subscription {
            server: Arc::clone(server),
            tracker,
            _ear: ear,
        })
    }
}

fn with_mend(error: TierError) -> TierError {
    if error.kind() != TierErrorKind::Rejected {
        return error;
    }
    let mend = "allow HELLO and CLIENT TRACKING, or use Invalidation::Poll";
    TierError::new(error.kind(), format_args!("{error}; {mend}"))
}
