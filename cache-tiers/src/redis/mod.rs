//! The Redis tier.
//!
//! `options` holds the public builder, and `format` what is stored. Callers run `commands` over the
//! `link`, which fails fast while Redis is away. One `supervisor` thread reconnects, renews leases, and
//! passes on the changes that its `watch` sees, less the `echoes` of this node's own writes.

mod commands;
mod connection;
mod echoes;
mod format;
mod link;
mod options;
mod supervisor;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use self::commands::Node;
pub use self::options::{Invalidation, RedisTier};
use crate::{Fill, Lease, LeaseToken, Record, Tier, TierContext, TierError, TierRole};

impl RedisTier {
    fn node(&self) -> Result<&Node, TierError> {
        self.running
            .as_ref()
            .map(|running| &*running.0)
            .ok_or_else(TierError::closed)
    }
}

/// Stops the supervisor when it is dropped.
struct Running(Arc<Node>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.link.close();
    }
}

impl Tier for RedisTier {
    fn open(&mut self, context: TierContext) -> Result<(), TierError> {
        self.settings.check()?;
        let node = Arc::new(Node::new(self.settings.clone())?);
        supervisor::start(Arc::clone(&node), context)?;
        self.running = Some(Running(node));
        Ok(())
    }

    fn role(&self) -> TierRole {
        self.settings.role
    }

    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        self.node()?.get(key)
    }

    fn get_many(&self, keys: &[&[u8]]) -> Vec<Result<Option<Record>, TierError>> {
        match self.node() {
            Ok(node) => node.get_many(keys),
            Err(error) => vec![Err(error); keys.len()],
        }
    }

    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.node()?.put(key, &record)
    }

    fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.node()?.remove(key)
    }

    fn clear(&self) -> Result<(), TierError> {
        self.node()?.clear()
    }

    fn keys(&self) -> Result<Option<Vec<Vec<u8>>>, TierError> {
        self.node()?.list().map(Some)
    }

    fn lease(&self, key: &[u8], waited: Duration) -> Result<Lease, TierError> {
        self.node()?.lease(key, waited)
    }

    fn fill(&self, key: &[u8], token: LeaseToken, record: Record) -> Result<Fill, TierError> {
        self.node()?.fill(key, token, &record)
    }

    fn release(&self, key: &[u8], token: LeaseToken) {
        if let Ok(node) = self.node() {
            node.release(key, token);
        }
    }

    fn flush(&self) -> Result<(), TierError> {
        self.node()?.link.check_nothing_owed()
    }

    fn close(&self) -> Result<(), TierError> {
        let Ok(node) = self.node() else { return Ok(()) };
        node.link.close();
        node.link.check_nothing_owed()
    }

    fn is_available(&self) -> bool {
        self.node().is_ok_and(|node| node.link.is_up())
    }
}
