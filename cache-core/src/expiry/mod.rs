//! Time limits: the rules that set an entry's deadlines, and the timers that find due entries.
//!
//! Whether an entry has expired depends only on its [`Times`] and the clock, never on the timers,
//! which merely let maintenance find it. A read only stores a later deadline in the entry; its
//! timer then fires early, finds that deadline, and is set again.

mod clock;
mod per_entry;
mod rules;
mod timers;
mod times;

pub(crate) use clock::{AtomicNanos, Clock, Nanos};
pub use per_entry::Expiry;
pub use rules::{Lifetime, RefreshTiming, Terms};
pub(crate) use rules::{NotFound, Rules};
pub(crate) use timers::Timers;
pub use times::Freshness;
pub(crate) use times::{Limit, Times};
