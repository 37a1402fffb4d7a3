//! Work in progress on keys, and waiting for it.
//!
//! A flight is a load, a reload or an exclusive claim. Its [`Record`] stays in its segment's
//! [`Registry`] until its leader ends it. A write does not wait for a load: it marks the record as
//! revoked, so that the result is not stored and nobody else joins it.

mod audience;
mod deadlock;
mod registry;
mod signal;
mod waiter;

pub use audience::Audience;
pub(crate) use audience::LookAgain;
pub use deadlock::Owner;
pub(crate) use registry::{Kind, Registry, Status, Ticket, widen};
pub use signal::{Failure, Host};
pub(crate) use signal::{Line, Work};
pub use waiter::{Outcome, Waiter};
