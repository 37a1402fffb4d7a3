//! Puts a managed cache together from what its builder has gathered.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use cache_core::CacheBuilder;
use cache_core::seam::{self, Key, Value};
use cache_loader::{CacheBuilderExt, Job, StripedCounter};

use super::Inner;
use super::builder::ManagedCacheBuilder;
use super::source::{Loader, ReadThrough};
use super::store::{Sieve, Store, Tiered};
use super::write_through::WriteThrough;
use crate::CacheError;
use crate::events::Hub;
use crate::registry::{Caching, Member};
use crate::statistics::Statistics;

type OpenTier<K, V> =
    Box<dyn FnOnce(CacheBuilder<K, V>) -> Result<Box<dyn Tiered<K, V>>, CacheError>>;

impl<K: Key, V: Value> ManagedCacheBuilder<K, V> {
    pub(crate) fn assemble(mut self) -> Result<Arc<dyn Member>, CacheError> {
        if self.name.trim().is_empty() {
            return Err(CacheError::setting(
                &self.name,
                "name",
                "it is empty; give the cache a name",
            ));
        }
        self.settings.expiry = self.expiry.unwrap_or(self.settings.expiry);
        let adjustments = std::mem::take(&mut self.adjustments).into_iter();
        let mut builder = adjustments
            .fold(self.settings.to_builder(), |builder, adjust| {
                adjust(builder)
            })
            .name(&*self.name);
        self.settings.read_back(&mut builder);
        let keeps_nothing = self.registry.caching == Caching::Off;
        let tier = if keeps_nothing {
            None
        } else {
            self.choose_tier()?
        };
        if tier.is_none() {
            (self.settings.disk, self.settings.redis) = (None, None);
        }
        if keeps_nothing {
            builder = builder.maximum_size(0);
        }

        let Self {
            registry,
            name,
            settings,
            writer,
            listeners,
            source,
            refresh_executor,
            ..
        } = self;
        let statistics = switchable_statistics(&mut builder);
        statistics.switch(settings.record_stats);
        let events = Arc::new(Hub::new());
        for listener in listeners {
            events.add(listener);
        }
        let sieve = Sieve::new(Arc::clone(&events));
        let observers = &mut seam::settings(&mut builder).observers;
        observers.push(match tier {
            Some(_) => Arc::clone(&sieve) as _,
            None => Arc::clone(&events) as _,
        });

        let refused = |error| CacheError::Build {
            name: name.clone(),
            error,
        };
        let (store, in_memory) = match (tier, &source) {
            (Some(open), _) => (Store::with_tier(open(builder)?, sieve), None),
            (None, None) => (
                Store::in_memory(builder.try_build().map_err(refused)?),
                None,
            ),
            (None, Some(source)) => {
                let mut builder = builder.loader(Loader(Arc::clone(source)));
                if let Some(executor) = refresh_executor {
                    builder = builder.executor(move |job: Job| executor.execute(job));
                }
                let loading = builder.try_build().map_err(refused)?;
                let memory = cache_core::Cache::clone(&loading);
                source.memory.get_or_init(|| memory.downgrade());
                (Store::in_memory(memory), Some(loading))
            }
        };
        Ok(Arc::new(Inner {
            name,
            closed: AtomicBool::new(false),
            closing: Mutex::new(()),
            store,
            read_through: source.map(|source| ReadThrough { source, in_memory }),
            writer: writer.map(WriteThrough::new),
            gathering: Default::default(),
            events,
            statistics,
            settings,
            keeps_nothing,
            registry: Arc::downgrade(&registry),
            callers: Default::default(),
            on_drop: Inner::release_on_drop,
        }))
    }

    /// Overflow only adds room, so a cache can do without it. Persistence and sharing change what
    /// the program can rely on, so without them there is no cache.
    fn choose_tier(&mut self) -> Result<Option<OpenTier<K, V>>, CacheError> {
        let asked = match (&self.settings.disk, &self.settings.redis) {
            (Some(_), Some(_)) => {
                return Err(CacheError::setting(
                    &self.name,
                    "redis",
                    "a cache has one tier; remove `disk` or `redis`",
                ));
            }
            (Some(_), None) => Some((
                "disk",
                cfg!(feature = "disk"),
                self.settings.can_do_without_tier(),
            )),
            (None, Some(_)) => Some(("redis", cfg!(feature = "redis"), false)),
            (None, None) => None,
        };
        let tier = self.take_tier();
        let refuse =
            |setting, problem: &str| Err(CacheError::setting(&self.name, setting, problem));
        if let (Some(_), Some((setting, problem))) = (&tier, self.settings.conflict_with_tier()) {
            return refuse(setting, problem);
        }
        match (tier, asked) {
            (None, Some((feature, is_compiled_in, is_dispensable))) => {
                let problem = if is_compiled_in {
                    "the tier stores keys and values through serde; create the cache with `.serializable()`".to_owned()
                } else {
                    format!(
                        "the tier is not compiled in; turn on cache-manager's `{feature}` feature"
                    )
                };
                if !is_dispensable {
                    return refuse(feature, &problem);
                }
                log::warn!("cache {:?} will not overflow to disk: {problem}", self.name);
                Ok(None)
            }
            (tier, _) => Ok(tier),
        }
    }

    #[cfg(feature = "tiers")]
    fn take_tier(&mut self) -> Option<OpenTier<K, V>> {
        let open = self.open_tier?;
        let tier = self
            .tier
            .take()
            .inspect(|_| (self.settings.disk, self.settings.redis) = (None, None));
        let tier = tier.or_else(|| super::tier::tier_of(&self.name, &self.settings))?;
        Some(Box::new(move |memory| open(memory, tier)))
    }

    #[cfg(not(feature = "tiers"))]
    fn take_tier(&mut self) -> Option<OpenTier<K, V>> {
        None
    }
}

/// Puts a switch in front of whatever counter the builder has.
fn switchable_statistics<K, V>(builder: &mut CacheBuilder<K, V>) -> Arc<Statistics> {
    let settings = seam::settings(builder);
    #[cfg(feature = "metrics")]
    if let (true, Some(name)) = (std::mem::take(&mut settings.record_metrics), &settings.name) {
        settings.stats = Some(Box::new(cache_loader::MetricsCounter::new(name)));
    }
    let counter = settings
        .stats
        .take()
        .unwrap_or_else(|| Box::new(StripedCounter::new()));
    let statistics = Arc::new(Statistics::new(counter));
    settings.stats = Some(Box::new(Arc::clone(&statistics)));
    statistics
}
