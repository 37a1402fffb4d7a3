//! Ehcache 3's schema, with its JSR-107 extension.
//!
//! A cache takes each of expiry, resources and statistics whole, from itself or else its template.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::element::{Element, Unsupported};
use super::{NEEDS_WEIGHER, declare};
use crate::config::error::{ConfigError, Place};
use crate::config::units::Size;
use crate::config::values::{cache_name, count, mend, one_of, shown};
use crate::config::{CacheSettings, DiskMode, DiskSettings, ManagerConfig};

pub(super) const NAMESPACE: &str = "http://www.ehcache.org/v3";

const NO_CLUSTER: &str = "there is no Terracotta clustering, so this node's entries are its own; \
    to share a cache, use the Redis tier";
const NO_JMX: &str = "there is no JMX; see `CacheManager::report`";
const NO_SIZE_OF: &str = "values are measured by the weigher that the code gives";

const IN_MANAGER: &Unsupported = &[
    (
        &["default-serializers"],
        "a tier stores keys and values through serde",
    ),
    (
        &["default-copiers"],
        "a read returns a clone; store `Arc<V>` to share a value instead",
    ),
    (
        &[
            "thread-pools",
            "event-dispatch",
            "write-behind",
            "disk-store",
        ],
        "executors are given in code",
    ),
    (&["heap-store"], NO_SIZE_OF),
];

const IN_SERVICE: &Unsupported = &[
    (&["cluster"], NO_CLUSTER),
    (&["management", "enable-management"], NO_JMX),
    (
        &["jta-tm"],
        "there are no transactions; `invoke` changes one entry atomically",
    ),
    (
        &["jsr-107-compliant-atomics"],
        "conditional operations never call the loader, as in JSR-107",
    ),
];

const IN_CACHE: &Unsupported = &[
    (
        &["key-type", "value-type"],
        "a Java class means nothing here; the code that first asks for the cache sets its types",
    ),
    (
        &["loader-writer"],
        "a Java class cannot be loaded; give the cache a loader and a `CacheWriter` in code",
    ),
    (
        &["listeners"],
        "a Java class cannot be loaded; register a listener in code",
    ),
    (
        &["eviction-advisor", "resilience"],
        "a Java class cannot be loaded",
    ),
    (&["heap-store-settings"], NO_SIZE_OF),
    (
        &["disk-store-settings"],
        "the disk tier has no segments or thread pool to tune",
    ),
    (&["clustered-store"], NO_CLUSTER),
    (
        &["xa-store"],
        "there are no transactions; `invoke` changes one entry atomically",
    ),
];

const MEMORY_UNITS: [(&str, u64); 6] = [
    ("B", 1),
    ("kB", 1 << 10),
    ("MB", 1 << 20),
    ("GB", 1 << 30),
    ("TB", 1 << 40),
    ("PB", 1 << 50),
];

/// What one `<cache>` or `<cache-template>` says.
#[derive(Clone, Default)]
struct Definition {
    expiry: Option<Expiry>,
    resources: Option<Resources>,
    statistics: Option<bool>,
}

#[derive(Clone, Copy, Default)]
struct Expiry {
    to_live: Option<Duration>,
    to_idle: Option<Duration>,
}

#[derive(Clone, Default)]
struct Resources {
    entries: Option<u64>,
    bytes: Option<u64>,
    disk: Option<DiskSettings>,
}

impl Definition {
    fn over(self, template: Self) -> Self {
        Self {
            expiry: self.expiry.or(template.expiry),
            resources: self.resources.or(template.resources),
            statistics: self.statistics.or(template.statistics),
        }
    }

    fn settings(self, element: &Element<'_>) -> CacheSettings {
        let (expiry, resources) = (
            self.expiry.unwrap_or_default(),
            self.resources.unwrap_or_default(),
        );
        if resources.entries.or(resources.bytes).is_none() {
            element.warn(
                element.place(),
                "the cache has no bound in memory; add <heap>",
            );
        }
        CacheSettings {
            maximum_size: resources.entries,
            maximum_weight: resources.bytes,
            expire_after_write: expiry.to_live,
            expire_after_access: expiry.to_idle,
            record_stats: self.statistics.unwrap_or(false),
            disk: resources.disk,
            ..CacheSettings::default()
        }
    }
}

struct Template {
    definition: Definition,
    /// Where it stands, until a cache uses it.
    unused_at: Option<Place>,
}

struct Templates(BTreeMap<String, Template>);

impl Templates {
    /// The template that `attribute` names, if the element has that attribute.
    fn named_by(
        &mut self,
        element: &mut Element<'_>,
        attribute: &'static str,
    ) -> Result<Option<Definition>, ConfigError> {
        element.attribute(attribute, |name| {
            if let Some(template) = self.0.get_mut(name) {
                template.unused_at = None;
                return Ok(template.definition.clone());
            }
            let names: Vec<_> = self.0.keys().map(String::as_str).collect();
            let mend = if names.is_empty() {
                "add one".to_owned()
            } else {
                mend(name, &names)
            };
            Err(format!(
                "no <cache-template> is named {}; {mend}",
                shown(name)
            ))
        })
    }
}

pub(super) fn read(mut root: Element<'_>) -> Result<ManagerConfig, ConfigError> {
    let folder = root.child("persistence")?.map(persistence).transpose()?;
    let folder = folder.as_deref();

    let mut templates = Templates(BTreeMap::new());
    for mut element in root.children("cache-template") {
        let name = element
            .attribute("name", cache_name)?
            .ok_or_else(|| element.missing("name"))?;
        let template = Template {
            definition: definition(&mut element, folder)?,
            unused_at: Some(element.place()),
        };
        if templates.0.insert(name, template).is_some() {
            return Err(element
                .place_of("name")
                .error("two templates have this name; rename one"));
        }
    }

    let mut config = ManagerConfig::new();
    let mut everywhere = Definition::default();
    for mut service in root.children("service") {
        if let Some(defaults) = service.child("defaults")? {
            everywhere = jsr_107_defaults(defaults, &mut templates, &mut config)?;
        }
        service.finish(IN_SERVICE)?;
    }
    // A <cache> outranks a JSR-107 mapping of the same name.
    let mapped = std::mem::take(&mut config.caches);
    for mut element in root.children("cache") {
        let name = element
            .attribute("alias", cache_name)?
            .ok_or_else(|| element.missing("alias"))?;
        let template = templates
            .named_by(&mut element, "uses-template")?
            .unwrap_or_default();
        let definition = definition(&mut element, folder)?
            .over(template)
            .over(everywhere.clone());
        declare(&mut config, &element, name, definition.settings(&element))?;
    }
    for (name, settings) in mapped {
        config.caches.entry(name).or_insert(settings);
    }
    for place in templates
        .0
        .into_values()
        .filter_map(|template| template.unused_at)
    {
        root.warn(place, "ignored: no cache uses this template");
    }
    root.finish(IN_MANAGER)?;
    Ok(config)
}

fn persistence(mut element: Element<'_>) -> Result<PathBuf, ConfigError> {
    let folder = element.attribute("directory", |folder| match folder {
        "" => Err("the path is empty; name a folder".to_owned()),
        folder => Ok(folder.into()),
    })?;
    element.finish(&[])?;
    folder.ok_or_else(|| element.missing("directory"))
}

/// Reads `<jsr107:defaults>`, and returns what it says of every cache.
fn jsr_107_defaults(
    mut element: Element<'_>,
    templates: &mut Templates,
    config: &mut ManagerConfig,
) -> Result<Definition, ConfigError> {
    let everywhere = Definition {
        statistics: element.attribute("enable-statistics", boolean)?,
        ..Definition::default()
    };
    if let Some(template) = templates.named_by(&mut element, "default-template")? {
        let settings = template.over(everywhere.clone()).settings(&element);
        element.note_missing_tier(&settings);
        config.template = Some(settings);
    }
    for mut cache in element.children("cache") {
        let name = cache
            .attribute("name", cache_name)?
            .ok_or_else(|| cache.missing("name"))?;
        let template = templates
            .named_by(&mut cache, "template")?
            .ok_or_else(|| cache.missing("template"))?;
        declare(
            config,
            &cache,
            name,
            template.over(everywhere.clone()).settings(&cache),
        )?;
        cache.finish(&[])?;
    }
    element.finish(IN_SERVICE)?;
    Ok(everywhere)
}

fn definition(element: &mut Element<'_>, folder: Option<&Path>) -> Result<Definition, ConfigError> {
    let resources = match (element.child("heap")?, element.child("resources")?) {
        (Some(heap), Some(_)) => {
            return Err(heap
                .place()
                .error("the cache has <resources> too; move <heap> into it"));
        }
        (Some(element), None) => Some(heap(element)?),
        (None, Some(element)) => Some(resources(element, folder)?),
        (None, None) => None,
    };
    let mut statistics = None;
    if let Some(mut mbeans) = element.child("mbeans")? {
        statistics = mbeans.attribute("enable-statistics", boolean)?;
        mbeans.finish(&[(&["enable-management"], NO_JMX)])?;
    }
    let expiry = element.child("expiry")?.map(expiry).transpose()?;
    element.finish(IN_CACHE)?;
    Ok(Definition {
        expiry,
        resources,
        statistics,
    })
}

fn expiry(mut element: Element<'_>) -> Result<Expiry, ConfigError> {
    let expiry = Expiry {
        to_live: element.child("ttl")?.map(duration).transpose()?,
        to_idle: element.child("tti")?.map(duration).transpose()?,
    };
    if let Some(none) = element.child("none")? {
        if expiry.to_live.or(expiry.to_idle).is_some() {
            return Err(none
                .place()
                .error("the cache has a time limit too; remove one"));
        }
        none.finish(&[])?;
    }
    let advice =
        "a Java class cannot be loaded, so entries never expire; give the builder an `Expiry`";
    element.finish(&[(&["class"], advice)])?;
    Ok(expiry)
}

fn duration(mut element: Element<'_>) -> Result<Duration, ConfigError> {
    const SECOND: u64 = 1_000_000_000;
    let units = [
        ("nanos", 1),
        ("micros", 1_000),
        ("millis", 1_000_000),
        ("seconds", SECOND),
        ("minutes", 60 * SECOND),
        ("hours", 3_600 * SECOND),
        ("days", 86_400 * SECOND),
    ];
    let unit = element
        .attribute("unit", |unit| one_of(unit, &units))?
        .unwrap_or(SECOND);
    let nanos = u128::from(element.text(positive)?) * u128::from(unit);
    element.finish(&[])?;
    Ok(cache_core::seam::spec::duration_of_nanos(nanos))
}

fn resources(mut element: Element<'_>, folder: Option<&Path>) -> Result<Resources, ConfigError> {
    let heap = element.child("heap")?.map(heap).transpose()?;
    let mut resources = heap.unwrap_or_default();
    if let Some(mut off_heap) = element.child("offheap")? {
        // Rust has no collected heap to avoid, so it is all one memory.
        let bytes = memory(&mut off_heap)?;
        let message = match (resources.entries, resources.bytes) {
            (Some(entries), _) => format!(
                "ignored: bytes cannot be added to a <heap> of {entries} entries, so the cache \
                 holds only those; to use this memory, remove <heap>, which sets \
                 `maximum_weight = {}`, and create the cache with a weigher such as \
                 `.weigh_by_size()`",
                Size(bytes)
            ),
            (None, heap) => {
                let total = bytes.saturating_add(heap.unwrap_or(0));
                resources.bytes = Some(total);
                match heap {
                    Some(_) => format!("added to <heap>, for `maximum_weight = {}`", Size(total)),
                    None => NEEDS_WEIGHER.to_owned(),
                }
            }
        };
        off_heap.warn(off_heap.place(), message);
    }
    if let Some(mut disk) = element.child("disk")? {
        let folder = folder.ok_or_else(|| {
            disk.place().error(
                "there is no folder for it; add <persistence directory=\"...\"/> to <config>",
            )
        })?;
        let mode = match disk.attribute("persistent", boolean)? {
            Some(true) => DiskMode::Persistent,
            _ => DiskMode::Overflow,
        };
        let maximum_bytes = Some(memory(&mut disk)?);
        resources.disk = Some(DiskSettings {
            maximum_bytes,
            ..DiskSettings::new(folder, mode)
        });
        if resources.bytes.is_none() {
            // The disk alone: memory keeps nothing.
            resources.entries.get_or_insert(0);
        }
    }
    element.finish(&[(
        &["clustered", "clustered-dedicated", "clustered-shared"],
        NO_CLUSTER,
    )])?;
    Ok(resources)
}

fn heap(mut element: Element<'_>) -> Result<Resources, ConfigError> {
    let mut units = vec![("entries", None)];
    units.extend(MEMORY_UNITS.map(|(name, bytes)| (name, Some(bytes))));
    let unit = element
        .attribute("unit", |unit| one_of(unit, &units))?
        .flatten();
    let amount = element.text(positive)?;
    element.finish(&[])?;
    Ok(match unit {
        None => Resources {
            entries: Some(amount),
            ..Resources::default()
        },
        Some(unit) => {
            element.warn(element.place(), NEEDS_WEIGHER);
            Resources {
                bytes: Some(amount.saturating_mul(unit)),
                ..Resources::default()
            }
        }
    })
}

fn memory(element: &mut Element<'_>) -> Result<u64, ConfigError> {
    let unit = element
        .attribute("unit", |unit| one_of(unit, &MEMORY_UNITS))?
        .unwrap_or(1);
    let amount = element.text(positive)?;
    element.finish(&[])?;
    Ok(amount.saturating_mul(unit))
}

/// Zero meant "no limit" in Ehcache 2 and is not allowed in 3, so neither reading is safe.
fn positive(text: &str) -> Result<u64, String> {
    match count(text)? {
        0 => Err(
            "found 0, which Ehcache 3 does not allow; write 1 or more, or remove the element"
                .to_owned(),
        ),
        number => Ok(number),
    }
}

/// XML Schema's booleans include digits.
fn boolean(text: &str) -> Result<bool, String> {
    one_of(
        text,
        &[("true", true), ("false", false), ("1", true), ("0", false)],
    )
}
