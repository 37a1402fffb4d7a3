//! A manager's reports, published through the `metrics` facade.

use std::time::Duration;

use metrics::Label;

use super::CacheManager;
use crate::{CacheError, CacheReport, ManagedStats};

impl CacheManager {
    /// Publishes every open cache's figures through the `metrics` facade, with the labels `manager`
    /// and `cache`. Call it before each scrape, or on a timer.
    ///
    /// | Metric | Further label |
    /// |---|---|
    /// | `managed_cache_requests_total` | `result`: `hit`, `miss` |
    /// | `managed_cache_loads_total` | `result`: `success`, `failure` |
    /// | `managed_cache_puts_total`, `managed_cache_removals_total`, `managed_cache_evictions_total` | |
    /// | `managed_cache_tier_requests_total` | `result`: `hit`, `miss` |
    /// | `managed_cache_tier_errors_total` | `kind`: `failure`, `undecodable` |
    /// | `managed_cache_entries`, `managed_cache_weight`, `managed_cache_load_seconds` (gauges) | |
    /// | `managed_cache_setting` (a gauge for each that is set) | `setting`: `maximum_size`, `maximum_weight`, `expire_after_write_seconds`, `expire_after_access_seconds`, `expiry_seconds`, `refresh_after_write_seconds`; and as 0 or 1, `record_stats`, `read_through`, `write_through` |
    ///
    /// The counters are not affected by `reset_stats`. A closed cache's figures keep their last values, and a
    /// new cache of its name counts from zero.
    pub fn export_metrics(&self) -> Result<(), CacheError> {
        for member in self.registry.members()? {
            let report = member.report();
            let series = Series([
                Label::new("manager", self.name().to_owned()),
                Label::new("cache", report.name.clone()),
            ]);
            series.totals(&member.statistics().totals());
            series.contents(&report);
            series.settings(&report);
        }
        Ok(())
    }
}

type Further = Option<(&'static str, &'static str)>;

/// The metrics of one cache.
struct Series([Label; 2]);

impl Series {
    fn labels(&self, further: Further) -> Vec<Label> {
        let further = further.iter().map(Label::from);
        self.0.iter().cloned().chain(further).collect()
    }

    fn counter(&self, name: &'static str, further: Further, count: u64) {
        metrics::counter!(name, self.labels(further)).absolute(count);
    }

    fn counters(&self, name: &'static str, label: &'static str, counts: [(&'static str, u64); 2]) {
        for (value, count) in counts {
            self.counter(name, Some((label, value)), count);
        }
    }

    fn gauge(&self, name: &'static str, further: Further, value: f64) {
        metrics::gauge!(name, self.labels(further)).set(value);
    }

    fn totals(&self, all: &ManagedStats) {
        let requests = [("hit", all.hit_count()), ("miss", all.miss_count())];
        let loads = [
            ("success", all.load_success_count()),
            ("failure", all.load_failure_count()),
        ];
        self.counters("managed_cache_requests_total", "result", requests);
        self.counters("managed_cache_loads_total", "result", loads);
        self.counter("managed_cache_puts_total", None, all.put_count());
        self.counter("managed_cache_removals_total", None, all.removal_count());
        self.counter("managed_cache_evictions_total", None, all.eviction_count());
        let load_seconds = all.total_load_time().as_secs_f64();
        self.gauge("managed_cache_load_seconds", None, load_seconds);
    }

    fn contents(&self, report: &CacheReport) {
        self.gauge("managed_cache_entries", None, report.entry_count as f64);
        self.gauge("managed_cache_weight", None, report.weighted_size as f64);
        #[cfg(feature = "tiers")]
        if let Some(tier) = report.tier_stats {
            let requests = [("hit", tier.hit_count()), ("miss", tier.miss_count())];
            let errors = [
                ("failure", tier.failure_count()),
                ("undecodable", tier.undecodable_count()),
            ];
            self.counters("managed_cache_tier_requests_total", "result", requests);
            self.counters("managed_cache_tier_errors_total", "kind", errors);
        }
    }

    fn settings(&self, report: &CacheReport) {
        let count = |bound: Option<u64>| bound.map(|bound| bound as f64);
        let seconds = |limit: Option<Duration>| limit.map(|limit| limit.as_secs_f64());
        let flag = |on: bool| Some(f64::from(on));
        let it = &report.settings;
        for (setting, value) in [
            ("maximum_size", count(it.maximum_size)),
            ("maximum_weight", count(it.maximum_weight)),
            ("expire_after_write_seconds", seconds(it.expire_after_write)),
            (
                "expire_after_access_seconds",
                seconds(it.expire_after_access),
            ),
            ("expiry_seconds", seconds(it.expiry.limit())),
            (
                "refresh_after_write_seconds",
                seconds(it.refresh_after_write),
            ),
            ("record_stats", flag(it.record_stats)),
            ("read_through", flag(report.read_through)),
            ("write_through", flag(report.write_through)),
        ] {
            if let Some(value) = value {
                self.gauge("managed_cache_setting", Some(("setting", setting)), value);
            }
        }
    }
}
