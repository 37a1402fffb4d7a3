//! TOML's syntax, reduced to a tree with line numbers.

use toml::de::{DeTable, DeValue};

use super::tree::{Entry, Value};
use crate::config::encoding::{Source, on_line};
use crate::config::error::{ConfigError, Place};
use crate::config::properties::Properties;
use crate::config::{MAXIMUM_DEPTH, ManagerConfig};

pub(in crate::config) fn read(
    source: &Source,
    properties: &Properties,
) -> Result<ManagerConfig, ConfigError> {
    let document = DeTable::parse(&source.text).map_err(|error| syntax_error(source, &error))?;
    super::manager(table(source, document.get_ref(), 1)?, properties)
}

fn table(source: &Source, from: &DeTable<'_>, depth: usize) -> Result<Value, ConfigError> {
    let mut entries = Vec::new();
    for (key, value) in from {
        let line = source.line_at(key.span().start);
        let value = match value.get_ref() {
            DeValue::Table(_) if depth == MAXIMUM_DEPTH => {
                return Err(on_line(line).error(super::too_deep()));
            }
            DeValue::Table(inner) => table(source, inner, depth + 1)?,
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => Value::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Value::Text(number.to_string()),
            DeValue::Boolean(flag) => Value::Text(flag.to_string()),
            DeValue::Datetime(_) => Value::Other("a date or time"),
            DeValue::Array(items) => {
                let text = |item: &DeValue<'_>| match item {
                    DeValue::String(text) => Value::Text(text.to_string()),
                    _ => Value::Other("something other than text"),
                };
                Value::List(items.iter().map(|item| text(item.get_ref())).collect())
            }
        };
        entries.push(Entry {
            key: key.get_ref().to_string(),
            line: Some(line),
            value,
        });
    }
    entries.sort_by_key(|entry| entry.line);
    Ok(Value::Table(entries))
}

/// The parser's own rendering quotes the line, which may hold a password. This names only its key.
fn syntax_error(source: &Source, error: &toml::de::Error) -> ConfigError {
    let line = error.span().map(|span| source.line_at(span.start));
    let text = line
        .and_then(|line| source.text.lines().nth(line - 1))
        .unwrap_or_default();
    let key = text
        .split_once('=')
        .map(|(key, _)| key.trim())
        .filter(|key| {
            key.len() <= 80
                && key
                    .chars()
                    .all(|c| c.is_alphanumeric() || "_-.".contains(c))
        });
    let message = match error.message() {
        message if message.contains("recurs") => super::too_deep(),
        message if message.contains("duplicate") => format!("{message}; remove or rename one"),
        _ if text.contains(|c: char| c.is_whitespace() && !c.is_ascii()) => {
            "not valid TOML: the line holds a no-break or wide space; type a plain one".to_owned()
        }
        message => format!(
            "not valid TOML: {message}; write `key = value`, with durations, sizes and other text \
             in straight quotes, as in \"10m\""
        ),
    };
    Place {
        line,
        key: key.map(str::to_owned),
    }
    .error(message)
}
