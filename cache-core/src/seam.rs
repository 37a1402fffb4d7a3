//! What the sibling crates build on. It is outside the compatibility promise, and changes in any
//! release: they depend on this crate's exact version.
//!
//! | To | Use |
//! |---|---|
//! | read, or lead or join a key's load | [`Engine::acquire`], then [`Flight`] or [`Waiter`] |
//! | read by a key that `Borrow` cannot express, such as `(&str, u32)` | [`Engine::hit`] with an [`Equivalent`] |
//! | reload a value | [`Engine::begin_reload`] |
//! | learn that a read of the plain `Cache` found a value due | [`Engine::set_reloader`] |
//! | keep a key to yourself while you do I/O | [`Engine::claim`], then [`Claim`] |
//! | see every change, in order | [`Observer`], in [`Settings::observers`] |
//! | store keys that nobody asked for | [`Engine::watch`] |

use std::sync::Arc;

pub use hashbrown::Equivalent;

pub use crate::engine::{
    Acquired, Aftermath, Change, ChangeKind, Claim, Engine, Flight, Hit, Key, KeyHold, Lap,
    Observer, OrderedListener, Origin, Reload, ReloadReason, Settings, Stopwatch, StoredKey, Tally,
    Unmatched, Value, Watch,
};
pub use crate::equivalent::{Borrowed, Probe};
pub use crate::expiry::{Freshness, Lifetime, RefreshTiming, Terms};
pub use crate::flight::{Failure, Outcome, Owner, Waiter};
pub use crate::panics::{contain, panic_message};
pub use crate::ticker::Instant;
use crate::{BuildError, Cache, CacheBuilder};

/// The grammar of spec strings, which configuration files share.
pub mod spec {
    pub use crate::spec::{
        Spec, SpecError, closest, duration_of_nanos, parse_count, parse_duration, scale,
    };
}

/// The engine behind a handle.
#[inline]
pub fn engine<K, V>(cache: &Cache<K, V>) -> &Arc<Engine<K, V>> {
    &cache.engine
}

/// The settings that a builder has gathered.
pub fn settings<K, V>(builder: &mut CacheBuilder<K, V>) -> &mut Settings<K, V> {
    &mut builder.settings
}

/// An error about `setting`. The `problem` gives the value found and the mend.
pub fn build_error(setting: &'static str, problem: impl Into<String>) -> BuildError {
    BuildError::new(setting, problem)
}
