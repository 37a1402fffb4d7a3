//! What a manager can say about its caches: JMX's role.

use std::fmt;

use crate::{CacheSettings, ManagedStats};

/// One cache's settings and statistics at a moment, from [`report`](crate::CacheManager::report).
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
