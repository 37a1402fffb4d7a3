//! JSR-107's expiry policies.

use std::fmt;
use std::time::Duration;

use crate::config::Span;

/// Which operations start an entry's time again, as in JSR-107. Creation always does.
///
/// | Policy | Update | Read |
/// |---|---|---|
/// | `Created` | | |
/// | `Modified` | restarts | |
/// | `Accessed` | | restarts |
/// | `Touched` | restarts | restarts |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpiryPolicy {
    /// Entries do not expire.
    #[default]
    Eternal,
    /// An entry expires this long after it was created, however it is used.
    Created(Duration),
    /// An entry expires this long after it was created or last updated.
    Modified(Duration),
    /// An entry expires this long after it was created or last read.
    Accessed(Duration),
    /// An entry expires this long after it was created, last updated or last read.
    Touched(Duration),
}

/// As a configuration file writes it: `created 10m`.
impl fmt::Display for ExpiryPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Eternal => f.write_str("eternal"),
            Self::Created(limit) => write!(f, "created {}", Span(limit)),
            Self::Modified(limit) => write!(f, "modified {}", Span(limit)),
            Self::Accessed(limit) => write!(f, "accessed {}", Span(limit)),
            Self::Touched(limit) => write!(f, "touched {}", Span(limit)),
        }
    }
}
