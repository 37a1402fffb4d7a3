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
    /// What its tier has done, if it has one.
    #[cfg(feature = "tiers")]
    pub tier_stats: Option<cache_tiers::TierStats>,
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
}
