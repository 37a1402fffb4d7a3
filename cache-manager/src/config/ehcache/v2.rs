//! Ehcache 2's schema.
//!
//! Zero means unlimited or never. A `<cache>` inherits nothing from `<defaultCache>`, which is the
//! template for other names. What Ehcache 2 lets pass is a warning here.

use std::path::PathBuf;
use std::time::Duration;

use cache_core::EvictionPolicy;

use super::element::{Element, Unsupported};
use super::{NEEDS_WEIGHER, bytes, declare};
use crate::config::error::ConfigError;
use crate::config::properties::Properties;
use crate::config::values::{boolean, cache_name, count, manager_name, one_of, shown};
use crate::config::{CacheSettings, DiskMode, DiskSettings, ManagerConfig};

const HEAP_BYTES: &str = "maxBytesLocalHeap";
const DISK_BYTES: &str = "maxBytesLocalDisk";

const NO_CLUSTER: &str = "there is no RMI, JGroups, JMS or Terracotta clustering, so this node's \
    entries are its own; to share a cache, use the Redis tier";
const NO_OFF_HEAP: &str = "there is no off-heap store, as Rust has no collected heap to avoid; \
    add its size to maxBytesLocalHeap, in place of any bound in entries";
const NO_TRANSACTIONS: &str = "there are no transactions; `invoke` changes one entry atomically";
const NO_SIZE_OF: &str = "values are measured by the weigher that the code gives";

const IN_MANAGER: &Unsupported = &[
    (
        &[
            "cacheManagerPeerProviderFactory",
            "cacheManagerPeerListenerFactory",
            "terracottaConfig",
        ],
        NO_CLUSTER,
    ),
    (
        &[
            "transactionManagerLookup",
            "defaultTransactionTimeoutInSeconds",
        ],
        NO_TRANSACTIONS,
    ),
    (&["maxBytesLocalOffHeap"], NO_OFF_HEAP),
    (&["sizeOfPolicy"], NO_SIZE_OF),
    (
        &["cacheManagerEventListenerFactory"],
        "a Java class cannot be loaded; call `CacheManager::add_listener`",
    ),
    (
        &["monitoring", "managementRESTService"],
        "there is no JMX or REST agent; see `CacheManager::report`",
    ),
    (&["updateCheck"], "nothing checks for updates"),
    (
        &["dynamicConfig"],
        "bounds and statistics can always be changed at run time",
    ),
];

const IN_CACHE: &Unsupported = &[
    (&["terracotta", "maxEntriesInCache"], NO_CLUSTER),
    (
        &[
            "overflowToOffHeap",
            "maxBytesLocalOffHeap",
            "maxMemoryOffHeap",
        ],
        NO_OFF_HEAP,
    ),
    (&["transactionalMode"], NO_TRANSACTIONS),
    (&["sizeOfPolicy"], NO_SIZE_OF),
    (
        &["cacheEventListenerFactory"],
        "a Java class cannot be loaded; register a listener in code, or use the Redis tier in place of replication",
    ),
    (
        &["bootstrapCacheLoaderFactory"],
        "a Java class cannot be loaded; call `load_all` at start-up",
    ),
    (
        &["cacheLoaderFactory", "cacheLoaderTimeoutMillis"],
        "a Java class cannot be loaded; give the cache a loader in code",
    ),
    (
        &["cacheWriter"],
        "a Java class cannot be loaded; give the cache a `CacheWriter` in code",
    ),
    (
        &[
            "cacheExtensionFactory",
            "cacheExceptionHandlerFactory",
            "cacheDecoratorFactory",
            "elementValueComparator",
        ],
        "a Java class cannot be loaded",
    ),
    (
        &["copyOnRead", "copyOnWrite", "copyStrategy"],
        "a read returns a clone; store `Arc<V>` to share a value instead",
    ),
    (
        &["searchable"],
        "there is no search index; iterate over the cache",
    ),
    (
        &["pinning"],
        "entries cannot be pinned; remove the cache's bound to keep them all",
    ),
    (&["clearOnFlush"], "a flush never clears memory"),
    (&["diskAccessStripes"], "the disk tier has no stripes"),
    (&["logging"], "messages go to the `log` crate"),
];

/// What the `<ehcache>` element says about all its caches.
struct Shared {
    folder: Option<PathBuf>,
    heap_pool: Option<u64>,
    disk_pool: Option<u64>,
}

pub(super) fn read(mut root: Element<'_>) -> Result<ManagerConfig, ConfigError> {
    let mut config = ManagerConfig::new();
    if root.name() != "ehcache" {
        root.warn(root.place(), "read as <ehcache>; spell it so");
    }
    config.name = root.attribute("name", manager_name)?;
    let shared = Shared {
        folder: root
            .child("diskStore")?
            .map(disk_store)
            .transpose()?
            .flatten(),
        heap_pool: heap_pool(&mut root)?,
        disk_pool: root.attribute(DISK_BYTES, bytes)?.and_then(bound),
    };
    if let Some(mut element) = root.child("defaultCache")? {
        // Ehcache allows the template a name, and never uses it.
        element.attribute("name", |_| Ok(()))?;
        let template = cache(&mut element, &shared)?;
        element.note_missing_tier(&template);
        config.template = Some(template);
    }
    for mut element in root.children("cache") {
        let name = element
            .attribute("name", cache_name)?
            .ok_or_else(|| element.missing("name"))?;
        let settings = cache(&mut element, &shared)?;
        declare(&mut config, &element, name, settings)?;
    }
    if let Some(pool) = shared.heap_pool {
        root.warn(root.place_of(HEAP_BYTES), NEEDS_WEIGHER);
        divide(&root, HEAP_BYTES, pool, &mut config, |cache| {
            (cache.maximum_size.is_none() || cache.maximum_weight.is_some())
                .then_some(&mut cache.maximum_weight)
        })?;
    }
    if let Some(pool) = shared.disk_pool {
        divide(&root, DISK_BYTES, pool, &mut config, |cache| {
            Some(&mut cache.disk.as_mut()?.maximum_bytes)
        })?;
    }
    root.finish(IN_MANAGER)?;
    Ok(config)
}

/// Ehcache lets caches compete for a pool. Here each has its own bound, so those without one get
/// equal shares of what the others leave.
fn divide(
    root: &Element<'_>,
    attribute: &str,
    pool: u64,
    config: &mut ManagerConfig,
    bound_of: fn(&mut CacheSettings) -> Option<&mut Option<u64>>,
) -> Result<(), ConfigError> {
    let bounds: Vec<_> = config.caches.values_mut().filter_map(bound_of).collect();
    let taken = bounds
        .iter()
        .filter_map(|bound| **bound)
        .fold(0, u64::saturating_add);
    let sharing = bounds.iter().filter(|bound| bound.is_none()).count() as u64;
    let Some(left) = pool.checked_sub(taken) else {
        return Err(root.place_of(attribute).error(format!(
            "the caches' own bounds take {taken} bytes of a pool of {pool}; raise the pool or \
             lower the bounds"
        )));
    };
    let share = left / sharing.max(1);
    let outcome = match share {
        0 => ", and so keeps nothing; raise the pool or lower the bounds",
        _ => "",
    };
    for bound in bounds
        .into_iter()
        .chain(config.template.as_mut().and_then(bound_of))
    {
        bound.get_or_insert(share);
    }
    root.warn(
        root.place_of(attribute),
        format!(
            "caches do not share a pool; each cache with no bound of its own, and each made from \
             the template, gets a fixed {share} bytes{outcome}"
        ),
    );
    Ok(())
}

fn disk_store(mut element: Element<'_>) -> Result<Option<PathBuf>, ConfigError> {
    let path = element.attribute_as_written("path", |properties, text| {
        let is_given = !text.trim().is_empty();
        is_given.then(|| folder(properties, text)).transpose()
    });
    let folder = path?.flatten();
    element.finish(&[])?;
    if folder.is_none() {
        element.warn(element.place(), "ignored: it has no path; add path=\"...\"");
    }
    Ok(folder)
}

/// A path may start with one of Java's properties, without `${}`.
fn folder(properties: &Properties, text: &str) -> Result<PathBuf, String> {
    const BARE: [&str; 4] = [
        "java.io.tmpdir",
        "user.home",
        "user.dir",
        "ehcache.disk.store.dir",
    ];
    let text = text.trim();
    let (first, rest) = text.split_once(['/', '\\']).unwrap_or((text, ""));
    match BARE.iter().find(|name| name.eq_ignore_ascii_case(first)) {
        Some(name) => {
            let mut folder = PathBuf::from(properties.require(name)?);
            folder.extend(
                properties
                    .substitute(rest)?
                    .split(['/', '\\'])
                    .filter(|part| !part.is_empty()),
            );
            Ok(folder)
        }
        None => properties.substitute(text).map(PathBuf::from),
    }
}

fn cache(element: &mut Element<'_>, shared: &Shared) -> Result<CacheSettings, ConfigError> {
    let mut cache = CacheSettings {
        maximum_size: entries(element, "maxEntriesLocalHeap", "maxElementsInMemory")?,
        maximum_weight: share(element, HEAP_BYTES, shared.heap_pool)?,
        eviction_policy: policy(element)?,
        record_stats: element.attribute("statistics", boolean)?.unwrap_or(false),
        disk: disk(element, shared)?,
        ..CacheSettings::default()
    };
    if cache.maximum_weight.is_some() {
        element.warn(element.place_of(HEAP_BYTES), NEEDS_WEIGHER);
    }
    let eternal = element.attribute("eternal", boolean)?.unwrap_or(false);
    for (name, limit) in [
        ("timeToLiveSeconds", &mut cache.expire_after_write),
        ("timeToIdleSeconds", &mut cache.expire_after_access),
    ] {
        *limit = seconds(element, name)?;
        if eternal && limit.take().is_some() {
            element.warn(
                element.place_of(name),
                "ignored: eternal=\"true\" overrides it",
            );
        }
    }
    element.finish(IN_CACHE)?;
    Ok(cache)
}

fn policy(element: &mut Element<'_>) -> Result<EvictionPolicy, ConfigError> {
    use EvictionPolicy::{Adaptive, Fifo, Lfu, Lru};
    const NAME: &str = "memoryStoreEvictionPolicy";
    let policies = [
        ("LRU", Lru),
        ("LFU", Lfu),
        ("FIFO", Fifo),
        ("CLOCK", Adaptive),
    ];
    let named = element.attribute(NAME, |text| Ok(one_of(text, &policies)))?;
    let policy = named.unwrap_or(Ok(Lru)).unwrap_or_else(|why| {
        element.warn(element.place_of(NAME), format!("read as LRU: {why}"));
        Lru
    });
    if policy == Adaptive {
        element.warn(element.place_of(NAME), "CLOCK becomes the adaptive policy");
    }
    Ok(policy)
}

fn disk(element: &mut Element<'_>, shared: &Shared) -> Result<Option<DiskSettings>, ConfigError> {
    const TUNING: [&str; 5] = [
        "maxEntriesLocalDisk",
        "maxElementsOnDisk",
        DISK_BYTES,
        "diskSpoolBufferSizeMB",
        "diskExpiryThreadIntervalSeconds",
    ];
    let [new_entries, old_entries, _, buffer, sweep] = TUNING;
    let maximum_entries = entries(element, new_entries, old_entries)?;
    let maximum_bytes = share(element, DISK_BYTES, shared.disk_pool)?;
    let megabytes = number(element, buffer)?.and_then(bound);
    let sweep_interval = seconds(element, sweep)?;

    let implied = maximum_bytes
        .or(shared.disk_pool)
        .map(|_| DiskMode::Overflow);
    let Some(mode) = disk_mode(element, implied)? else {
        for name in TUNING.into_iter().filter(|name| element.has(name)) {
            element.warn(
                element.place_of(name),
                "ignored: the cache does not use the disk",
            );
        }
        return Ok(None);
    };
    let folder = shared.folder.clone().unwrap_or_else(|| {
        let message = "the cache uses the disk and there is no <diskStore>, so its file goes to \
                       the temporary folder; add <diskStore path=\"...\"/>";
        element.warn(element.place(), message);
        element
            .properties()
            .get("java.io.tmpdir")
            .map_or_else(std::env::temp_dir, PathBuf::from)
    });
    Ok(Some(DiskSettings {
        folder,
        mode,
        maximum_entries,
        maximum_bytes,
        write_buffer_bytes: megabytes.map(|megabytes| megabytes.saturating_mul(1 << 20)),
        page_cache_bytes: None,
        sweep_interval,
        lock_timeout: None,
    }))
}

fn disk_mode(
    element: &mut Element<'_>,
    implied: Option<DiskMode>,
) -> Result<Option<DiskMode>, ConfigError> {
    let overflow = element.attribute("overflowToDisk", boolean)?;
    let persistent = element.attribute("diskPersistent", boolean)?;
    let by_attributes = match (persistent, overflow) {
        (Some(true), _) => Some(DiskMode::Persistent),
        (_, Some(true)) => Some(DiskMode::Overflow),
        (_, Some(false)) => None,
        (_, None) => implied,
    };
    let mut all = element.children("persistence");
    let Some(mut persistence) = all.pop() else {
        return Ok(by_attributes);
    };
    for earlier in all {
        earlier.warn(earlier.place(), "ignored: a later one overrides it");
    }
    let strategies = [
        ("localTempSwap", Ok(Some(DiskMode::Overflow))),
        ("localRestartable", Ok(Some(DiskMode::Persistent))),
        ("none", Ok(None)),
        ("distributed", Err(NO_CLUSTER)),
    ];
    let strategy = persistence.attribute("strategy", |text| one_of(text, &strategies))?;
    let mode = strategy
        .ok_or_else(|| persistence.missing("strategy"))?
        .unwrap_or_else(|advice| {
            persistence.warn(
                persistence.place_of("strategy"),
                format!("ignored: {advice}"),
            );
            None
        });
    if persistence.attribute("synchronousWrites", boolean)? == Some(true) {
        let message = "ignored: writes reach the disk in batches; call `flush` to wait for them";
        persistence.warn(persistence.place_of("synchronousWrites"), message);
    }
    persistence.finish(&[])?;
    if (overflow, persistent) == (Some(false), None) && mode.is_some() {
        let message = "ignored: <persistence> asks for a disk";
        element.warn(element.place_of("overflowToDisk"), message);
    } else if overflow.or(persistent).is_some() && mode != by_attributes {
        let message = "it disagrees with overflowToDisk or diskPersistent; remove those attributes";
        return Err(persistence.place().error(message));
    }
    Ok(mode)
}

/// A count that has a new name and an old one. If it has both, the later wins.
fn entries(
    element: &mut Element<'_>,
    new: &'static str,
    old: &'static str,
) -> Result<Option<u64>, ConfigError> {
    let mut names = [new, old];
    names.sort_by_key(|name| element.offset_of(name));
    let [earlier, later] = names;
    let (overridden, entries) = (number(element, earlier)?, number(element, later)?);
    if let Some(entries) = entries.filter(|entries| overridden.is_some_and(|it| it != *entries)) {
        let message = format!("ignored: {later} is the same setting, and says {entries} later");
        element.warn(element.place_of(earlier), message);
    }
    Ok(entries.and_then(bound))
}

/// Java reads `0x1F` and `#1F` too, and takes a leading zero for octal, which nobody means.
fn number(element: &mut Element<'_>, name: &'static str) -> Result<Option<u64>, ConfigError> {
    let mut note = None;
    let number = element.attribute(name, |text| {
        let text = text.strip_prefix('+').unwrap_or(text);
        let hex = ["0x", "0X", "#"]
            .iter()
            .find_map(|it| text.strip_prefix(it));
        if let Some(number) = hex.and_then(|digits| u64::from_str_radix(digits, 16).ok()) {
            note = Some(format!("read as {number}; write it so"));
            return Ok(number);
        }
        let number = count(text)?;
        if text.starts_with('0') && number > 7 {
            note = Some(format!(
                "read as {number}, though Ehcache takes it for octal; drop the 0"
            ));
        }
        Ok(number)
    })?;
    if let Some(note) = note {
        element.warn(element.place_of(name), note);
    }
    Ok(number)
}

/// To Ehcache, a percentage here is of the JVM's heap.
fn heap_pool(root: &mut Element<'_>) -> Result<Option<u64>, ConfigError> {
    let is_share = root.attribute(HEAP_BYTES, |text| Ok(text.ends_with('%')))?;
    if is_share == Some(true) {
        let message = "there is no JVM's heap to take a share of, so it is read as one of 1 GiB; \
                       write a size";
        root.warn(root.place_of(HEAP_BYTES), message);
    }
    share(root, HEAP_BYTES, Some(1 << 30))
}

/// A size in bytes, or a percentage of the manager's pool.
fn share(
    element: &mut Element<'_>,
    name: &'static str,
    pool: Option<u64>,
) -> Result<Option<u64>, ConfigError> {
    let size = element.attribute(name, |text| {
        match (text.strip_suffix('%').map(count), pool) {
            (None, _) => bytes(text),
            (Some(Ok(percent @ 0..=100)), Some(pool)) => {
                Ok((u128::from(pool) * u128::from(percent) / 100) as u64)
            }
            (Some(_), Some(_)) => Err(format!(
                "found {}; write a whole percentage up to 100%",
                shown(text)
            )),
            (Some(_), None) => Err(format!(
                "a percentage needs a pool; set {name} on <ehcache>, or write a size"
            )),
        }
    })?;
    Ok(size.and_then(bound))
}

fn seconds(element: &mut Element<'_>, name: &'static str) -> Result<Option<Duration>, ConfigError> {
    Ok(number(element, name)?
        .and_then(bound)
        .map(Duration::from_secs))
}

fn bound(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}
