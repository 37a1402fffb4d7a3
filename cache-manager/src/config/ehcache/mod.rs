//! Ehcache's XML files, versions 2 and 3.
//!
//! Every attribute and element is either used or reported. No entity is ever expanded, and nothing
//! that the file refers to is opened or fetched.

mod element;
mod syntax;
mod v2;
mod v3;

use self::element::{Context, Element, Spelling};
use super::encoding::Source;
use super::error::ConfigError;
use super::properties::Properties;
use super::{CacheSettings, ManagerConfig, values};

const NEEDS_WEIGHER: &str = "a bound in bytes becomes maximum_weight, which needs a weigher; create \
    the cache with `.weigh_by_size()` (feature `size-of`), or bound it in entries";

pub(super) fn read(source: &Source, properties: &Properties) -> Result<ManagerConfig, ConfigError> {
    let text = syntax::prepare(source)?;
    let document = syntax::parse(source, &text)?;
    let node = document.root_element();
    let is_v3 = node.has_tag_name((v3::NAMESPACE, "config"));
    let spelling = if is_v3 {
        Spelling::Exact
    } else {
        Spelling::Bean
    };
    let context = Context::new(source, properties, spelling);
    let root = Element::new(node, &context);
    let mut config = if is_v3 {
        v3::read(root)?
    } else if root.name().eq_ignore_ascii_case("ehcache") || root.has_child("defaultCache") {
        v2::read(root)?
    } else {
        return Err(root.place().error(format!(
            "this is not an Ehcache file; the root must be <ehcache> (version 2) or \
             <config xmlns=\"{}\"> (version 3)",
            v3::NAMESPACE
        )));
    };
    config.warnings = context.into_warnings();
    Ok(config)
}

fn declare(
    config: &mut ManagerConfig,
    element: &Element<'_>,
    name: String,
    settings: CacheSettings,
) -> Result<(), ConfigError> {
    if config.caches.contains_key(&name) {
        let name = values::shown(&name);
        return Err(element
            .place()
            .error(format!("{name} is declared twice; remove or rename one")));
    }
    element.note_missing_tier(&settings);
    config.caches.insert(name, settings);
    Ok(())
}

/// Ehcache's units are all binary, however they are spelt.
fn bytes(text: &str) -> Result<u64, String> {
    const UNITS: [(&str, u64); 11] = [
        ("", 1),
        ("B", 1),
        ("k", 1 << 10),
        ("kB", 1 << 10),
        ("m", 1 << 20),
        ("MB", 1 << 20),
        ("g", 1 << 30),
        ("GB", 1 << 30),
        ("t", 1 << 40),
        ("TB", 1 << 40),
        ("PB", 1 << 50),
    ];
    values::size(text, &UNITS).ok_or_else(|| {
        format!(
            "found {}; write a size such as 512k, 100m or 2g",
            values::shown(text)
        )
    })
}
