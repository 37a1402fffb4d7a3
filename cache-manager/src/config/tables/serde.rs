//! Any self-describing serde format, reduced to a tree.

use std::fmt;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, Visitor};

use super::tree::{Entry, Value};
use crate::config::properties::Properties;
use crate::config::{CacheSettings, MAXIMUM_DEPTH, ManagerConfig};

/// Takes the keys and values of a TOML file, from any self-describing format.
impl<'de> Deserialize<'de> for ManagerConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let tree = Tree { depth: 0 }.deserialize(deserializer)?;
        super::manager(tree, &Properties::default()).map_err(D::Error::custom)
    }
}

/// Takes the keys and values of one cache's table.
impl<'de> Deserialize<'de> for CacheSettings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Tree { depth: 0 }.deserialize(deserializer)?;
        let (root, properties) = (super::root(value), Properties::default());
        super::cache::read(&super::Field::root(&root, &properties), &Self::default())
            .and_then(|settings| super::cache::complete(settings, Default::default()))
            .map_err(D::Error::custom)
    }
}

struct Tree {
    depth: usize,
}

impl<'de> DeserializeSeed<'de> for Tree {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Tree {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of cache settings, or a single value")
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Value, E> {
        Ok(Value::Text(flag.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.to_owned()))
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Text("none".to_owned()))
    }

    fn visit_none<E: Error>(self) -> Result<Value, E> {
        self.visit_unit()
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.deserialize(deserializer)
    }

    fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let depth = self.deeper()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(Tree { depth })? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let depth = self.deeper()?;
        let mut entries = Vec::new();
        while let Some(key) = map.next_key()? {
            entries.push(Entry {
                key,
                line: None,
                value: map.next_value_seed(Tree { depth })?,
            });
        }
        Ok(Value::Table(entries))
    }
}

impl Tree {
    fn deeper<E: Error>(&self) -> Result<usize, E> {
        if self.depth == MAXIMUM_DEPTH {
            return Err(E::custom(super::too_deep()));
        }
        Ok(self.depth + 1)
    }
}
