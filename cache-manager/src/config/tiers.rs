//! Settings for the tiers below memory. They exist whether or not a tier is compiled in, so that
//! a file that asks for one gets an answer.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::units::{Quoted, Size, line, span};

/// A tier on disk. `None` leaves the tier's default.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskSettings {
    /// The folder that holds each cache's file.
    pub folder: PathBuf,
    /// What is written to disk, and whether it outlives the process.
    pub mode: DiskMode,
    /// The most entries on disk.
    pub maximum_entries: Option<u64>,
    /// The most bytes of keys and values on disk.
    pub maximum_bytes: Option<u64>,
    /// The most bytes that wait in memory to be written.
    pub write_buffer_bytes: Option<u64>,
    /// The most bytes of the file that are kept in memory.
    pub page_cache_bytes: Option<u64>,
    /// How often expired entries are removed from disk.
    pub sweep_interval: Option<Duration>,
    /// How long opening waits for another process to give up the file.
    pub lock_timeout: Option<Duration>,
}

/// What a disk tier is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DiskMode {
    /// Holds what memory evicts, and starts empty.
    #[default]
    Overflow,
    /// Holds every entry, across restarts.
    Persistent,
}

impl DiskSettings {
    /// A disk tier in `folder`, with the default bounds.
    #[must_use]
    pub fn new(folder: impl Into<PathBuf>, mode: DiskMode) -> Self {
        Self {
            folder: folder.into(),
            mode,
            maximum_entries: None,
            maximum_bytes: None,
            write_buffer_bytes: None,
            page_cache_bytes: None,
            sweep_interval: None,
            lock_timeout: None,
        }
    }

    pub(super) fn write_lines(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = match self.mode {
            DiskMode::Overflow => "overflow",
            DiskMode::Persistent => "persistent",
        };
        line(f, "disk.folder", Some(Quoted(self.folder.display())))?;
        line(f, "disk.mode", Some(Quoted(mode)))?;
        line(f, "disk.maximum_entries", self.maximum_entries)?;
        line(f, "disk.maximum_bytes", self.maximum_bytes.map(Size))?;
        line(
            f,
            "disk.write_buffer_bytes",
            self.write_buffer_bytes.map(Size),
        )?;
        line(f, "disk.page_cache_bytes", self.page_cache_bytes.map(Size))?;
        line(f, "disk.sweep_interval", span(self.sweep_interval))?;
        line(f, "disk.lock_timeout", span(self.lock_timeout))
    }
}

/// A tier in Redis. `None` leaves the tier's default.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RedisSettings {
    /// The server, or the first of a cluster's nodes or of the sentinels.
    pub url: RedisUrl,
    pub(crate) other_urls: Vec<RedisUrl>,
    pub(crate) topology: Topology,
    /// What the keys of all caches start with. Each cache adds its own name.
    pub prefix: Option<String>,
    /// Whether a copy is kept in memory.
    pub mode: RedisMode,
    /// How the copy in memory learns of other processes' writes.
    pub invalidation: RedisInvalidation,
    /// The longest wait for a connection or a reply.
    pub timeout: Option<Duration>,
    /// The lifetime in Redis of entries to which the cache gives none.
    pub default_time_to_live: Option<Duration>,
    /// How long after a loading node dies another takes over.
    pub lease_time: Option<Duration>,
    /// How long a node waits for another's load before it loads for itself.
    pub lease_wait: Option<Duration>,
    /// The longest pause between attempts to reconnect.
    pub maximum_backoff: Option<Duration>,
}

/// What the URLs lead to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Topology {
    Single,
    Cluster,
    Sentinel(Service),
}

/// The primary that sentinels watch, and how to get into it if not as into them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) user: Option<String>,
    /// As secret as a URL.
    pub(crate) password: Option<RedisUrl>,
}

/// Whether a cache in Redis also keeps entries in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RedisMode {
    /// Memory in front of Redis.
    #[default]
    Near,
    /// Every look-up asks Redis.
    Remote,
}

/// How a near cache learns that its copy is out of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RedisInvalidation {
    /// The server says so.
    #[default]
    Push,
    /// The cache asks, at this interval.
    Poll(Duration),
}

impl RedisSettings {
    /// A near cache on the server at `url`, with invalidation by push.
    #[must_use]
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: RedisUrl(url.into()),
            other_urls: Vec::new(),
            topology: Topology::Single,
            prefix: None,
            mode: RedisMode::default(),
            invalidation: RedisInvalidation::default(),
            timeout: None,
            default_time_to_live: None,
            lease_time: None,
            lease_wait: None,
            maximum_backoff: None,
        }
    }

    /// The same in a Redis Cluster, of whose nodes `urls` are some.
    #[must_use]
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut settings = Self::new("");
        settings.set_servers(Topology::Cluster, urls);
        settings
    }

    /// The same on the primary of `service`, as the sentinels at `urls` name it.
    #[must_use]
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        service: impl Into<String>,
    ) -> Self {
        let service = Service {
            name: service.into(),
            ..Service::default()
        };
        let mut settings = Self::new("");
        settings.set_servers(Topology::Sentinel(service), urls);
        settings
    }

    pub(super) fn set_servers(
        &mut self,
        topology: Topology,
        urls: impl IntoIterator<Item = impl AsRef<str>>,
    ) {
        let mut urls = urls.into_iter().map(|url| RedisUrl::from(url.as_ref()));
        self.url = urls.next().unwrap_or_else(|| "".into());
        self.other_urls = urls.collect();
        self.topology = topology;
    }

    pub(super) fn write_lines(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = match self.mode {
            RedisMode::Near => "near",
            RedisMode::Remote => "remote",
        };
        let (invalidation, interval) = match self.invalidation {
            RedisInvalidation::Push => ("push", None),
            RedisInvalidation::Poll(interval) => ("poll", Some(interval)),
        };
        let url = Some(Quoted(&self.url));
        match &self.topology {
            Topology::Single => line(f, "redis.url", url)?,
            Topology::Cluster => line(f, "redis.cluster", url)?,
            Topology::Sentinel(service) => {
                line(f, "redis.sentinel", url)?;
                line(f, "redis.service", Some(Quoted(&service.name)))?;
                line(f, "redis.primary_user", service.user.as_ref().map(Quoted))?;
                let password = service.password.as_ref().map(Quoted);
                line(f, "redis.primary_password", password)?;
            }
        }
        line(f, "redis.prefix", self.prefix.as_ref().map(Quoted))?;
        line(f, "redis.mode", Some(Quoted(mode)))?;
        line(f, "redis.invalidation", Some(Quoted(invalidation)))?;
        line(f, "redis.poll_interval", span(interval))?;
        line(f, "redis.timeout", span(self.timeout))?;
        line(
            f,
            "redis.default_time_to_live",
            span(self.default_time_to_live),
        )?;
        line(f, "redis.lease_time", span(self.lease_time))?;
        line(f, "redis.lease_wait", span(self.lease_wait))?;
        line(f, "redis.maximum_backoff", span(self.maximum_backoff))
    }
}

/// A Redis URL. It may hold a password, so `Debug` and `Display` show none of it.
#[derive(Clone, PartialEq, Eq)]
pub struct RedisUrl(String);

impl RedisUrl {
    /// The URL, password and all.
    #[must_use]
    pub fn expose_secret(&self) -> &str {
        &self.0
    }
}

impl From<String> for RedisUrl {
    fn from(url: String) -> Self {
        Self(url)
    }
}

impl From<&str> for RedisUrl {
    fn from(url: &str) -> Self {
        Self(url.to_owned())
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
