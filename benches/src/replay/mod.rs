//! Replays access logs through the real cache, for the `replay` and `replay-peers` tools.

mod console;
mod optimum;
mod peers;
mod run;
mod text;
mod trace;

pub use console::{finish, percent, progress_bar};
pub use optimum::Optimum;
pub use peers::{PeerRow, PeerTable};
pub use run::count_hits;
pub use text::InputError;
pub use trace::Trace;
