//! The library's own configuration format: `[defaults]`, `[template]` and `[caches.NAME]`.
//!
//! TOML and serde each produce a tree, and one reader gives it meaning.

mod cache;
mod redis;
#[cfg(feature = "serde")]
mod serde;
mod setting;
#[cfg(feature = "toml")]
pub(super) mod toml;
mod tree;

use self::tree::{Entry, Field, Value};
use super::error::ConfigError;
use super::properties::Properties;
use super::{CacheSettings, MAXIMUM_DEPTH, ManagerConfig, values};

fn manager(tree: Value, properties: &Properties) -> Result<ManagerConfig, ConfigError> {
    let root = root(tree);
    let root = Field::root(&root, properties);
    let [name, defaults, template, caches] =
        root.fields(["name", "defaults", "template", "caches"])?;

    let mut config = ManagerConfig::new();
    if let Some(name) = name {
        config.name = Some(name.read(values::manager_name)?);
    }
    let defaults = match defaults {
        Some(defaults) => cache::read(&defaults, &CacheSettings::default())?,
        None => CacheSettings::default(),
    };
    let mut settings_of = |table: &Field<'_>| {
        let settings = cache::complete(cache::read(table, &defaults)?, table.place())?;
        config
            .warnings
            .extend(values::missing_tier(&settings, table.place()));
        let has_tier = settings.disk.is_some() || settings.redis.is_some();
        if let Some((setting, problem)) = settings.conflict_with_tier().filter(|_| has_tier) {
            // Not an error, since the code that creates the cache may override either.
            let message = format!("`{setting}` and the tier will be refused together: {problem}");
            config.warnings.push(table.place().warning(message));
        }
        Ok::<_, ConfigError>(settings)
    };
    if let Some(template) = template {
        config.template = Some(settings_of(&template)?);
    }
    if let Some(caches) = caches {
        for table in caches.entries()? {
            let name = values::cache_name(table.key()).map_err(|why| table.place().error(why))?;
            if config.caches.insert(name, settings_of(&table)?).is_some() {
                return Err(table
                    .place()
                    .error("the cache is declared twice; remove or rename one"));
            }
        }
    }
    Ok(config)
}

fn root(value: Value) -> Entry {
    Entry {
        key: String::new(),
        line: None,
        value,
    }
}

fn too_deep() -> String {
    format!("nesting is deeper than the limit of {MAXIMUM_DEPTH}; no setting is more than 4 deep")
}
