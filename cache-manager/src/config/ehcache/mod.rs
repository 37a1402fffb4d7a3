//! Ehcache's XML files, versions 2 and 3.
//!
//! Every attribute and element is either used or reported. No entity is ever expanded, and nothing
//! that the file refers to is opened or fetched.

mod element;
mod v2;
mod v3;

use std::collections::BTreeSet;

use roxmltree::{Document, ParsingOptions};

use self::element::{Context, Element};
use super::encoding::{Source, on_line};
use super::error::ConfigError;
use super::properties::Properties;
use super::{CacheSettings, MAXIMUM_DEPTH, ManagerConfig, values};

const MAXIMUM_ATTRIBUTES: usize = 256;
const MAXIMUM_PREFIXES: usize = 64;

const DEFINITIONS: [&str; 2] = ["<!ENTITY", "<!ATTLIST"];

const NEEDS_WEIGHER: &str = "a bound in bytes becomes maximum_weight, and values cannot be \
    measured for you; create the cache with a weigher that returns bytes, or bound it in entries";

pub(super) fn read(source: &Source, properties: &Properties) -> Result<ManagerConfig, ConfigError> {
    check_width(source)?;
    let text = without_definitions(without_declaration(&source.text));
    let document = parse(source, &text)?;
    check_depth(source, &document)?;

    let context = Context::new(source, properties);
    let node = document.root_element();
    let root = Element::new(node, &context);
    let mut config = match (root.name(), node.tag_name().namespace()) {
        ("config", Some(v3::NAMESPACE)) => v3::read(root)?,
        ("ehcache", _) => v2::read(root)?,
        _ => {
            return Err(root.place().error(format!(
                "this is not an Ehcache file; the root must be <ehcache> (version 2) or \
                 <config xmlns=\"{}\"> (version 3)",
                v3::NAMESPACE
            )));
        }
    };
    config.warnings = context.into_warnings();
    Ok(config)
}

fn parse<'a>(source: &Source, text: &'a str) -> Result<Document<'a>, ConfigError> {
    let options = ParsingOptions {
        allow_dtd: true,
        ..Default::default()
    };
    Document::parse_with_options(text, options).map_err(|error| {
        let row = error.pos().row as usize;
        let line = source.text.lines().nth(row.saturating_sub(1)).unwrap_or("");
        if DEFINITIONS.iter().any(|keyword| line.contains(keyword)) {
            return on_line(row).error(
                "entities and attribute defaults in a DOCTYPE are never resolved; write the text \
                 in place, or use a ${name} property",
            );
        }
        use roxmltree::Error::{NoRootNode, UnclosedRootNode, UnexpectedEndOfStream};
        let (line, mend) = match error {
            NoRootNode | UnclosedRootNode | UnexpectedEndOfStream => (
                source.line_at(text.trim_end().len()),
                "the file ends early, so restore the rest",
            ),
            _ => (
                row,
                "close each tag, put values in straight quotes, and write & as &amp;",
            ),
        };
        on_line(line).error(format!("not well-formed XML: {error}; {mend}"))
    })
}

/// In lower case these keywords define nothing: they are a syntax error in a DOCTYPE, and still
/// harmless in a comment.
fn without_definitions(text: String) -> String {
    DEFINITIONS.iter().fold(text, |text, keyword| {
        text.replace(keyword, &keyword.to_ascii_lowercase())
    })
}

/// Blanks the declaration, which has done its work, so that stray space before it is no error.
/// Every other byte keeps its offset.
fn without_declaration(text: &str) -> String {
    let declared = text
        .trim_start()
        .get(..6)
        .is_some_and(|start| start.eq_ignore_ascii_case("<?xml "));
    let end = text.find("?>").filter(|_| declared).map_or(0, |at| at + 2);
    let blank = text[..end]
        .bytes()
        .map(|byte| if byte == b'\n' { '\n' } else { ' ' });
    blank.chain(text[end..].chars()).collect()
}

/// The parser compares attributes, and namespaces, in pairs, so their numbers are bounded first.
fn check_width(source: &Source) -> Result<(), ConfigError> {
    let mut prefixes = BTreeSet::new();
    let mut offset = 0;
    for tag in source.text.split('<') {
        if !tag.starts_with('!') {
            let declarations = tag.split("xmlns:").skip(1);
            prefixes.extend(declarations.filter_map(|rest| Some(rest.split_once('=')?.0)));
            let values = tag
                .split('=')
                .filter(|rest| rest.trim_start().starts_with(['"', '\'']));
            if values.count() > MAXIMUM_ATTRIBUTES || prefixes.len() > MAXIMUM_PREFIXES {
                return Err(on_line(source.line_at(offset)).error(format!(
                    "past the limit of {MAXIMUM_ATTRIBUTES} attributes on an element or \
                     {MAXIMUM_PREFIXES} namespace prefixes in a file; remove those not in use"
                )));
            }
        }
        offset += tag.len() + 1;
    }
    Ok(())
}

fn check_depth(source: &Source, document: &Document<'_>) -> Result<(), ConfigError> {
    // The ancestors include the node itself and the document.
    let too_deep =
        |node: &roxmltree::Node<'_, '_>| node.ancestors().nth(MAXIMUM_DEPTH + 1).is_some();
    match document
        .descendants()
        .filter(roxmltree::Node::is_element)
        .find(too_deep)
    {
        Some(node) => Err(on_line(source.line_at(node.range().start)).error(format!(
            "nesting is deeper than the limit of {MAXIMUM_DEPTH}; look for tags that close too late"
        ))),
        None => Ok(()),
    }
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
