//! What a manager can say about its caches: JMX's role.

use std::collections::BTreeMap;
use std::fmt;

use super::CacheManager;
use crate::{CacheError, CacheSettings, ManagedStats};

/// One cache's settings and statistics at a moment, from [`CacheManager::report`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheReport {
    /// The cache's name.
    pub name: String,
    /// The names of its key and value types. `None` if it is declared, and not open.
    pub types: Option<(&'static str, &'static str)>,
    /// The settings in force.
    pub settings: CacheSettings,
    /// Whether it has a loader.
    pub read_through: bool,
    /// Whether it has a writer.
    pub write_through: bool,
    /// The entries in memory.
    pub entry_count: u64,
    /// Their total weight.
    pub weighted_size: u64,
    /// What has been counted since the last reset.
    pub stats: ManagedStats,
}

impl fmt::Display for CacheReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.types {
            Some((key, value)) => {
                writeln!(
                    f,
                    "{:?} <{key}, {value}>: {} entries; {}",
                    self.name, self.entry_count, self.stats
                )?;
            }
            None => writeln!(f, "{:?}: not open", self.name)?,
        }
        self.settings.fmt(f)
    }
}

impl CacheManager {
    /// A report on each cache that is open or declared, in the order of their names.
    pub fn report(&self) -> Result<Vec<CacheReport>, CacheError> {
        let declared = self.config().caches().map(|(name, settings)| CacheReport {
            name: name.to_owned(),
            settings: CacheSettings {
                record_stats: self
                    .registry
                    .pending_switch(name)
                    .unwrap_or(settings.record_stats),
                ..settings.clone()
            },
            ..CacheReport::default()
        });
        let members = self.registry.members()?;
        let reports = declared.chain(members.iter().map(|member| member.report()));
        let by_name: BTreeMap<_, _> = reports
            .map(|report| (report.name.clone(), report))
            .collect();
        Ok(by_name.into_values().collect())
    }

    /// Publishes every open cache's figures through the `metrics` facade, with the labels `manager`
    /// and `cache`. Call it before each scrape, or on a timer.
    ///
    /// | Metric | Further label |
    /// |---|---|
    /// | `managed_cache_requests_total` | `result`: `hit`, `miss` |
    /// | `managed_cache_loads_total` | `result`: `success`, `failure` |
    /// | `managed_cache_puts_total`, `managed_cache_removals_total`, `managed_cache_evictions_total` | |
    /// | `managed_cache_entries`, `managed_cache_weight`, `managed_cache_load_seconds` (gauges) | |
    /// | `managed_cache_setting` (a gauge for each that is set) | `setting`: `maximum_size`, `maximum_weight`, `expire_after_write_seconds`, `expire_after_access_seconds`, `record_stats` |
    ///
    /// The counters are not affected by `reset_stats`. A closed cache's figures keep their last values.
    #[cfg(feature = "metrics")]
    pub fn export_metrics(&self) -> Result<(), CacheError> {
        for member in self.registry.members()? {
            let (report, totals) = (member.report(), member.statistics().totals());
            let labels = |further: Option<(&'static str, &'static str)>| -> Vec<metrics::Label> {
                let names = [
                    ("manager", self.name().to_owned()),
                    ("cache", report.name.clone()),
                ];
                names
                    .iter()
                    .map(Into::into)
                    .chain(further.iter().map(Into::into))
                    .collect()
            };
            for (name, result, count) in [
                (
                    "managed_cache_requests_total",
                    Some("hit"),
                    totals.hit_count(),
                ),
                (
                    "managed_cache_requests_total",
                    Some("miss"),
                    totals.miss_count(),
                ),
                (
                    "managed_cache_loads_total",
                    Some("success"),
                    totals.load_success_count(),
                ),
                (
                    "managed_cache_loads_total",
                    Some("failure"),
                    totals.load_failure_count(),
                ),
                ("managed_cache_puts_total", None, totals.put_count()),
                ("managed_cache_removals_total", None, totals.removal_count()),
                (
                    "managed_cache_evictions_total",
                    None,
                    totals.eviction_count(),
                ),
            ] {
                metrics::counter!(name, labels(result.map(|result| ("result", result))))
                    .absolute(count);
            }
            for (name, value) in [
                ("managed_cache_entries", report.entry_count as f64),
                ("managed_cache_weight", report.weighted_size as f64),
                (
                    "managed_cache_load_seconds",
                    totals.total_load_time().as_secs_f64(),
                ),
            ] {
                metrics::gauge!(name, labels(None)).set(value);
            }
            let settings = &report.settings;
            for (setting, value) in [
                (
                    "maximum_size",
                    settings.maximum_size.map(|size| size as f64),
                ),
                (
                    "maximum_weight",
                    settings.maximum_weight.map(|weight| weight as f64),
                ),
                (
                    "expire_after_write_seconds",
                    settings.expire_after_write.map(|limit| limit.as_secs_f64()),
                ),
                (
                    "expire_after_access_seconds",
                    settings
                        .expire_after_access
                        .map(|limit| limit.as_secs_f64()),
                ),
                (
                    "record_stats",
                    Some(f64::from(u8::from(settings.record_stats))),
                ),
            ] {
                if let Some(value) = value {
                    metrics::gauge!("managed_cache_setting", labels(Some(("setting", setting))))
                        .set(value);
                }
            }
        }
        Ok(())
    }
}
