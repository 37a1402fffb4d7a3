//! Configuration files, from their bytes to the effective settings.

mod ehcache2;
mod ehcache3;
mod encodings;
mod generated;
mod limits;
mod redis;
mod running;
mod secrets;
mod through_serde;
mod toml;

use std::time::Duration;

use cache_manager::{ConfigError, ManagerConfig};

const TOML: &str = include_str!("fixtures/caches.toml");
const EHCACHE_2: &str = include_str!("fixtures/ehcache2.xml");
const EHCACHE_3: &str = include_str!("fixtures/ehcache3.xml");

#[track_caller]
fn read(text: &str) -> ManagerConfig {
    text.parse()
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Asserts that `text` is refused with a message that holds each of `parts`.
#[track_caller]
fn refused(text: &str, parts: &[&str]) -> ConfigError {
    let error = text.parse::<ManagerConfig>().expect_err(text);
    for part in parts {
        assert!(
            error.to_string().contains(part),
            "{part:?} is not in: {error}"
        );
    }
    error
}

/// The line and key of each warning, but for those that depend on the features compiled in.
fn warned(config: &ManagerConfig) -> Vec<(usize, &str)> {
    let warnings = config.warnings().iter();
    warnings
        .filter(|warning| !warning.message().contains("not compiled in"))
        .map(|warning| (warning.line().unwrap(), warning.key().unwrap()))
        .collect()
}

fn seconds(seconds: u64) -> Option<Duration> {
    Some(Duration::from_secs(seconds))
}
