//! Reading one key of a table into its setting.

use std::time::Duration;

use cache_core::seam::spec::{parse_count, parse_duration};

use super::tree::Field;
use crate::config::error::ConfigError;
use crate::config::values::shown;

pub(super) fn set<T>(
    setting: &mut T,
    field: Option<Field<'_>>,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<(), ConfigError> {
    if let Some(field) = field {
        *setting = field.read(parse)?;
    }
    Ok(())
}

pub(super) fn some<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| parse(text).map(Some)
}

/// Lets a cache undo a default.
pub(super) fn or_none<T>(
    parse: fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| {
        if is_none(text) {
            Ok(None)
        } else {
            parse(text).map(Some)
        }
    }
}

pub(super) fn is_none(text: &str) -> bool {
    ["none", "never", "unlimited"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(text))
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).ok_or_else(|| match parse_count(text) {
        Some(n) => format!("found {n}, which has no unit; write \"{n}s\", \"{n}m\" or \"{n}ms\""),
        None => format!(
            "found {}; write a duration such as \"500ms\", \"30s\", \"10m\", \"1h 30m\" or \"7d\"",
            shown(text)
        ),
    })
}

pub(super) fn interval(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err(format!(
            "found {}; write a duration above zero",
            shown(text)
        )),
        duration => Ok(duration),
    }
}
