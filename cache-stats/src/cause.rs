//! Why a value left a cache.

use std::fmt;

/// Why a value left a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum RemovalCause {
    /// The program removed it.
    Explicit,
    /// A write or a refresh gave its key another value.
    Replaced,
    /// Its time ran out.
    Expired,
    /// It made way under the maximum size or weight.
    Size,
    /// Its weak key or value was dropped, or memory ran short.
    Collected,
}

impl RemovalCause {
    /// Whether the cache, and not the program, decided on the removal.
    #[must_use]
    #[inline]
    pub fn was_evicted(self) -> bool {
        matches!(self, Self::Expired | Self::Size | Self::Collected)
    }
}

impl fmt::Display for RemovalCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Explicit => "explicit",
            Self::Replaced => "replaced",
            Self::Expired => "expired",
            Self::Size => "size",
            Self::Collected => "collected",
        })
    }
}
