//! The Redis tier's options. The URL and the client's key are secrets, and are never printed.

use std::fmt;
use std::time::Duration;

use super::Running;
use crate::{TierError, TierErrorKind, TierRole};

/// A tier in Redis, shared by every cache that has the same server, prefix and name.
///
/// It connects when the cache is built. A wrong password or a forbidden command fails the build; a
/// server that is down does not, and is retried in the background.
///
/// ```
/// let tier = cache_tiers::RedisTier::new("redis://:secret@127.0.0.1:6379/0", "products");
/// assert!(!format!("{tier:?}").contains("secret"));
/// ```
#[must_use]
pub struct RedisTier {
    pub(super) settings: Settings,
    pub(super) running: Option<Running>,
}

/// How a node learns that its local copies are out of date. Nodes of one cache may differ in this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Invalidation {
    /// Redis sends each change as it happens (`CLIENT TRACKING`), other programs' changes included.
    #[default]
    Push,
    /// The node reads a log of new versions at this interval. For servers that forbid `CLIENT TRACKING`.
    Poll(Duration),
}

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) url: String,
    pub(super) name: String,
    pub(super) prefix: String,
    pub(super) role: TierRole,
    pub(super) invalidation: Invalidation,
    pub(super) time_to_live: Option<Duration>,
    pub(super) timeout: Duration,
    pub(super) lease_time: Duration,
    pub(super) lease_wait: Duration,
    pub(super) maximum_backoff: Duration,
    #[cfg(feature = "redis-tls")]
    pub(super) certificates: redis::TlsCertificates,
}

impl RedisTier {
    /// A tier for the cache called `name` at `url`: `redis://[user][:password@]host[:port][/db]`,
    /// `rediss://` for TLS (feature `redis-tls`), or `redis+unix:///path`.
    pub fn new(url: impl Into<String>, name: impl Into<String>) -> Self {
        let settings = Settings {
            url: url.into(),
            name: name.into(),
            prefix: "cache".to_owned(),
            role: TierRole::Shared,
            invalidation: Invalidation::Push,
            time_to_live: None,
            timeout: Duration::from_secs(1),
            lease_time: Duration::from_secs(3),
            lease_wait: Duration::from_secs(10),
            maximum_backoff: Duration::from_secs(5),
            #[cfg(feature = "redis-tls")]
            certificates: redis::TlsCertificates {
                client_tls: None,
                root_cert: None,
            },
        };
        Self {
            settings,
            running: None,
        }
    }

    /// What the cache's keys start with, to keep applications on one server apart. The default is `cache`.
    ///
    /// ```
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "users").prefix("shop:staging");
    /// ```
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.settings.prefix = prefix.into();
        self
    }

    /// Keeps nothing in memory: every look-up asks Redis, and so sees every finished write.
    /// In a manager's configuration this is `redis.mode = "remote"`.
    ///
    /// ```
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "sessions").remote_only();
    /// ```
    pub fn remote_only(mut self) -> Self {
        self.settings.role = TierRole::Remote;
        self
    }

    /// How this node learns of other nodes' writes. The default is [`Invalidation::Push`].
    ///
    /// ```
    /// # use std::time::Duration;
    /// use cache_tiers::{Invalidation, RedisTier};
    ///
    /// let tier = RedisTier::new("redis://127.0.0.1", "users")
    ///     .invalidation(Invalidation::Poll(Duration::from_millis(200)));
    /// ```
    pub fn invalidation(mut self, invalidation: Invalidation) -> Self {
        self.settings.invalidation = invalidation;
        self
    }

    /// The lifetime in Redis of entries to which the cache gives none, as when it has only
    /// `expire_after_access`. By default they stay until Redis evicts them.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "users")
    ///     .default_time_to_live(Duration::from_secs(3600));
    /// ```
    pub fn default_time_to_live(mut self, lifetime: Duration) -> Self {
        self.settings.time_to_live = Some(lifetime);
        self
    }

    /// How long connecting, or an answer, may take before Redis counts as down. The default is 1 s.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "users").timeout(Duration::from_millis(200));
    /// ```
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// How long after a loading node dies another takes over. A living node renews its leases, so a
    /// load may take longer than this. The default is 3 s, and the least 500 ms.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "users").lease_time(Duration::from_secs(1));
    /// ```
    pub fn lease_time(mut self, time: Duration) -> Self {
        self.settings.lease_time = time;
        self
    }

    /// How long a node waits for another's load before it loads for itself. The default is 10 s.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "reports").lease_wait(Duration::from_secs(60));
    /// ```
    pub fn lease_wait(mut self, wait: Duration) -> Self {
        self.settings.lease_wait = wait;
        self
    }

    /// The longest pause between attempts to reconnect, which doubles from 50 ms. The default is 5 s.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::RedisTier::new("redis://127.0.0.1", "users").maximum_backoff(Duration::from_secs(1));
    /// ```
    pub fn maximum_backoff(mut self, pause: Duration) -> Self {
        self.settings.maximum_backoff = pause;
        self
    }

    /// Trusts these PEM certificates in place of the system's.
    ///
    /// ```
    /// # let pem = Vec::new();
    /// let tier = cache_tiers::RedisTier::new("rediss://localhost", "users").tls_root_certificates(pem);
    /// ```
    #[cfg(feature = "redis-tls")]
    pub fn tls_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.settings.certificates.root_cert = Some(pem.into());
        self
    }

    /// Presents this PEM certificate chain and private key, to a server that asks for one.
    ///
    /// ```
    /// # let (chain, key) = (Vec::new(), Vec::new());
    /// let tier = cache_tiers::RedisTier::new("rediss://localhost", "users").tls_client_identity(chain, key);
    /// ```
    #[cfg(feature = "redis-tls")]
    pub fn tls_client_identity(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        let identity = redis::ClientTlsConfig {
            client_cert: chain.into(),
            client_key: key.into(),
        };
        self.settings.certificates.client_tls = Some(identity);
        self
    }
}

impl Settings {
    pub(super) fn check(&self) -> Result<(), TierError> {
        const MILLISECOND: Duration = Duration::from_millis(1);
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);
        let poll = match self.invalidation {
            Invalidation::Poll(interval) => Some(interval),
            Invalidation::Push => None,
        };
        let limits = [
            ("timeout", Some(self.timeout), MILLISECOND, DAY),
            ("lease_time", Some(self.lease_time), 500 * MILLISECOND, DAY),
            (
                "maximum_backoff",
                Some(self.maximum_backoff),
                MILLISECOND,
                DAY,
            ),
            ("the polling interval", poll, MILLISECOND, DAY),
            (
                "default_time_to_live",
                self.time_to_live,
                MILLISECOND,
                Duration::MAX,
            ),
        ];
        for (setting, value, least, most) in limits {
            let mend = match value {
                Some(value) if value < least => format!("{value:?}; make it at least {least:?}"),
                Some(value) if value > most => format!("{value:?}; make it at most {most:?}"),
                _ => continue,
            };
            return Err(TierError::new(
                TierErrorKind::Setting,
                format!("{setting} is {mend}"),
            ));
        }
        Ok(())
    }
}

impl fmt::Debug for RedisTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTier")
            .field("prefix", &self.settings.prefix)
            .field("name", &self.settings.name)
            .field("role", &self.settings.role)
            .field("invalidation", &self.settings.invalidation)
            .finish_non_exhaustive()
    }
}
