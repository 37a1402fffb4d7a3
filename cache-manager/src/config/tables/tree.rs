//! Nested tables of text, which is what TOML and serde are both reduced to.
//!
//! Numbers and booleans become text too, so `100` and `"100"` (all that an environment variable
//! can give) mean the same.

use crate::config::error::{ConfigError, Place};
use crate::config::properties::Properties;
use crate::config::values::{mend, shown};

pub(super) enum Value {
    Text(String),
    Table(Vec<Entry>),
    List(Vec<Value>),
    /// Something that no setting takes, by name: "a date or time".
    #[cfg_attr(not(feature = "toml"), expect(dead_code))]
    Other(&'static str),
}

pub(super) struct Entry {
    pub(super) key: String,
    pub(super) line: Option<usize>,
    pub(super) value: Value,
}

/// An entry, with the way to it.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    entry: &'a Entry,
    parent: Option<&'a Field<'a>>,
    properties: &'a Properties,
}

impl<'a> Field<'a> {
    pub(super) fn root(entry: &'a Entry, properties: &'a Properties) -> Self {
        Self {
            entry,
            parent: None,
            properties,
        }
    }

    pub(super) fn key(&self) -> &'a str {
        self.entry.key.trim()
    }

    pub(super) fn place(&self) -> Place {
        let key = self.parent.map(|parent| {
            let bare = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
            let key = match self.key() {
                key if (1..=80).contains(&key.len()) && key.chars().all(bare) => key.to_owned(),
                key => shown(key),
            };
            match parent.place().key {
                Some(path) => format!("{path}.{key}"),
                None => key,
            }
        });
        Place {
            line: self.entry.line,
            key,
        }
    }

    pub(super) fn is_table(&self) -> bool {
        matches!(self.entry.value, Value::Table(_))
    }

    /// Reads the value, after substitution, with `parse`.
    pub(super) fn read<T>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, ConfigError> {
        self.read_value(&self.entry.value, parse)
    }

    /// Reads each item of a list, or else the one value.
    pub(super) fn read_each<T>(
        &self,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, ConfigError> {
        let items = match &self.entry.value {
            Value::List(items) => items,
            value => std::slice::from_ref(value),
        };
        let read = |item| self.read_value(item, &parse);
        items.iter().map(read).collect()
    }

    fn read_value<T>(
        &self,
        value: &Value,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, ConfigError> {
        match value {
            Value::Text(text) => self
                .properties
                .substitute(text)
                .and_then(|text| parse(&text)),
            Value::Table(_) => Err("found a table; write a single value".to_owned()),
            Value::List(_) => Err("found a list; write a single value".to_owned()),
            Value::Other(kind) => Err(format!("found {kind}; write a single value")),
        }
        .map_err(|message| self.place().error(message))
    }

    /// The table's entries, whatever their keys.
    pub(super) fn entries(&'a self) -> Result<impl Iterator<Item = Field<'a>>, ConfigError> {
        let found = match &self.entry.value {
            Value::Table(entries) => {
                return Ok(entries.iter().map(|entry| Field {
                    entry,
                    parent: Some(self),
                    ..*self
                }));
            }
            Value::Text(text) => shown(text),
            Value::List(_) => "a list".to_owned(),
            Value::Other(kind) => (*kind).to_owned(),
        };
        let example = "write a table, as in [defaults] or [caches.NAME]";
        Err(self.place().error(format!("found {found}; {example}")))
    }

    /// The table's entry for each of `keys`. Any other key, or one given twice, is an error.
    pub(super) fn fields<const N: usize>(
        &'a self,
        keys: [&str; N],
    ) -> Result<[Option<Field<'a>>; N], ConfigError> {
        let mut fields = [None; N];
        for field in self.entries()? {
            let Some(index) = keys.iter().position(|&key| key == field.key()) else {
                return Err(field
                    .place()
                    .error(format!("unknown key; {}", field.mend(&keys))));
            };
            if fields[index].replace(field).is_some() {
                return Err(field.place().error("the key is given twice; remove one"));
            }
        }
        Ok(fields)
    }

    fn mend(&self, keys: &[&str]) -> String {
        // What other caches call the same thing is no slip of the pen, so spelling cannot find it.
        let synonym = match self.key().replace(['_', '-'], "").to_lowercase().as_str() {
            "ttl" | "timetolive" => "expire_after_write",
            "tti" | "timetoidle" => "expire_after_access",
            "size" | "capacity" | "maxcapacity" | "maxentries" => "maximum_size",
            "statistics" | "stats" => "record_stats",
            "urls" | "nodes" => "cluster",
            "master" | "mastername" | "servicename" => "service",
            "path" | "dir" | "directory" => "folder",
            _ => self.key(),
        };
        let mend = mend(
            if keys.contains(&synonym) {
                synonym
            } else {
                self.key()
            },
            keys,
        );
        let cache = self.parent.and_then(|cache| cache.parent);
        if self.is_table() && cache.is_some_and(|caches| caches.key() == "caches") {
            return format!(
                "{mend} (a cache's name needs quotes if it has a dot: [caches.\"a.b\"])"
            );
        }
        mend
    }
}
