//! `${name}` in values. A substituted value is never scanned again.

use std::collections::BTreeMap;
use std::env;

use super::values::shown;

/// A path or a URL is far shorter. The bound keeps repeated references from filling memory.
const MAXIMUM_VALUE_BYTES: usize = 8 << 10;

/// The names that the caller defined. Java's folder properties and the environment stand behind them.
#[derive(Clone, Default)]
pub(super) struct Properties(pub(super) BTreeMap<String, String>);

impl Properties {
    pub(super) fn get(&self, name: &str) -> Option<String> {
        if let Some(value) = self.0.get(name) {
            return Some(value.clone());
        }
        let folder = match name {
            "java.io.tmpdir" => Some(env::temp_dir()),
            "user.home" => env::home_dir(),
            "user.dir" => env::current_dir().ok(),
            _ => return env::var(name).ok(),
        };
        folder?.into_os_string().into_string().ok()
    }

    /// Replaces each `${name}`, and trims the result. `$${` stands for a literal `${`.
    pub(super) fn substitute(&self, mut text: &str) -> Result<String, String> {
        let mut result = String::new();
        while let Some((before, after)) = text.split_once("${") {
            result.push_str(before);
            if before.ends_with('$') {
                result.push('{');
                text = after;
                continue;
            }
            let (name, after) = after
                .split_once('}')
                .ok_or("a `${` is never closed; add the `}`, or write `$${` for a literal `${`")?;
            result.push_str(&self.require(name.trim())?);
            text = after;
            if result.len() > MAXIMUM_VALUE_BYTES {
                break;
            }
        }
        result.push_str(text);
        if result.len() > MAXIMUM_VALUE_BYTES {
            return Err("the value is longer than the limit of 8 KiB; shorten it".to_owned());
        }
        Ok(result.trim().to_owned())
    }

    pub(super) fn require(&self, name: &str) -> Result<String, String> {
        self.get(name).ok_or_else(|| {
            format!(
                "the property {} is not defined; set an environment variable of that name, or \
                 give it to `ConfigReader::property`",
                shown(name)
            )
        })
    }
}
