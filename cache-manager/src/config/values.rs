//! Reads single values, whatever the format. An `Err` is the message: what was found, and the mend.

use cache_core::seam::spec::{closest, parse_count, scale};

use super::CacheSettings;
use super::error::{ConfigWarning, Place};

/// Quotes text for a message. A misplaced URL may hold a password, so it is never repeated.
pub(super) fn shown(text: &str) -> String {
    const LONGEST: usize = 80;
    if text.contains("://") || text.contains('@') {
        return "a URL (not shown)".to_owned();
    }
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

pub(super) fn count(text: &str) -> Result<u64, String> {
    parse_count(text).ok_or_else(|| {
        format!(
            "found {}; write a whole number that is not negative, such as 10000",
            shown(text)
        )
    })
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    one_of(text, &[("true", true), ("false", false)])
}

/// The choice that `text` names, in any letter case.
pub(super) fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let choice = choices
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(text));
    choice.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("found {}; {}", shown(text), mend(text, &names))
    })
}

/// What to write in place of `found`: the nearest known name, or else any of them.
pub(super) fn mend(found: &str, known: &[&str]) -> String {
    match closest(found, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("write one of {}", known.join(", ")),
    }
}

/// A number with one of `units` after it. `None` if it is not that, or does not fit.
pub(super) fn size(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let &(_, unit) = units
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    if unit == 1 {
        return parse_count(number);
    }
    scale(number.trim(), unit.into())?.try_into().ok()
}

pub(super) fn manager_name(text: &str) -> Result<String, String> {
    cache_name(text).map_err(|_| "the name is empty; name the manager, or remove `name`".to_owned())
}

pub(super) fn cache_name(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("the name is empty; give the cache a name".to_owned()),
        name => Ok(name.to_owned()),
    }
}

/// Says so when `settings` ask for a tier that this build does not have.
pub(super) fn missing_tier(settings: &CacheSettings, place: Place) -> Option<ConfigWarning> {
    let feature = match (&settings.disk, &settings.redis) {
        (Some(_), _) if !cfg!(feature = "disk") => "disk",
        (_, Some(_)) if !cfg!(feature = "redis") => "redis",
        _ => return None,
    };
    let outcome = if settings.can_do_without_tier() {
        "will use memory alone"
    } else {
        "cannot be created"
    };
    Some(place.warning(format!(
        "the {feature} tier is not compiled in, so this cache {outcome}; turn on cache-manager's \
         `{feature}` feature"
    )))
}
