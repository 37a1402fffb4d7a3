//! An XML element that remembers what was asked of it, so that whatever was not can be reported.

use std::cell::RefCell;

use cache_core::seam::spec::closest;
use roxmltree::{Attribute, Node};

use crate::config::encoding::Source;
use crate::config::error::{ConfigError, ConfigWarning, Place};
use crate::config::properties::Properties;
use crate::config::{CacheSettings, values};

const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// Names that Ehcache knows and this library has no counterpart for, with what to do instead.
pub(super) type Unsupported = [(&'static [&'static str], &'static str)];

/// Which spellings stand for a name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    Exact,
    /// Ehcache 2 makes a Java method's name of it, with a capital first and no hyphens.
    Bean,
}

impl Spelling {
    fn reads(self, found: &str, name: &str) -> bool {
        fn method(name: &str) -> impl Iterator<Item = char> {
            let mut letters = name.chars();
            let first = letters.next().map(|first| first.to_ascii_uppercase());
            first.into_iter().chain(letters).filter(|c| *c != '-')
        }
        found == name || (self == Self::Bean && method(found).eq(method(name)))
    }
}

pub(super) struct Context<'a> {
    spelling: Spelling,
    source: &'a Source,
    properties: &'a Properties,
    warnings: RefCell<Vec<ConfigWarning>>,
}

impl<'a> Context<'a> {
    pub(super) fn new(source: &'a Source, properties: &'a Properties, spelling: Spelling) -> Self {
        Self {
            spelling,
            source,
            properties,
            warnings: RefCell::default(),
        }
    }

    pub(super) fn into_warnings(self) -> Vec<ConfigWarning> {
        self.warnings.into_inner()
    }
}

pub(super) struct Element<'a> {
    node: Node<'a, 'a>,
    context: &'a Context<'a>,
    asked_attributes: Vec<&'static str>,
    asked_children: Vec<&'static str>,
    text_was_read: bool,
}

impl<'a> Element<'a> {
    pub(super) fn new(node: Node<'a, 'a>, context: &'a Context<'a>) -> Self {
        Self {
            node,
            context,
            asked_attributes: Vec::new(),
            asked_children: Vec::new(),
            text_was_read: false,
        }
    }

    pub(super) fn name(&self) -> &'a str {
        self.node.tag_name().name()
    }

    pub(super) fn properties(&self) -> &'a Properties {
        self.context.properties
    }

    pub(super) fn place(&self) -> Place {
        self.place_at(self.node.range().start, format!("<{}>", self.name()))
    }

    /// Where an attribute stands, or else where the element does.
    pub(super) fn place_of(&self, attribute: &str) -> Place {
        let offset = self
            .attribute_node(attribute)
            .map_or(self.node.range(), |found| found.range());
        self.place_at(offset.start, attribute.to_owned())
    }

    fn place_at(&self, offset: usize, key: String) -> Place {
        Place {
            line: Some(self.context.source.line_at(offset)),
            key: Some(key),
        }
    }

    pub(super) fn warn(&self, place: Place, message: impl Into<String>) {
        self.context
            .warnings
            .borrow_mut()
            .push(place.warning(message));
    }

    pub(super) fn note_missing_tier(&self, settings: &CacheSettings) {
        self.context
            .warnings
            .borrow_mut()
            .extend(values::missing_tier(settings, self.place()));
    }

    /// The last of its spellings.
    fn attribute_node(&self, name: &str) -> Option<Attribute<'a, 'a>> {
        let is_named = |found: &Attribute<'_, '_>| self.reads(found.name(), name);
        self.node
            .attributes()
            .rfind(|found| is_named(found) && found.namespace().is_none())
    }

    fn reads(&self, found: &str, name: &str) -> bool {
        self.context.spelling.reads(found, name)
    }

    pub(super) fn has(&self, attribute: &str) -> bool {
        self.offset_of(attribute).is_some()
    }

    pub(super) fn offset_of(&self, attribute: &str) -> Option<usize> {
        Some(self.attribute_node(attribute)?.range().start)
    }

    pub(super) fn has_child(&self, name: &str) -> bool {
        let mut children = self.node.children();
        children.any(|node| self.reads(node.tag_name().name(), name))
    }

    /// Reads an attribute, after substitution, with `parse`.
    pub(super) fn attribute<T>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        self.attribute_as_written(name, |properties, text| {
            parse(&properties.substitute(text)?)
        })
    }

    pub(super) fn attribute_as_written<T>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&Properties, &str) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        self.asked_attributes.push(name);
        let value = self
            .attribute_node(name)
            .map(|found| parse(self.properties(), found.value()));
        value
            .transpose()
            .map_err(|message| self.place_of(name).error(message))
    }

    /// The error for an attribute that must be there and is not.
    pub(super) fn missing(&self, name: &str) -> ConfigError {
        match self
            .node
            .attributes()
            .find(|found| closest(found.name(), [name]).is_some())
        {
            Some(found) => self
                .place_of(found.name())
                .error(format!("unknown attribute; did you mean `{name}`?")),
            None => self
                .place()
                .error(format!("`{name}` is missing; add {name}=\"...\"")),
        }
    }

    /// Reads the text inside the element, after substitution, with `parse`.
    pub(super) fn text<T>(
        &mut self,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, ConfigError> {
        self.text_was_read = true;
        let value = self
            .properties()
            .substitute(&self.own_text())
            .and_then(|text| parse(&text));
        value.map_err(|message| self.place().error(message))
    }

    fn own_text(&self) -> String {
        self.node
            .children()
            .filter(Node::is_text)
            .filter_map(|node| node.text())
            .collect()
    }

    pub(super) fn children(&mut self, name: &'static str) -> Vec<Self> {
        self.asked_children.push(name);
        let named = self
            .node
            .children()
            .filter(|node| self.reads(node.tag_name().name(), name));
        named.map(|node| Self::new(node, self.context)).collect()
    }

    /// A child that may appear once.
    pub(super) fn child(&mut self, name: &'static str) -> Result<Option<Self>, ConfigError> {
        let mut children = self.children(name).into_iter();
        match (children.next(), children.next()) {
            (_, Some(second)) => Err(second
                .place()
                .error("it may appear only once here; remove one")),
            (first, None) => Ok(first),
        }
    }

    /// Reports all that was not asked for: a near miss of a known name as an error, and the rest
    /// as warnings.
    pub(super) fn finish(&self, unsupported: &Unsupported) -> Result<(), ConfigError> {
        for attribute in self.node.attributes() {
            let written = &self.context.source.text[attribute.range_qname()];
            let place = self.place_at(attribute.range().start, written.to_owned());
            match (attribute.namespace(), written.split_once(':')) {
                (Some(SCHEMA_INSTANCE), _) => {}
                (None, Some((prefix, _))) => {
                    self.warn(place, format!("ignored: there is no xmlns:{prefix}"));
                }
                _ => self.judge(place, written, Part::Attribute, unsupported)?,
            }
        }
        for node in self.node.children().filter(Node::is_element) {
            let child = Self::new(node, self.context);
            self.judge(child.place(), child.name(), Part::Element, unsupported)?;
        }
        if !self.text_was_read && !self.own_text().trim().is_empty() {
            self.warn(
                self.place(),
                "stray text inside the element is ignored; look for a misplaced `>`",
            );
        }
        Ok(())
    }

    fn judge(
        &self,
        place: Place,
        name: &str,
        part: Part,
        unsupported: &Unsupported,
    ) -> Result<(), ConfigError> {
        let (kind, asked) = match part {
            Part::Attribute => ("attribute", &self.asked_attributes),
            Part::Element => ("element", &self.asked_children),
        };
        if asked.contains(&name) {
            return Ok(());
        }
        let local = name.rsplit(':').next().unwrap_or(name);
        let is_among = |names: &[&str]| names.iter().any(|known| self.reads(local, known));
        let known = unsupported.iter().flat_map(|(names, _)| names.iter());
        // Ehcache 2 passes over whatever attribute of its root it does not know.
        let is_lax = self.context.spelling == Spelling::Bean
            && matches!(part, Part::Attribute)
            && self.node.parent_element().is_none();
        let message = if let Some(known) = asked.iter().find(|known| self.reads(name, known)) {
            format!("read as `{known}`; spell it so")
        } else if let Some((_, advice)) = unsupported.iter().find(|(names, _)| is_among(names)) {
            format!("ignored: {advice}")
        } else if let Some(meant) = closest(local, known.chain(asked).copied()) {
            let message = format!("unknown {kind}; did you mean `{meant}`?");
            if !is_lax {
                return Err(place.error(message));
            }
            format!("ignored: {message}")
        } else {
            format!("ignored: <{}> has no such {kind} here", self.name())
        };
        self.warn(place, message);
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Part {
    Attribute,
    Element,
}
