//! Counts and durations as people write them. Spec strings and configuration files share this
//! grammar, so a value means the same wherever it stands.

use std::time::Duration;

const SECOND: i128 = 1_000_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const DAY: i128 = 24 * HOUR;

/// Reads a whole number that is not negative, with optional `_` between digits.
pub fn parse_count(text: &str) -> Option<u64> {
    let (sign, digits) = split_sign(text.trim());
    let count = u64::try_from(whole(digits)?).ok()?;
    (sign > 0 || count == 0).then_some(count)
}

/// Reads `10m`, `1h 30m`, `1.5 seconds` or ISO 8601's `PT10M`, in any letter case.
///
/// `M` is therefore minutes, as in Caffeine. A span too long for a `Duration` is `Duration::MAX`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let (sign, text) = split_sign(&text);
    let nanos = match text.strip_prefix('p') {
        Some(period) => iso_8601(period)?,
        None => with_units(text)?,
    };
    let nanos = u128::try_from(nanos.saturating_mul(sign)).ok()?;
    Some(duration_of_nanos(nanos))
}

/// That many nanoseconds, or the longest duration.
#[must_use]
pub fn duration_of_nanos(nanos: u128) -> Duration {
    const BILLION: u128 = 1_000_000_000;
    u64::try_from(nanos / BILLION).map_or(Duration::MAX, |seconds| {
        Duration::new(seconds, (nanos % BILLION) as u32)
    })
}

fn with_units(mut text: &str) -> Option<i128> {
    let mut total: i128 = 0;
    loop {
        let (number, rest) = text.split_at(text.find(char::is_alphabetic)?);
        let end = rest.find(|c: char| !c.is_alphabetic());
        let (unit, rest) = rest.split_at(end.unwrap_or(rest.len()));
        let unit = match unit {
            "ns" | "nanos" | "nanosecond" | "nanoseconds" => 1,
            "us" | "µs" | "micros" | "microsecond" | "microseconds" => 1_000,
            "ms" | "millis" | "millisecond" | "milliseconds" => 1_000_000,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
            "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
            "d" | "day" | "days" => DAY,
            "w" | "week" | "weeks" => 7 * DAY,
            _ => return None,
        };
        total = total.saturating_add(scale(number.trim(), unit)?);
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}

/// What follows the `P`. As in `java.time.Duration`, each part may have a sign of its own.
fn iso_8601(period: &str) -> Option<i128> {
    let (date, time) = match period.split_once('t') {
        Some((_, "")) => return None,
        Some(parts) => parts,
        None if period.is_empty() => return None,
        None => (period, ""),
    };
    let date = iso_parts(date, &[('d', DAY)])?;
    let time = iso_parts(time, &[('h', HOUR), ('m', MINUTE), ('s', SECOND)])?;
    Some(date.saturating_add(time))
}

fn iso_parts(mut text: &str, units: &[(char, i128)]) -> Option<i128> {
    let mut total: i128 = 0;
    for &(letter, unit) in units {
        if let Some((number, rest)) = text.split_once(letter) {
            let (sign, number) = split_sign(number);
            total = total.saturating_add(sign * scale(number, unit)?);
            text = rest;
        }
    }
    text.is_empty().then_some(total)
}

/// Multiplies a decimal `number` by `unit` exactly, and rounds down.
pub fn scale(number: &str, unit: i128) -> Option<i128> {
    let (integer, fraction) = number.split_once('.').unwrap_or((number, ""));
    let fraction = fraction.chars().rev().try_fold(0, |sum, c| {
        Some((sum + i128::from(c.to_digit(10)?) * unit) / 10)
    })?;
    Some(
        whole(integer)?
            .saturating_mul(unit)
            .saturating_add(fraction),
    )
}

fn whole(digits: &str) -> Option<i128> {
    if digits.is_empty() || digits.starts_with('_') || digits.ends_with('_') {
        return None;
    }
    digits
        .chars()
        .filter(|&c| c != '_')
        .try_fold(0, |sum: i128, c| {
            Some(
                sum.saturating_mul(10)
                    .saturating_add(c.to_digit(10)?.into()),
            )
        })
}

fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}
