//! One cache's settings, their defaults and their limits.

use std::time::Duration;

use super::net::Location;
use crate::{TierError, TierErrorKind, TierRole};

/// How a node learns that its local copies are out of date. Nodes of one cache may differ in this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Invalidation {
    /// Redis sends each change as it happens (`CLIENT TRACKING`), other programs' changes included.
    #[default]
    Push,
    /// The node reads a log of new versions at this interval. For servers that forbid `CLIENT TRACKING`.
    Poll(Duration),
}

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) location: Location,
    pub(super) name: String,
    pub(super) prefix: String,
    pub(super) role: TierRole,
    pub(super) invalidation: Invalidation,
    pub(super) time_to_live: Option<Duration>,
    pub(super) timeout: Duration,
    pub(super) lease_time: Duration,
    pub(super) lease_wait: Duration,
    pub(super) maximum_backoff: Duration,
}

impl Settings {
    pub(super) fn new(location: Location, name: String) -> Self {
        Self {
            location,
            name,
            prefix: "cache".to_owned(),
            role: TierRole::Shared,
            invalidation: Invalidation::Push,
            time_to_live: None,
            timeout: Duration::from_secs(1),
            lease_time: Duration::from_secs(3),
            lease_wait: Duration::from_secs(10),
            maximum_backoff: Duration::from_secs(5),
        }
    }

    pub(super) fn check(&self) -> Result<(), TierError> {
        const MILLISECOND: Duration = Duration::from_millis(1);
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);
        let poll = match self.invalidation {
            Invalidation::Poll(interval) => Some(interval),
            Invalidation::Push => None,
        };
        let limits = [
            ("timeout", Some(self.timeout), MILLISECOND, DAY),
            ("lease_time", Some(self.lease_time), 500 * MILLISECOND, DAY),
            (
                "maximum_backoff",
                Some(self.maximum_backoff),
                MILLISECOND,
                DAY,
            ),
            ("the polling interval", poll, MILLISECOND, DAY),
            (
                "default_time_to_live",
                self.time_to_live,
                MILLISECOND,
                Duration::MAX,
            ),
        ];
        for (setting, value, least, most) in limits {
            let mend = match value {
                Some(value) if value < least => format!("{value:?}; make it at least {least:?}"),
                Some(value) if value > most => format!("{value:?}; make it at most {most:?}"),
                _ => continue,
            };
            return Err(TierError::new(
                TierErrorKind::Setting,
                format!("{setting} is {mend}"),
            ));
        }
        Ok(())
    }
}
