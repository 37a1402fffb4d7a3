//! The refresh options, their defaults and their checks.

use std::time::Duration;

use cache_core::BuildError;
use cache_core::seam::{RefreshTiming, build_error};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Timing {
    pub(super) interval: Option<Duration>,
    pub(super) jitter: Option<Duration>,
    pub(super) backoff: Option<(Duration, Duration)>,
    pub(super) wait: Option<Duration>,
}

impl Timing {
    pub(super) fn check(self) -> Result<Option<RefreshTiming>, BuildError> {
        let Some(interval) = self.interval else {
            let dependants = [
                ("refresh_jitter", self.jitter.is_some()),
                ("refresh_backoff", self.backoff.is_some()),
                ("refresh_wait", self.wait.is_some()),
            ];
            return match dependants.into_iter().find(|&(_, is_set)| is_set) {
                Some((setting, _)) => Err(build_error(
                    setting,
                    "it has no effect alone; add .refresh_after_write(..)",
                )),
                None => Ok(None),
            };
        };
        if interval.is_zero() {
            return Err(build_error(
                "refresh_after_write",
                "0 would reload on every read; use a longer time",
            ));
        }
        let jitter = self.jitter.unwrap_or_default();
        if jitter > interval {
            let problem =
                format!("{jitter:?} is longer than refresh_after_write, {interval:?}; shorten it");
            return Err(build_error("refresh_jitter", problem));
        }
        let usual = (interval.min(Duration::from_secs(1)), interval);
        let (first_backoff, longest_backoff) = self.backoff.unwrap_or(usual);
        if first_backoff > longest_backoff {
            let problem = format!(
                "the first pause, {first_backoff:?}, exceeds the longest, {longest_backoff:?}; swap them"
            );
            return Err(build_error("refresh_backoff", problem));
        }
        Ok(Some(RefreshTiming {
            interval,
            jitter,
            first_backoff,
            longest_backoff,
        }))
    }
}
