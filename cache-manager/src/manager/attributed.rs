//! A manager as the caching attributes use it. An eviction knows a cache's name but not its types,
//! so it cannot open one.

use std::sync::Arc;

use super::CacheManager;
use crate::backend::Evictable;
use crate::registry::Shortcuts;
use crate::{CacheError, CacheSettings};

pub(crate) enum Untyped<'a> {
    Open(Arc<dyn Evictable>),
    Declared(&'a CacheSettings),
}

impl CacheManager {
    #[inline]
    pub(crate) fn shortcuts(&self) -> &Shortcuts {
        &self.registry.shortcuts
    }

    pub(crate) fn untyped(&self, name: &str) -> Result<Untyped<'_>, CacheError> {
        match (self.registry.get(name)?, self.settings_of(name)) {
            (Some(member), _) => Ok(Untyped::Open(member.into_evictable())),
            (None, Some(settings)) => Ok(Untyped::Declared(settings)),
            (None, None) => Err(self.unknown(name)),
        }
    }

    /// Runs `step` on the name's open cache, if any, while nobody can open it.
    pub(crate) fn while_unopened(
        &self,
        name: &str,
        step: impl FnOnce(Option<Arc<dyn Evictable>>) -> Result<(), CacheError>,
    ) -> Result<(), CacheError> {
        self.registry
            .with_name(name, |open| step(open.map(|it| it.into_evictable())))
    }
}
