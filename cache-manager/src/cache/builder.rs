//! Joins a cache's settings with the parts that only code can give.

use std::fmt;
use std::hash::Hash;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, RwLock};

use cache_core::CacheBuilder;
use cache_core::seam;
use cache_stats::StripedCounter;

use super::store::Store;
use super::{Inner, ManagedCache};
use crate::events::Hub;
use crate::manager::Member;
use crate::statistics::Statistics;
use crate::writer::{AnyWriter, Erased};
use crate::{CacheError, CacheManager, CacheSettings, CacheWriter, EntryListener, ExpiryPolicy};

type Adjustment<K, V> = Box<dyn FnOnce(CacheBuilder<K, V>) -> CacheBuilder<K, V>>;

/// Sets up a managed cache, from [`CacheManager::builder`].
///
/// It starts with the settings that the manager's configuration has for the name, or else with its
/// template. What is set here overrides them.
#[must_use = "a builder does nothing until `create` is called"]
pub struct ManagedCacheBuilder<K, V> {
    manager: CacheManager,
    name: String,
    settings: CacheSettings,
    adjustments: Vec<Adjustment<K, V>>,
    writer: Option<Box<AnyWriter<K, V>>>,
    listeners: Vec<EntryListener<K, V>>,
}

impl<K, V> ManagedCacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(crate) fn new(manager: CacheManager, name: String, settings: CacheSettings) -> Self {
        Self {
            manager,
            name,
            settings,
            adjustments: Vec::new(),
            writer: None,
            listeners: Vec::new(),
        }
    }

    /// Starts from these settings, in place of the configuration's.
    ///
    /// ```
    /// # use cache_manager::{CacheManager, CacheSettings};
    /// let users = CacheManager::new()
    ///     .builder::<u64, String>("users")
    ///     .settings(CacheSettings::from_spec("maximumSize=100")?)
    ///     .create()?;
    /// assert_eq!(users.settings().maximum_size, Some(100));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn settings(mut self, settings: CacheSettings) -> Self {
        self.settings = settings;
        self
    }

    /// Gives access to every option of [`CacheBuilder`], after the settings have been applied.
    ///
    /// ```
    /// let pages = cache_manager::CacheManager::new()
    ///     .builder::<String, Vec<u8>>("pages")
    ///     .configure(|cache| cache.maximum_weight(64 << 20).weigher(|_, page| page.len() as u64))
    ///     .create()?;
    /// # Ok::<(), cache_manager::CacheError>(())
    /// ```
    pub fn configure(
        mut self,
        adjust: impl FnOnce(CacheBuilder<K, V>) -> CacheBuilder<K, V> + 'static,
    ) -> Self {
        self.adjustments.push(Box::new(adjust));
        self
    }

    /// Sets a JSR-107 expiry policy. Any other time limit applies as well.
    ///
    /// ```
    /// # use cache_manager::{CacheManager, ExpiryPolicy};
    /// let attempts = CacheManager::new()
    ///     .builder::<String, u32>("attempts")
    ///     .expiry(ExpiryPolicy::Created(std::time::Duration::from_secs(600)))
    ///     .create()?;
    /// # Ok::<(), cache_manager::CacheError>(())
    /// ```
    pub fn expiry(mut self, policy: ExpiryPolicy) -> Self {
        self.settings.expiry = policy;
        self
    }

    /// Makes the cache write-through.
    ///
    /// ```
    /// use std::{fs, io, path::PathBuf};
    /// use cache_manager::{CacheManager, CacheWriter};
    ///
    /// struct Folder(PathBuf);
    ///
    /// impl CacheWriter<u64, String> for Folder {
    ///     type Error = io::Error;
    ///
    ///     fn write(&self, id: &u64, note: &String) -> io::Result<()> {
    ///         fs::write(self.0.join(id.to_string()), note)
    ///     }
    ///
    ///     fn delete(&self, id: &u64) -> io::Result<()> {
    ///         match fs::remove_file(self.0.join(id.to_string())) {
    ///             Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
    ///             other => other,
    ///         }
    ///     }
    /// }
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let notes = CacheManager::new().builder("notes").writer(Folder(folder.path().into())).create()?;
    /// notes.put(1, "milk".to_owned())?;
    /// assert_eq!(fs::read_to_string(folder.path().join("1"))?, "milk");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn writer(mut self, writer: impl CacheWriter<K, V>) -> Self {
        self.writer = Some(Box::new(Erased(writer)));
        self
    }

    /// Adds a listener, which misses no event. [`ManagedCache::add_listener`] adds one later.
    ///
    /// ```
    /// # use cache_manager::{CacheManager, EntryListener};
    /// let users = CacheManager::new()
    ///     .builder::<u64, String>("users")
    ///     .listener(EntryListener::new(|event| println!("{:?} {}", event.kind, event.key)))
    ///     .create()?;
    /// # Ok::<(), cache_manager::CacheError>(())
    /// ```
    pub fn listener(mut self, listener: EntryListener<K, V>) -> Self {
        self.listeners.push(listener);
        self
    }

    /// Creates the cache in its manager. The name need not have been declared.
    ///
    /// # Errors
    /// If a cache of this name is open, the manager is closed, or the settings cannot be used.
    pub fn create(self) -> Result<ManagedCache<K, V>, CacheError> {
        let (manager, name) = (self.manager.clone(), self.name.clone());
        ManagedCache::of(manager.admit(&name, || self.build())?)
    }

    pub(crate) fn build(self) -> Result<Arc<dyn Member>, CacheError> {
        let Self {
            manager,
            name,
            mut settings,
            adjustments,
            writer,
            listeners,
        } = self;
        if name.trim().is_empty() {
            return Err(CacheError::setting(
                &name,
                "name",
                "it is empty; give the cache a name",
            ));
        }
        let mut builder = adjustments
            .into_iter()
            .fold(settings.to_builder(), |builder, adjust| adjust(builder))
            .name(&*name);
        if manager.is_no_op() {
            builder = builder.maximum_size(0);
            seam::settings(&mut builder).maximum_weight = None;
            (settings.disk, settings.redis) = (None, None);
        }
        settings.read_back(&mut builder);

        let statistics = switchable_statistics(&name, &mut builder);
        if settings.record_stats {
            statistics.enable();
        }
        let events = Arc::new(Hub::new());
        for listener in listeners {
            events.add(listener);
        }
        seam::settings(&mut builder).observers.push(events.clone());
        let memory = builder.try_build().map_err(|error| CacheError::Build {
            name: name.clone(),
            error,
        })?;
        Ok(Arc::new(Inner {
            name,
            closed: AtomicBool::new(false),
            store: Store {
                memory,
                resizable: !manager.is_no_op(),
            },
            writer: writer.map(|writer| RwLock::new(Some(writer))),
            closing: Mutex::new(()),
            gathering: Mutex::new(()),
            events,
            statistics,
            settings,
            manager: manager.registry(),
            on_drop: Inner::release_on_drop,
        }))
    }
}

/// Puts a switch in front of whatever counter the builder has.
fn switchable_statistics<K, V>(name: &str, builder: &mut CacheBuilder<K, V>) -> Arc<Statistics> {
    let settings = seam::settings(builder);
    #[cfg(feature = "metrics")]
    if std::mem::take(&mut settings.record_metrics) {
        settings.stats = Some(Box::new(cache_stats::MetricsCounter::new(name)));
    }
    #[cfg(not(feature = "metrics"))]
    let _ = name;
    let counter = settings
        .stats
        .take()
        .unwrap_or_else(|| Box::new(StripedCounter::new()));
    let statistics = Arc::new(Statistics::new(counter));
    settings.stats = Some(Box::new(Arc::clone(&statistics)));
    statistics
}

impl<K, V> fmt::Debug for ManagedCacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManagedCacheBuilder")
            .field("name", &self.name)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
