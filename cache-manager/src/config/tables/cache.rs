//! One cache's table. It starts from the defaults, and each key overrides one setting.

use std::time::Duration;

use cache_core::EvictionPolicy;

use super::setting::{duration, interval, is_none, or_none, set, some};
use super::tree::Field;
use crate::config::error::{ConfigError, Place};
use crate::config::settings::GOALS;
use crate::config::values::{boolean, count, one_of, shown, size};
use crate::config::{CacheSettings, DiskMode, DiskSettings};
use crate::expiry::ExpiryPolicy;

pub(super) fn read(
    table: &Field<'_>,
    defaults: &CacheSettings,
) -> Result<CacheSettings, ConfigError> {
    let [
        spec,
        maximum_size,
        maximum_weight,
        eviction_policy,
        eviction_goal,
        expire_after_write,
        expire_after_access,
        expiry,
        refresh_after_write,
        refresh_jitter,
        refresh_backoff,
        refresh_wait,
        stale_if_error,
        wait_timeout,
        expire_not_found_after,
        initial_capacity,
        concurrency_level,
        record_stats,
        drop_on_removal,
        schema_version,
        disk,
        redis,
    ] = table.fields([
        "spec",
        "maximum_size",
        "maximum_weight",
        "eviction_policy",
        "eviction_goal",
        "expire_after_write",
        "expire_after_access",
        "expiry",
        "refresh_after_write",
        "refresh_jitter",
        "refresh_backoff",
        "refresh_wait",
        "stale_if_error",
        "wait_timeout",
        "expire_not_found_after",
        "initial_capacity",
        "concurrency_level",
        "record_stats",
        "drop_on_removal",
        "schema_version",
        "disk",
        "redis",
    ])?;
    let mut cache = defaults.clone();
    if let Some(spec) = spec {
        spec.read(|spec| cache.apply_spec(spec))?;
    }
    set(&mut cache.maximum_size, maximum_size, or_none(count))?;
    set(&mut cache.maximum_weight, maximum_weight, or_none(bytes))?;
    set(&mut cache.eviction_policy, eviction_policy, policy)?;
    set(
        &mut cache.eviction_goal,
        eviction_goal,
        or_none(|goal| one_of(goal, &GOALS)),
    )?;
    set(
        &mut cache.expire_after_write,
        expire_after_write,
        or_none(duration),
    )?;
    set(
        &mut cache.expire_after_access,
        expire_after_access,
        or_none(duration),
    )?;
    set(&mut cache.expiry, expiry, expiry_policy)?;
    set(
        &mut cache.refresh_after_write,
        refresh_after_write,
        or_none(interval),
    )?;
    set(&mut cache.refresh_jitter, refresh_jitter, or_none(duration))?;
    set(
        &mut cache.refresh_backoff,
        refresh_backoff,
        or_none(backoff),
    )?;
    set(&mut cache.refresh_wait, refresh_wait, or_none(duration))?;
    set(&mut cache.stale_if_error, stale_if_error, or_none(duration))?;
    set(&mut cache.wait_timeout, wait_timeout, or_none(duration))?;
    set(
        &mut cache.expire_not_found_after,
        expire_not_found_after,
        or_none(duration),
    )?;
    set(
        &mut cache.initial_capacity,
        initial_capacity,
        or_none(length),
    )?;
    set(
        &mut cache.concurrency_level,
        concurrency_level,
        or_none(positive),
    )?;
    set(&mut cache.record_stats, record_stats, boolean)?;
    set(&mut cache.drop_on_removal, drop_on_removal, boolean)?;
    set(&mut cache.schema_version, schema_version, version)?;
    if let Some(disk) = disk {
        cache.disk = tier(&disk, || read_disk(&disk, cache.disk.take()))?;
    }
    if let Some(redis) = redis {
        cache.redis = tier(&redis, || super::redis::read(&redis, cache.redis.take()))?;
    }
    Ok(cache)
}

/// Checks what the defaults may leave open, but a cache may not.
pub(super) fn complete(cache: CacheSettings, place: Place) -> Result<CacheSettings, ConfigError> {
    let message = match (&cache.disk, &cache.redis) {
        (Some(_), Some(_)) => "a cache has one tier; set `disk = false` or `redis = false`",
        (Some(disk), _) if disk.folder.as_os_str().is_empty() => {
            "the disk tier has no folder; add `disk.folder`, here or in the defaults"
        }
        (_, Some(redis)) => match super::redis::lacks(redis) {
            Some(message) => message,
            None => return Ok(cache),
        },
        _ => return Ok(cache),
    };
    Err(place.error(message))
}

/// A tier is a table, or `false` to undo the defaults.
fn tier<T>(
    field: &Field<'_>,
    read: impl FnOnce() -> Result<T, ConfigError>,
) -> Result<Option<T>, ConfigError> {
    if field.is_table() {
        return read().map(Some);
    }
    field.read(|text| match boolean(text) {
        Ok(false) => Ok(None),
        _ if is_none(text) => Ok(None),
        _ => Err(format!(
            "found {}; write a table of the tier's settings, or `false` for no tier",
            shown(text)
        )),
    })
}

fn read_disk(
    table: &Field<'_>,
    defaults: Option<DiskSettings>,
) -> Result<DiskSettings, ConfigError> {
    let [
        folder,
        mode,
        maximum_entries,
        maximum_bytes,
        write_buffer_bytes,
        page_cache_bytes,
        sweep_interval,
        lock_timeout,
    ] = table.fields([
        "folder",
        "mode",
        "maximum_entries",
        "maximum_bytes",
        "write_buffer_bytes",
        "page_cache_bytes",
        "sweep_interval",
        "lock_timeout",
    ])?;
    let modes = [
        ("overflow", DiskMode::Overflow),
        ("persistent", DiskMode::Persistent),
    ];
    let mut disk = defaults.unwrap_or_else(|| DiskSettings::new("", DiskMode::default()));
    set(&mut disk.folder, folder, |folder| Ok(folder.into()))?;
    set(&mut disk.mode, mode, |mode| one_of(mode, &modes))?;
    set(&mut disk.maximum_entries, maximum_entries, or_none(count))?;
    set(&mut disk.maximum_bytes, maximum_bytes, or_none(bytes))?;
    set(
        &mut disk.write_buffer_bytes,
        write_buffer_bytes,
        some(bytes),
    )?;
    set(&mut disk.page_cache_bytes, page_cache_bytes, some(bytes))?;
    set(&mut disk.sweep_interval, sweep_interval, some(interval))?;
    set(&mut disk.lock_timeout, lock_timeout, or_none(duration))?;
    Ok(disk)
}

fn length(text: &str) -> Result<usize, String> {
    count(text).map(|count| usize::try_from(count).unwrap_or(usize::MAX))
}

fn version(text: &str) -> Result<u32, String> {
    let too_large = |_| format!("found {}; write at most {}", shown(text), u32::MAX);
    count(text)?.try_into().map_err(too_large)
}

fn positive(text: &str) -> Result<usize, String> {
    match length(text)? {
        0 => Err("found 0; write 1 or more".to_owned()),
        length => Ok(length),
    }
}

fn bytes(text: &str) -> Result<u64, String> {
    const UNITS: [(&str, u64); 10] = [
        ("", 1),
        ("B", 1),
        ("kB", 1_000),
        ("MB", 1_000_000),
        ("GB", 1_000_000_000),
        ("TB", 1_000_000_000_000),
        ("KiB", 1 << 10),
        ("MiB", 1 << 20),
        ("GiB", 1 << 30),
        ("TiB", 1 << 40),
    ];
    size(text, &UNITS).ok_or_else(|| {
        format!(
            "found {}; write a whole number, or a size such as \"64 MiB\" (B, kB, MB, GB, TB, KiB, \
             MiB, GiB or TiB)",
            shown(text)
        )
    })
}

/// `1s to 5m`, or one duration for a pause that does not grow.
fn backoff(text: &str) -> Result<(Duration, Duration), String> {
    let lower = text.to_ascii_lowercase();
    let (first, longest) = lower.split_once(" to ").unwrap_or((text, text));
    let pauses = (interval(first.trim())?, interval(longest.trim())?);
    if pauses.0 > pauses.1 {
        let found = shown(text);
        return Err(format!(
            "found {found}; put the shorter pause first, as in \"1s to 5m\""
        ));
    }
    Ok(pauses)
}

fn policy(text: &str) -> Result<EvictionPolicy, String> {
    use EvictionPolicy::{Adaptive, Fifo, Lfu, Lru};
    one_of(
        text,
        &[
            ("adaptive", Adaptive),
            ("lru", Lru),
            ("lfu", Lfu),
            ("fifo", Fifo),
        ],
    )
}

fn expiry_policy(text: &str) -> Result<ExpiryPolicy, String> {
    type Policy = fn(Duration) -> ExpiryPolicy;
    const POLICIES: [(&str, Option<Policy>); 5] = [
        ("created", Some(ExpiryPolicy::Created)),
        ("modified", Some(ExpiryPolicy::Modified)),
        ("accessed", Some(ExpiryPolicy::Accessed)),
        ("touched", Some(ExpiryPolicy::Touched)),
        ("eternal", None),
    ];
    if is_none(text) {
        return Ok(ExpiryPolicy::Eternal);
    }
    let (name, limit) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    match (one_of(name, &POLICIES)?, limit) {
        (None, "") => Ok(ExpiryPolicy::Eternal),
        (None, _) => Err("an eternal entry has no time limit; write \"eternal\" alone".to_owned()),
        (Some(_), "") => Err(format!("the policy needs a duration; write \"{name} 10m\"")),
        (Some(policy), limit) => duration(limit).map(policy),
    }
}
